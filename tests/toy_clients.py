"""A small federation of numpy clients, whatever program calls them."""

from dataclasses import dataclass, field
from pathlib import Path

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
    states_work: bool = True  # as a client without the meter must, unless its work is declared
    configs: list = field(default_factory=list)  # (client, config) of each training
    asked: list = field(default_factory=list)  # the client of each evaluation

    _size, _epochs, _states_flops = SIZE, 1, True

    def fit(self, client, model, config):
        self.configs.append((client, dict(config)))
        self._size = sum(each.size for each in model)
        rng = np.random.default_rng(client)
        model = [each + rng.normal(size=each.shape).astype(each.dtype) for each in model]
        return self.update(client, model, config) if self.update else model

    def join(self, scenario=None, clients=None, **_):
        """Learn the run's epochs, and leave the FLOPs out where the run declares them."""
        self._epochs = getattr(scenario, "local_epochs", None) or 1
        self._states_flops = not (
            getattr(scenario, "cycles_per_sample", None)
            or getattr(scenario, "devices", None) == "paper"
            or (isinstance(clients, Path) and "cycles_per_sample" in clients.read_text())
        )

    def figures(self, client):
        """Its reply's metrics after training. A count that equals its order says that it obeyed."""
        own, config = self.metrics(client), self.configs[-1][1] if self.configs else {}
        if not self.states_work:
            return own
        count, ordered = self.count(client) or 0, config.get("mmimo-samples")
        trained = count if count == ordered else config.get("local-epochs", self._epochs) * count
        stated = {"mmimo-flops": 6 * self._size * trained} if self._states_flops else {}
        stated |= {"mmimo-trained-samples": trained} if ordered else {}
        stated |= {} if count == ordered else {"mmimo-held-samples": count}
        return stated | own

    def test_figures(self, client, model):
        """The work of its evaluation, as metrics. A forward pass is a third of training."""
        stated = {"mmimo-trained-samples": (count := self.tested(client))}
        if self._states_flops:
            stated["mmimo-flops"] = 2 * sum(each.size for each in model) * count
        return stated if self.states_work else {}

    def ordered(self, client):
        """The samples of this client's latest order, or None."""
        config = next(config for each, config in reversed(self.configs) if each == client)
        return config.get("mmimo-samples")
