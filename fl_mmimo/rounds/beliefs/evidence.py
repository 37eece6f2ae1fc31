"""What beliefs about an exchange rest on, and the arrays in which they are held."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.rounds.history import Known
from fl_mmimo.rounds.messages import Download, Reply
from fl_mmimo.rounds.situation import Situation
from fl_mmimo.rounds.turns import Phase


@dataclass(frozen=True, eq=False)
class Evidence:
    """The history, orders, offers and replies on which the estimates for one exchange rest.

    Arrays have an entry for each of `clients`, and NaN for what is unknown.
    """

    now: Situation
    phase: Phase
    offers: Mapping[int, Download]
    replies: Mapping[int, Reply]
    whole_pool: bool = False

    @property
    def training(self) -> bool:
        """Whether the clients train, and don't just evaluate."""
        return self.phase is Phase.TRAIN

    @cached_property
    def clients(self) -> Ints:
        """The whole pool, or only the exchange's clients and those that guesses are made from."""
        if self.whole_pool:
            return np.arange(self.now.world.count)
        return self.now.history.asked_or([*self.offers, *self.now.orders])

    @cached_property
    def known(self) -> Known:
        """What earlier turns have shown."""
        return self.now.history.among(self.clients)

    @cached_property
    def places(self) -> dict[int, int]:
        """Where each client with an offer or an order stands in the arrays."""
        named = [*self.offers, *self.now.orders]
        return dict(zip(named, self.clients.searchsorted(named).tolist(), strict=True))

    def among(self, of_pool: Floats) -> Floats:
        """These clients' entries of an array for the whole pool."""
        return of_pool if self.whole_pool else of_pool[self.clients]

    def all(self, value: float) -> Floats:
        """An array with one value for every client."""
        return np.full(self.clients.size, value, dtype=float)

    def updated(self, values: Floats, fresh: Mapping[int, float | None]) -> Floats:
        """`values`, with the entries of these clients replaced. None replaces nothing."""
        changed, places = values.copy() if fresh else values, self.places
        for client, value in fresh.items():
            if value is not None:
                changed[places[client]] = value
        return changed


def typical(known: Floats, prior: float, least: bool = False) -> float:
    """The mean or the least of these values, or `prior` if there are none."""
    return float(known.min() if least else known.sum() / known.size) if known.size else prior


def filled(own: Floats, prior: float, least: bool = False) -> Floats:
    """Each client's own value; else the mean, or the least, of the others'; else `prior`."""
    unknown = np.isnan(own)
    return np.where(unknown, typical(own[~unknown], prior, least), own)


def first_known(first: Floats, *others: Floats) -> Floats:
    """For each client, its entry in the first of these arrays that has one."""
    return np.where(np.isnan(first), first_known(*others), first) if others else first
