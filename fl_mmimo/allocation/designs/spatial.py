"""The base of the paper's designs, in which each client has the whole band and its own beam."""

from abc import abstractmethod
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from fl_mmimo.allocation.designs.design import OWN, Design
from fl_mmimo.model import radio
from fl_mmimo.model.energy import Link
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.link import rate_laws
from fl_mmimo.model.precoders import PRECODERS
from fl_mmimo.model.problem import Array, Floats, Ints, Problem, gain_per_w

if TYPE_CHECKING:
    from fl_mmimo.allocation.result import Allocation


class Spatial(Design):
    """A design that separates its clients by precoding. With `has_orders`, it has sessions."""

    in_phases: ClassVar[bool]  # whether each step waits for the slowest client
    most_clients = MappingProxyType({"newton": 5000, "heuristic": 5000, "sca": 50, OWN: 5000})

    def solve(self, problem: Problem, orders: Ints | None) -> "Allocation":
        from fl_mmimo.allocation.newton import solve

        return solve.solve(problem, self, orders)

    def shortest_deadline_s(self, problem: Problem) -> float:
        from fl_mmimo.allocation.newton import solve

        return solve.shortest_deadline_s(problem, self)

    def meets_deadline(self, problem: Problem) -> bool:
        from fl_mmimo.allocation.newton import solve

        return solve.meets_deadline(problem, self)

    def audit(self, allocation: "Allocation") -> tuple[float, float]:
        from fl_mmimo.allocation.audit import spatial

        return spatial.recompute(allocation, self.in_phases, self.has_orders)

    def lone_links(
        self, cohort: Problem, gain_db: Floats
    ) -> tuple[radio.LoneLinks, radio.LoneLinks]:
        estimate, leakage = radio.channel_parts(cohort, gain_per_w(gain_db, cohort.noise_dbm))
        signal = radio.array_gain(cohort, cohort.num_clients) * estimate
        down, up = rate_laws(cohort)
        return radio.LoneLinks(down, signal, leakage), radio.LoneLinks(up, signal, leakage)

    def largest_cohort(self, cell: Array) -> int:
        spent, by_pilots = (
            PRECODERS[cell.precoder].antennas_per_client,
            super().largest_cohort(cell),
        )
        return min(by_pilots, (cell.antennas - 1) // spent) if spent else by_pilots

    def check_cohort(self, clients: int, cell: Array) -> None:
        precoder = PRECODERS[cell.precoder]
        if precoder.array_gain(cell.antennas, clients) <= 0:
            raise InputError(
                f"antennas is {cell.antennas}, but {precoder.title} needs more antennas than the "
                f"{clients} clients of a round. Add antennas, select fewer clients, or choose the "
                "design fdma or tdma."
            )
        super().check_cohort(clients, cell)

    def sessions(self, clients: int) -> int:
        """The number of sessions on each link."""
        return clients if self.has_orders else 1

    def latency_s(self, link_s: Floats, compute_s: Floats) -> float:
        """A round's length without the access, from the links' times as [link, client].

        The base station can't receive until its last download has ended.
        """
        slowest_s = (self.time_on_links_s(link_s) + compute_s).max()
        return float(max(slowest_s, link_s.max(axis=1).sum()))

    @abstractmethod
    def time_on_links_s(self, link_s: Floats) -> Floats:
        """The part of the round in which each client can't compute, from [link, client]."""


def link_times(downlink: Link, uplink: Link) -> Floats:
    """Each client's time on each link, without the access, as [link, client]."""
    return np.array([downlink.duration_s.sum(axis=0), uplink.duration_s.sum(axis=0)])
