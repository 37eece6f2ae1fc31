"""A legacy app that runs on every release of Flower. As a script, it is one deployed client."""

import sys

import flwr
import numpy as np

from fl_mmimo_flower import wrap_client

MODEL = [np.random.default_rng(0).normal(size=(40, 50)).astype("f4")]


def step(client, model):
    return [model[0] * (1 + client / 8)]


class Client(flwr.client.NumPyClient):
    def __init__(self, cid):
        self.cid = int(cid)

    def fit(self, parameters, config):
        assert parameters[0].shape == MODEL[0].shape
        return step(self.cid, parameters), 50 + 10 * self.cid, {"mmimo-flops": 4e7 * (1 + self.cid)}

    def evaluate(self, parameters, config):
        return float(self.cid), 10, {"mmimo-flops": 4e5}


def client_fn(cid):
    return Client(cid)


if __name__ == "__main__":
    client = wrap_client(Client(sys.argv[2]))
    flwr.client.start_numpy_client(server_address=sys.argv[1], client=client)
