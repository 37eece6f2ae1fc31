"""The ClientApp. It is ordinary Flower code, with a mod for compression, that obeys orders."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from fl_mmimo.common.notes import collecting
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.physics.problem import Ints
from fl_mmimo_flower import compression_mod
from fl_mmimo_mnist import data, network
from fl_mmimo_mnist.job import Training
from fl_mmimo_mnist.partition import split


class Setup(NamedTuple):
    """The settings from which a client finds its partition and builds its network.

    It is small enough to travel with every message. Each process loads the data itself, once.
    """

    training: Training
    data_dir: Path | None
    digest: str
    seed: int
    sizes: tuple[int, ...] | None


@lru_cache(maxsize=1)
def _prepared(setup: Setup) -> tuple[data.Images, list[Ints], nn.Module]:
    found, training = data.load(setup.data_dir, setup.training.dataset), setup.training
    if found.digest != setup.digest:
        raise RuntimeError(f"This machine's {setup.data_dir} holds other data than the server's.")
    with collecting([], quiet=True):  # the server has said it already
        parts = split(
            found.train_labels, training.clients, training.partition, setup.seed, setup.sizes
        )
    return found, parts, network.build(training.model, setup.seed, found.test_images.shape[1:])


def _receive(
    setup: Setup, message: Message, client: int, turn: Ints | None = None
) -> tuple[nn.Module, Tensor, Tensor]:
    found, parts, model = _prepared(setup)
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    own = parts[client]
    if turn is not None:  # a partition's labels come in runs, and a turn should have them all
        own = generator(setup.seed, Stream.TRAINING, 0, client).permutation(own)
        own = own.take(turn, mode="wrap")
    return model, *network.tensors(found.train_images[own], found.train_labels[own], found.dataset)


def make_client_app(setup: Setup) -> ClientApp:
    """Clients that train on, and evaluate on, their own partition."""
    app = ClientApp(mods=[compression_mod])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        client, config = int(context.node_config["partition-id"]), message.content["config"]
        if config.get("mmimo-client", client) != client:
            raise RuntimeError("The server took this node for another client.")
        numbers = {key: int(value) for key, value in config.items() if isinstance(value, int)}
        round_, epochs, turn = numbers["server-round"], numbers["local-epochs"], None
        if "mmimo-samples" in numbers:
            turn, epochs = numbers["mmimo-first-sample"] + np.arange(numbers["mmimo-samples"]), 1
        model, images, labels = _receive(setup, message, client, turn)
        rng, how = generator(setup.seed, Stream.TRAINING, round_, client), setup.training
        how = replace(how, batch_size=numbers.get("mmimo-batch", how.batch_size))
        loss, rms = network.train(model, images, labels, epochs, how, rng)
        counts = network.work_of(model, images, epochs, how.batch_size)
        work = {f"mmimo-{name.replace('_', '-')}": count for name, count in counts.items()}
        losses = {"train_loss": loss, "loss_rms": rms}
        metrics = MetricRecord({"num-examples": len(labels), **losses, **work})
        content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
        return Message(content, reply_to=message)

    @app.evaluate()
    def evaluate(message: Message, context: Context) -> Message:
        model, images, labels = _receive(setup, message, int(context.node_config["partition-id"]))
        loss, accuracy = network.test(model, images, labels)
        metrics = MetricRecord({"num-examples": len(labels), "loss": loss, "accuracy": accuracy})
        # A forward pass is a third of training.
        each = network.activations_per_sample(model, images.shape[1:])
        metrics["mmimo-trained-samples"] = len(labels)
        metrics["mmimo-activations"] = each * len(labels) / 3
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app
