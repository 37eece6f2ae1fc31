"""A small federation of numpy clients, whatever program calls them."""

from dataclasses import dataclass, field

import numpy as np

SIZE = 1000
BITS = 32 * SIZE


def first_model():
    return [np.ones(SIZE, dtype=np.float32)]


def samples_of(client):
    return 50 + 10 * client


@dataclass
class Clients:
    clients: int = 12
    update: object = None  # (client, model, config) -> another answer; it may raise
    count: object = samples_of  # what a client reports after training
    tested: object = lambda client: 10  # and after evaluating
    metrics: object = lambda client: {}  # further figures in its reply
    configs: list = field(default_factory=list)  # (client, config) of each training
    asked: list = field(default_factory=list)  # the client of each evaluation

    def fit(self, client, model, config):
        self.configs.append((client, dict(config)))
        rng = np.random.default_rng(client)
        model = [each + rng.normal(size=each.shape).astype(each.dtype) for each in model]
        return self.update(client, model, config) if self.update else model

    def ordered(self, client):
        """The samples of this client's latest order, or None."""
        config = next(config for each, config in reversed(self.configs) if each == client)
        return config.get("mmimo-samples")
