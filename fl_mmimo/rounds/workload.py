"""What each client has to do in one exchange, and the problem that a cohort of them makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.model.energy import pilot_draw_w
from fl_mmimo.model.problem import Floats, Problem
from fl_mmimo.model.radio import LoneLinks


@dataclass(frozen=True, eq=False)
class Workload:
    """Arrays with an entry for every client of the pool."""

    scenario: Scenario
    cohort_size: int  # assumed by the estimates for single clients
    gain_db: Floats
    samples: Floats
    cycles: Floats
    max_cpu_hz: Floats
    downlink_bits: float
    uplink_bits: Floats

    def problem(self, cohort: Sequence[int], deadline_s: float | None = None) -> Problem:
        """The round of these clients, in this order."""
        at = list(cohort)
        return self.scenario.problem(
            self.gain_db[at].tolist(),
            cycles=self.cycles[at].tolist(),
            downlink_bits=self.downlink_bits,
            uplink_bits=_one_or_each(self.uplink_bits[at]),
            max_cpu_hz=_one_or_each(self.max_cpu_hz[at]),
            deadline_s=deadline_s or self.scenario.deadline_s,
        )

    @cached_property
    def _full_cohort(self) -> Problem:
        """Any round of `cohort_size` clients, for the constants of the cell."""
        cell = self.scenario
        count = min(self.cohort_size, cell.antennas - 1, cell.coherence_samples - 1)
        return cell.problem([-100.0] * count)

    @cached_property
    def _links(self) -> LoneLinks:
        return LoneLinks(self._full_cohort, self.gain_db)

    def top_rate_bps(self, power_w: float) -> Floats:
        """Each client's rate at this power, if only its own signal interferes."""
        return self._links.rate_bps(power_w)

    @cached_property
    def fastest_s(self) -> Floats:
        """Each client's own round at full power and speed."""
        down_s = self.downlink_bits / self.top_rate_bps(self.scenario.bs_power_w)
        up_s = self.uplink_bits / self.top_rate_bps(self.scenario.ue_power_w)
        return down_s + up_s + self.cycles / self.max_cpu_hz

    @cached_property
    def own_energy_j(self) -> Floats:
        """Roughly what each client costs without interference; infinite if it is too slow."""
        cell = self._full_cohort
        served_w = cell.ue_circuit_w + pilot_draw_w(cell)
        spare_s = np.maximum(cell.deadline_s - self.fastest_s, 0)
        links: list[tuple[Floats | float, float, float]] = [
            (self.downlink_bits, cell.bs_power_w, cell.bs_efficiency),
            (self.uplink_bits, cell.ue_power_w, cell.ue_efficiency),
        ]
        # Try a few ways of sharing the spare time between the radio and the CPU.
        shares = np.array([0.0, 0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])[:, None]
        compute_s = self.cycles / self.max_cpu_hz + (1 - shares) * spare_s
        energy_j = cell.alpha / 2 * self.cycles**3 / compute_s**2
        for bits, limit_w, efficiency in links:
            time_s = bits / self.top_rate_bps(limit_w) + shares * spare_s / 2
            power_w = self._links.power_w(bits / time_s)
            energy_j += time_s * (power_w / efficiency + served_w)
        return np.where(spare_s > 0, energy_j.min(axis=0), np.inf)


def _one_or_each(values: Floats) -> float | list[float]:
    each: list[float] = values.tolist()
    return each[0] if len(set(each)) == 1 else each
