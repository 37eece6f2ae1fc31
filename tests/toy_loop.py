"""FedAvg as a plain loop on `Run`."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from fl_mmimo import Run, Scenario
from toy_clients import Clients, first_model


@dataclass
class Loop:
    """What the server does."""

    fraction: float = 1.0
    evaluates: bool = False  # on every client
    model: list = field(default_factory=first_model)
    aggregate: object = None  # (round, the clients that arrived) -> the next model
    central: object = None  # round -> the metrics of central evaluation, or None
    arrived: list = field(default_factory=list)  # per round, the clients whose updates came

    def play(self, run, toy, chosen=None):
        """One round, of these clients or of a cohort that the run chooses."""

        def test(client, figure):
            toy.asked.append(client)
            return (
                figure,
                toy.tested(client),
                toy.test_figures(client, self.model).get("mmimo-flops"),
            )

        size = None if chosen else max(int(self.fraction * toy.clients), min(toy.clients, 2))
        this = run.round(self.model, chosen, cohort_size=size, probe=lambda c, _: test(c, float(c)))
        for turn in this:
            client, order = turn.client, (turn.samples, turn.first_sample)
            config = dict(zip(("mmimo-samples", "mmimo-first-sample"), order, strict=True))
            with suppress(ZeroDivisionError, IndexError):  # the ways in which toy clients fail
                model = toy.fit(client, turn.model, config if turn.samples else {})
                turn.upload(model, toy.count(client), 1.0 + client, metrics=toy.figures(client))
        self.arrived.append([update.client for update in this.updates])
        if self.aggregate:
            self.model = self.aggregate(this.number, self.arrived[-1])
        elif this.updates:
            layers = zip(*(update.model for update in this.updates), strict=True)
            self.model = [np.mean(each, axis=0) for each in layers]
        if self.evaluates:
            this.evaluate(self.model, lambda c, _: test(c, c / 100), range(toy.clients))
        if self.central:
            this.report(**self.central(this.number) or {})


def train(loop=None, toy=None, rounds=1, **options):
    """The ledger of the run. `options` are those of `Run`."""
    loop, toy = loop or Loop(), toy or Clients(4)
    toy.join(**options)
    everyone = loop.fraction == 1 and not options.get("selection")
    with Run(toy.clients, **{"meter": False} | options) as run:
        while run.rounds < rounds and not run.stopped:
            loop.play(run, toy, range(toy.clients) if everyone else None)
    return run.ledger


def scripted(out, accuracies, design="async", fraction=0.25, **options):
    """A run whose central accuracy follows a script. None skips a round's evaluation."""
    loop = Loop(fraction, central=lambda round_: {"accuracy": accuracies[round_ - 1]})
    options = {"scenario": Scenario(local_epochs=2), "selection": "random"} | options
    return train(loop, Clients(), len(accuracies), design=design, out=out, **options)
