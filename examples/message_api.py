"""Wrap a Message-API strategy. The clients fit a linear classifier with numpy alone.

python examples/message_api.py [OUT]
"""

import sys

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo_flower import EnergyAware, meter_mod, simulate

FEATURES = 100
client_app, server_app = ClientApp(mods=[meter_mod]), ServerApp()


def samples(seed: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(seed).normal(size=(200, FEATURES))
    return x, np.sign(x.sum(axis=1))


@client_app.train()
def train(message: Message, context: Context) -> Message:
    x, y = samples(int(context.node_config["partition-id"]))
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    weights = weights - 0.5 * x.T @ (x @ weights - y) / len(y)
    # The mod counts torch's work by itself. Here, two products take 2 FLOPs a value each.
    metrics = MetricRecord({"num-examples": len(y), "mmimo-flops": 4 * x.size})
    content = {"arrays": ArrayRecord([weights]), "metrics": metrics}
    return Message(RecordDict(content), reply_to=message)


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    (x, y), (weights,) = samples(1000), arrays.to_numpy_ndarrays()
    return MetricRecord({"accuracy": float(np.mean(np.sign(x @ weights) == y))})


@server_app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedAvg(fraction_train=0.25, fraction_evaluate=0.0)
    strategy = EnergyAware(strategy, design="sb", out=sys.argv[1] if sys.argv[1:] else None)
    strategy.start(grid, ArrayRecord([np.zeros(FEATURES)]), 5, evaluate_fn=evaluate)
    for row in strategy.ledger.rounds:
        print(
            f"round {row['round']}: {row['accuracy']:.1%} after {row['cumulative_energy_j']:.3g} J"
        )
    print(strategy.ledger)  # the total, and what it counts


if __name__ == "__main__":
    simulate(server_app, client_app, num_clients=20, engine="local")
