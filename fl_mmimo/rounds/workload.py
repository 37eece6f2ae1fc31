"""What each client has to do in one exchange, and the problem that a cohort of them makes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.cell.hardware import Hardware
from fl_mmimo.cell.scenario import Scenario, deadline_of
from fl_mmimo.model.problem import Floats, Mask, Problem, largest_cohort, one_or_each
from fl_mmimo.rounds.own_cost import OwnCost

LEAST_BITS = 8.0  # an empty model still takes a message


class Load(NamedTuple):
    """Work and bytes, with an entry per client."""

    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats

    def usable(self) -> "Load":
        """Whole bits, and nothing at zero, which the allocator can't take."""
        down, up = (np.maximum(np.ceil(bits - 1e-3), LEAST_BITS) for bits in self[1:])
        return Load(np.maximum(self.cycles, 1), down, up)


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """Arrays with an entry for every client of the pool.

    `least` is below `load` where that rests on a guess which a turn would correct. Nobody is left
    out, and no battery is flat, on more than `least`: the guess would then stand for good.
    """

    scenario: Scenario
    cohort_size: int  # assumed by the estimates for single clients
    extends: bool  # whether a client that is too slow gets more time
    gain_db: Floats
    hardware: Hardware
    samples: Floats  # that it holds
    load: Load
    least: Load

    @property
    def deadline_s(self) -> float:
        """The scenario's."""
        return deadline_of(self.scenario)

    @cached_property
    def present(self) -> list[int]:
        """The clients that have a channel in this round."""
        return np.flatnonzero(np.isfinite(self.gain_db)).tolist()

    @cached_property
    def doubtful(self) -> Mask:
        """Whose load may be less than is thought."""
        return np.asarray(np.less(self.least, self.load).any(axis=0))

    def lowered(self, clients: Sequence[int] | Mask) -> "Workload":
        """With these clients at their least."""
        load = np.array(self.load)
        load[:, clients] = np.minimum(load, self.least)[:, clients]
        return replace(self, load=Load(*load))

    def cut_short(self, client: int, progress: float) -> "Workload":
        """With a client that stops early: from 0 to 1 while computing, up to 2 in its upload."""
        cycles, downlink_bits, uplink_bits = (values.copy() for values in self.load)
        cycles[client] *= min(progress, 1)
        uplink_bits[client] *= progress - 1
        return replace(self, load=Load(cycles, downlink_bits, uplink_bits).usable())

    def problem(self, cohort: Sequence[int]) -> Problem:
        """The round of these clients, in this order."""
        at = list(cohort)
        return self.scenario.problem(
            self.gain_db[at].tolist(),
            cycles=self.load.cycles[at].tolist(),
            downlink_bits=one_or_each(self.load.downlink_bits[at]),
            uplink_bits=one_or_each(self.load.uplink_bits[at]),
            **self.hardware.keys_for(at),
        )

    @cached_property
    def own(self) -> OwnCost:
        """Quick estimates for each client by itself."""
        cell = self.scenario
        count = min(self.cohort_size, largest_cohort(cell))
        any_cohort = cell.problem([-100.0] * count)
        return OwnCost(any_cohort, self.gain_db, self.hardware, *self.load, self.extends)
