"""Wrap a strategy of flwr.server.strategy. The clients fit a linear classifier with numpy alone.

python examples/legacy_api.py [OUT]
"""

import sys

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.serverapp import ServerApp

from fl_mmimo_flower import LegacyEnergyAware, meter_mod, simulate

FEATURES = 100


class Classifier(NumPyClient):
    def __init__(self, partition: int) -> None:
        self.x = np.random.default_rng(partition).normal(size=(200, FEATURES))
        self.y = np.sign(self.x.sum(axis=1))

    def fit(self, parameters: list[np.ndarray], config: dict) -> tuple[list[np.ndarray], int, dict]:
        slope = self.x.T @ (self.x @ parameters[0] - self.y) / len(self.y)
        # The mod counts torch's work by itself. Here, two products take 2 FLOPs a value each.
        return [parameters[0] - 0.5 * slope], len(self.y), {"mmimo-flops": 4 * self.x.size}

    def evaluate(self, parameters: list[np.ndarray], config: dict) -> tuple[float, int, dict]:
        accuracy = float(np.mean(np.sign(self.x @ parameters[0]) == self.y))
        return 1 - accuracy, len(self.y), {"accuracy": accuracy}


def client_fn(context: Context) -> Client:
    return Classifier(int(context.node_config["partition-id"])).to_client()


if __name__ == "__main__":
    strategy = FedAvg(
        fraction_fit=0.25, initial_parameters=ndarrays_to_parameters([np.zeros(FEATURES)])
    )
    strategy = LegacyEnergyAware(strategy, design="sb", out=sys.argv[1] if sys.argv[1:] else None)
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=5))
    client_app = ClientApp(client_fn, mods=[meter_mod])
    simulate(ServerApp(server_fn=lambda context: parts), client_app, 20, engine="local")
    for row in strategy.ledger.rounds:
        print(
            f"round {row['round']}: {row['accuracy']:.1%} after {row['cumulative_energy_j']:.3g} J"
        )
    print(strategy.ledger)  # the total, and what it counts
