"""What the wrapper and the meter add to a round, the memory, and the time to choose a cohort."""

import argparse
import gc
import logging
import tempfile
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import engine
from fl_mmimo import Scenario, allocate
from fl_mmimo_flower import EnergyAware, compression_mod, meter_mod, simulate
from fl_mmimo_flower.local_grid import LocalGrid
from fl_mmimo_mnist import data, network
from fl_mmimo_mnist.client_app import Setup, make_client_app
from fl_mmimo_mnist.job import Training
from fl_mmimo_mnist.server_app import make_server_app

ROUNDS = 20


def clock(target: object, hooks: tuple[str, ...], seconds: Counter, name: str) -> None:
    """Add the time spent in these methods to seconds[name]."""

    def timed(method: Callable) -> Callable:
        def call(*args: object, **kwargs: object) -> object:
            start_s = time.perf_counter()
            result = method(*args, **kwargs)
            seconds[name] += time.perf_counter() - start_s
            return result

        return call

    vars(target).update({hook: timed(getattr(target, hook)) for hook in hooks})


def overhead(data_dir: Path | None) -> None:
    """Time inside the wrapper but outside the strategy, against the rest of the same rounds."""
    digits, seconds = data.load(data_dir), Counter()
    hooks = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")
    with tempfile.TemporaryDirectory() as out:
        inner = FedAvg(fraction_train=0.1, fraction_evaluate=0.0)
        samples = [len(digits.train_labels) / 100] * 100
        strategy = EnergyAware(inner, "all", selection="random", samples=samples, out=out)
        clock(inner, hooks, seconds, "strategy")
        clock(strategy, hooks, seconds, "wrapper")
        configure, marks = strategy.configure_train, []

        def marked(*args: object) -> object:
            marks.append((time.perf_counter(), seconds["wrapper"] - seconds["strategy"]))
            return configure(*args)

        vars(strategy)["configure_train"] = marked
        server = make_server_app(strategy, network.build("mlp", 0), digits, ROUNDS + 2, 2)
        client = make_client_app(Setup(Training(), data_dir, digits.digest, 0, None))
        simulate(server, client, 100, engine="local")
    total_s, added_s = np.subtract(marks[-1], marks[1]) / ROUNDS  # round 1 waits for the nodes
    print(
        f"{digits.name}, six schemes: the wrapper adds {1e3 * added_s:.1f} ms to a round of",
        end=" ",
    )
    print(f"{1e3 * (total_s - added_s):.0f} ms, which is {added_s / (total_s - added_s):.1%}.")


def metering(name: str, model: nn.Module, shape: tuple[int, ...]) -> None:
    """A ClientApp's training bare, under meter_mod and under torch's own counter, in turn."""
    images, labels = torch.randn(600, *shape), torch.randint(10, (600,))

    def train(message: Message, context: object) -> Message:
        optimiser = torch.optim.SGD(model.parameters(), lr=1e-3)
        if name == "MLP":  # the example's own loop, which has the least to hide the meter behind
            network.train(
                model, images, labels, 2, Training(learning_rate=1e-3), np.random.default_rng(0)
            )
        else:
            for batch, wanted in zip(images.split(32), labels.split(32), strict=True):
                optimiser.zero_grad()
                nn.functional.cross_entropy(model(batch), wanted).backward()
                optimiser.step()
        return Message(RecordDict(), reply_to=message)

    def torchs_counter(message: Message, context: object, call_next: Callable) -> Message:
        with FlopCounterMode(display=False):
            return call_next(message, context)

    grids = []
    for mods in ([], [meter_mod], [torchs_counter]):
        (app := ClientApp(mods=mods)).train()(train)
        grids.append(LocalGrid(app, 1))
    seconds = np.zeros((ROUNDS, len(grids)))
    for repeat, at in np.ndindex(seconds.shape):
        (node,), start_s = grids[at].get_node_ids(), time.perf_counter()
        (reply,) = grids[at].send_and_receive([Message(RecordDict(), node, "train")])
        seconds[repeat, at] = time.perf_counter() - start_s
        assert reply.has_content()
    _, ours, theirs = np.median(seconds / seconds[:, :1], axis=0)
    print(f"{name}: {ours:.2f} times as long under meter_mod, {theirs:.2f} under torch's counter.")


def lenet() -> nn.Module:
    """The shape of the network in Flower's PyTorch quickstart."""
    return nn.Sequential(
        *(nn.Conv2d(3, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )


def echo_run(strategy: EnergyAware, pool: int, rounds: int, **options: object) -> None:
    """Clients that send the MNIST-sized model straight back."""
    server, client = ServerApp(), ClientApp(mods=[compression_mod])

    @client.train()
    def train(message: Message, context: object) -> Message:
        samples = message.content["config"].get("mmimo-samples", 600)
        metrics = MetricRecord(
            {"num-examples": samples, "train_loss": 1.0, "mmimo-flops": 1.2e6 * samples}
        )
        return Message(
            RecordDict({"arrays": message.content["arrays"], "m": metrics}), reply_to=message
        )

    @server.main()
    def main(grid: object, context: object) -> None:
        arrays, config = ArrayRecord([np.zeros(199_210, np.float32)]), ConfigRecord({"epochs": 2})
        strategy.start(grid, arrays, rounds, train_config=config, **options)

    simulate(server, client, pool, engine="local")


def memory() -> None:
    """Growth per round, beside the size of that round's rows."""
    sizes = {}

    def sample(round_: int, _: object) -> None:
        if round_ in (100, 300):
            gc.collect()
            sizes[round_] = tracemalloc.get_traced_memory()[0]

    strategy = EnergyAware(FedAvg(fraction_train=0.1, fraction_evaluate=0.0), "async")
    tracemalloc.start()
    echo_run(strategy, 100, 300, evaluate_fn=sample)
    gc.collect()
    with_rows = tracemalloc.get_traced_memory()[0]
    strategy.ledger.rounds.clear()
    strategy.ledger.clients.clear()
    rows = (with_rows - tracemalloc.get_traced_memory()[0]) / 300
    tracemalloc.stop()
    print(
        f"Memory grows by {(sizes[300] - sizes[100]) / 200e3:.1f} kB a round; "
        f"its rows take {rows / 1e3:.1f} kB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path)
    logging.getLogger("flwr").setLevel(logging.CRITICAL)
    allocate(Scenario().problem([-100, -110]))
    data_dir = data.locate(parser.parse_args().data_dir, offline=False)
    overhead(data_dir)
    metering("MLP", network.build("mlp", 0), (1, 28, 28))
    metering("CNN", lenet(), (3, 32, 32))
    memory()
    engine.main()
    engine.replaying(data_dir)
