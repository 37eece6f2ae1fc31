"""What a round would take each client of a pool if nobody interfered, for all of them at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.model.energy import pilot_radiated_w
from fl_mmimo.model.problem import Floats, Problem
from fl_mmimo.model.radio import LoneLinks

EXTENSION = 1.25  # an extended round takes this many times its shortest deadline
LONGEST_ROUND_S = 86_400.0  # past a day, the input is wrong rather than the round slow
# The shares of a client's spare time that are tried for its radio; the CPU gets the rest.
_RADIO_SHARES = np.array([0.0, 0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])[:, None]


@dataclass(frozen=True, eq=False)
class OwnCost:
    """`cell` gives the constants and the size of a cohort; its own clients don't matter."""

    cell: Problem
    gain_db: Floats
    max_cpu_hz: Floats
    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats
    extends: bool

    @cached_property
    def _links(self) -> LoneLinks:
        return LoneLinks(self.cell, self.gain_db)

    @cached_property
    def uplink_bps(self) -> Floats:
        """At full power."""
        return self._links.rate_bps(self.cell.ue_power_w)

    @cached_property
    def fastest_s(self) -> Floats:
        """The whole round at full power and speed."""
        down_s = self.downlink_bits / self._links.rate_bps(self.cell.bs_power_w)
        return down_s + self.uplink_bits / self.uplink_bps + self.cycles / self.max_cpu_hz

    @cached_property
    def allowed_s(self) -> Floats:
        """The deadline, or its extension."""
        extended = self.extends & (self.fastest_s >= self.cell.deadline_s)
        return np.where(
            extended & (self.fastest_s <= LONGEST_ROUND_S),
            EXTENSION * self.fastest_s,
            self.cell.deadline_s,
        )

    @property
    def energy_j(self) -> Floats:
        """Roughly the least, with the base station's beam; infinite for one that is too slow."""
        return self._cheapest_j[0]

    @property
    def device_j(self) -> Floats:
        """The battery's part of that."""
        return self._cheapest_j[1]

    @cached_property
    def _cheapest_j(self) -> tuple[Floats, Floats]:
        cell, spare_s = self.cell, np.maximum(self.allowed_s - self.fastest_s, 0)

        def link(bits: Floats, limit_w: float) -> tuple[Floats, Floats]:
            time_s = bits / self._links.rate_bps(limit_w) + _RADIO_SHARES * spare_s / 2
            return time_s, time_s * self._links.power_w(bits / time_s)

        down_s, down_j = link(self.downlink_bits, cell.bs_power_w)
        up_s, up_j = link(self.uplink_bits, cell.ue_power_w)
        compute_s = self.cycles / self.max_cpu_hz + (1 - _RADIO_SHARES) * spare_s
        device_j = cell.alpha / 2 * self.cycles**3 / compute_s**2 + up_j / cell.ue_efficiency
        device_j += (cell.ue_circuit_w + pilot_radiated_w(cell) / cell.ue_efficiency) * (
            down_s + up_s
        )
        energy_j = device_j + down_j / cell.bs_efficiency
        best = energy_j.argmin(axis=0), np.arange(spare_s.size)
        return (
            np.where(spare_s > 0, energy_j[best], np.inf),
            np.where(spare_s > 0, device_j[best], np.inf),
        )
