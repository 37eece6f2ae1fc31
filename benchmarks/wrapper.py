"""What the wrapper adds to a round, the memory, and the time to choose a cohort."""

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
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import engine
from fl_mmimo import Scenario, allocate
from fl_mmimo_flower import EnergyAware, compression_mod, simulate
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
        model = network.build("mlp", 0)
        cell = Scenario(cycles_per_sample=network.dense_cycles_per_sample(model))
        strategy = EnergyAware(
            inner, "all", scenario=cell, selection="random", samples=samples, out=out
        )
        clock(inner, hooks, seconds, "strategy")
        clock(strategy, hooks, seconds, "wrapper")
        configure, marks = strategy.configure_train, []

        def marked(*args: object) -> object:
            marks.append((time.perf_counter(), seconds["wrapper"] - seconds["strategy"]))
            return configure(*args)

        vars(strategy)["configure_train"] = marked
        server = make_server_app(strategy, model, digits, ROUNDS + 2, 2)
        client = make_client_app(Setup(Training(), data_dir, digits.digest, 0, None))
        simulate(server, client, 100, engine="local")
    total_s, added_s = np.subtract(marks[-1], marks[1]) / ROUNDS  # round 1 waits for the nodes
    print(
        f"{digits.name}, six schemes: the wrapper adds {1e3 * added_s:.1f} ms to a round of",
        end=" ",
    )
    print(f"{1e3 * (total_s - added_s):.0f} ms, which is {added_s / (total_s - added_s):.1%}.")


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
    memory()
    engine.main()
    engine.replaying(data_dir)
