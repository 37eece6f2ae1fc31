"""TDMA at given orders: the length of each slot, by one convex program.

Orders are [link, position], with the uplink counted from the end of the round. The downloads
follow each other from the round's start, and the uploads end with it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.orthogonal.program import minimise
from fl_mmimo.allocation.orthogonal.terms import layout_of
from fl_mmimo.allocation.orthogonal.transfers import Transfers
from fl_mmimo.physics.problem import Floats, Ints


class Slots(NamedTuple):
    """The optimum at these orders. Its objective is infinite if it couldn't beat the cutoff."""

    orders: Ints
    objective_j: float
    bound_j: float  # of these orders
    density_w: Floats
    duration_s: Floats
    latency_s: float
    client_w: Floats  # what one more second would save each client's turn
    links_w: float  # and the two links together
    steps: int


@dataclass(frozen=True, eq=False)
class Queue:
    """The transfers of a round, to be sent one after the other."""

    transfers: Transfers

    @cached_property
    def top_density_w(self) -> Floats:
        """Each transfer's highest useful power."""
        return np.minimum(self.transfers.limit_w, self.transfers.capped_density_w)

    @cached_property
    def fastest_s(self) -> Floats:
        """Each transfer's shortest slot."""
        return self.transfers.airtime_s(self.top_density_w)

    @property
    def clients(self) -> int:
        """The number of clients, K."""
        return self.transfers.problem.num_clients

    @property
    def broadcasts(self) -> bool:
        """Whether there is a single download, so that the downlink has no order."""
        return self.transfers.downloads == 1

    def until_s(self, link: int, orders: Ints, duration_s: Floats) -> Floats:
        """How long a link keeps each client from computing, for each row of this link's orders."""
        if not link and self.broadcasts:
            return np.full(orders.shape, duration_s[0])
        found = np.empty(orders.shape)
        own_s = duration_s[link * self.transfers.downloads :]
        found[np.arange(len(orders))[:, None], orders] = own_s[orders].cumsum(axis=1)
        return found

    def busy_s(self, candidates: Ints, duration_s: Floats) -> Floats:
        """How long both links keep each client from computing, as [candidate, client].

        `candidates` are pairs of orders, as [candidate, link, position].
        """
        down_s, up_s = (self.until_s(link, candidates[:, link], duration_s) for link in range(2))
        return down_s + up_s

    def shortest_s(self, busy_s: Floats) -> Floats:
        """The latency with the fastest CPUs, where the shortest slots keep clients busy so long."""
        slowest_s: Floats = (busy_s + self.transfers.fastest_compute_s).max(axis=-1)
        return np.maximum(slowest_s, float(self.fastest_s.sum()))

    def latency_s(self, orders: Ints) -> float:
        """The shortest latency at these orders."""
        return float(self.shortest_s(self.busy_s(orders[None], self.fastest_s))[0])

    def fits(self, orders: Ints) -> bool:
        """Whether the deadline can be met at these orders."""
        return self.transfers.fits(self.latency_s(orders))

    def solve(self, orders: Ints, near: Slots | None = None, cutoff_j: float = math.inf) -> Slots:
        """The cheapest slots at orders that fit, starting from those of `near`."""
        transfers, count = self.transfers, orders.shape[1]
        layout = layout_of(transfers.downloads, count, False)
        variables, terms = layout.variables, layout.terms
        down, up = (place[:, None] >= place for place in orders.argsort())
        waits_for = np.hstack([np.ones((count, 1)) if self.broadcasts else down, up])
        limits = [
            (waits_for @ terms.duration + terms.compute, variables.latency),
            (terms.duration.sum(axis=0, keepdims=True), variables.latency),
            layout.at_most(variables.density, self.top_density_w),
        ]
        density_w = near.density_w if near else self._first_guess_w(orders)
        duration_s = transfers.airtime_s(density_w)
        busy_s = waits_for @ duration_s
        spare_s = (near.latency_s if near else transfers.allowed_s) - busy_s
        compute_s = np.clip(spare_s, transfers.fastest_compute_s, transfers.cheapest_compute_s)
        latency_s = max((busy_s + compute_s).max(), duration_s.sum())
        start = np.log(np.concatenate([density_w, compute_s, [latency_s]]))
        found = minimise(layout.program(transfers, limits, shortest=False), start, cutoff_j)
        values = np.exp(found.x)
        density_w, latency_s = values[: density_w.size], float(values[-1])
        prices_w = found.prices[: count + 1] * found.bound / latency_s  # they were of logarithms
        return Slots(
            *(orders, found.objective, found.bound, density_w, transfers.airtime_s(density_w)),
            *(latency_s, prices_w[:count], float(prices_w[count]), found.steps),
        )

    def _first_guess_w(self, orders: Ints) -> Floats:
        """Powers at which the slots take half the spare time, or less if that is cheaper."""
        transfers = self.transfers
        stretch = 1 + 0.5 * (transfers.allowed_s / self.latency_s(orders) - 1)
        slowest_w = transfers.density_w(transfers.nats / (stretch * self.fastest_s))
        cheapest_w = transfers.cheapest_density_w(transfers.served_w + transfers.latency_w / 2)
        return np.clip(cheapest_w, slowest_w, self.top_density_w)
