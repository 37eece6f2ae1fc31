"""The base of FDMA and TDMA, in which no two clients use the same band at the same time."""

from types import MappingProxyType

import numpy as np

from fl_mmimo.allocation.designs.design import Design
from fl_mmimo.model import radio
from fl_mmimo.model.link import rate_laws
from fl_mmimo.model.problem import Floats, Problem, gain_per_w


class Orthogonal(Design):
    """A design that separates its clients in frequency or in time.

    An array beamforms to each client alone. A single antenna needs no pilots, and broadcasts.
    """

    most_clients = MappingProxyType({"newton": 200})

    def broadcasts(self, problem: Problem) -> bool:
        """Whether one transfer serves all downloads."""
        return problem.antennas == 1

    def sends_pilots(self, problem: Problem) -> bool:
        return problem.antennas > 1

    def sharers(self, cohort: Problem) -> tuple[int, int]:
        return 1 if self.broadcasts(cohort) else cohort.num_clients, cohort.num_clients

    def lone_links(
        self, cohort: Problem, gain_db: Floats
    ) -> tuple[radio.LoneLinks, radio.LoneLinks]:
        signal = gain_per_w(gain_db, cohort.noise_dbm)
        leakage = np.zeros(signal.shape)
        if pilots := self.sends_pilots(cohort):
            estimate, leakage = radio.channel_parts(cohort, signal)
            signal = radio.array_gain(cohort, 1) * estimate
        down, up = rate_laws(cohort, pilots)
        return radio.LoneLinks(down, signal, leakage), radio.LoneLinks(up, signal, leakage)
