"""Lower bounds on TDMA at any orders, from the prices of a solution at one of them.

With a price on each client's time, the round falls apart. A slot pays for its own energy, and for
each second it pays the prices of all clients who wait for it. By weak duality, the least that all
slots and CPUs would then pay is a bound, whatever the prices are.
"""

from functools import cached_property

import numpy as np

from fl_mmimo.allocation.orthogonal.slots import Queue, Slots
from fl_mmimo.physics.problem import Floats, Ints, client_arrays

POINTS = 300


class OrderBounds:
    """Lower bounds on one round's objective, for any orders of its slots."""

    def __init__(self, queue: Queue) -> None:
        self._queue, self._transfers = queue, queue.transfers

    def at(self, priced: Slots, downs: Ints, ups: Ints) -> Floats:
        """The bound for each order of the downlink with each of the uplink, as [down, up]."""
        transfers, each = self._transfers, client_arrays(self._transfers.problem)
        cpus = each.cpus._replace(cpu_static_w=each.cpu_static_w + priced.client_w)
        fixed_j = cpus.energy_j(each.cycles, np.maximum(cpus.cheapest_hz, 1e-30)).sum()
        unpaid_w = transfers.latency_w - priced.links_w - priced.client_w.sum()
        fixed_j += min(unpaid_w, 0) * transfers.allowed_s
        found: Floats = self._link_j(0, priced, downs)[:, None] + self._link_j(1, priced, ups)
        return found + float(fixed_j)

    def _link_j(self, link: int, priced: Slots, orders: Ints) -> Floats:
        if not link and self._queue.broadcasts:
            return self._slot_j(0, np.full(len(orders), priced.links_w + priced.client_w.sum()))
        waiting_w, last_first = np.empty(orders.shape), orders[:, ::-1]
        np.put_along_axis(waiting_w, last_first, priced.client_w[last_first].cumsum(axis=1), axis=1)
        first = link * self._transfers.downloads
        slots_j = [self._slot_j(first + k, w + priced.links_w) for k, w in enumerate(waiting_w.T)]
        return sum(slots_j[1:], slots_j[0])

    def _slot_j(self, transfer: int, second_w: Floats) -> Floats:
        """A bound on a slot's cost at this price of a second, by chords below a concave curve."""
        price_w, cost_j = (table[:, transfer] for table in self._tables)
        second_w = second_w + self._transfers.served_w[transfer]
        beyond_j = np.maximum(second_w - price_w[-1], 0) * self._queue.fastest_s[transfer]
        least_j: Floats = np.interp(second_w, price_w, cost_j) + beyond_j
        return least_j

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """The prices at which a range of densities is cheapest, and the costs at those."""
        transfers, top_w = self._transfers, self._queue.top_density_w
        faint_w = np.minimum(1e-4 / (transfers.snr_per_w + transfers.leakage), top_w / 2)
        log_density = np.linspace(np.log(faint_w), np.log(top_w), POINTS)
        log_airtime, slope, _ = transfers.log_airtime(log_density)
        drawn_w = transfers.drawn_per_w * np.exp(log_density)
        price_w = -drawn_w * (1 + slope) / slope
        cost_j = (drawn_w + price_w) * np.exp(log_airtime)
        price_w[0], cost_j[0] = 0, transfers.drawn_per_w * transfers.nats / transfers.snr_per_w
        return price_w, cost_j
