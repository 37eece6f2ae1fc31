"""What each client has to do in one exchange, and the problem that a cohort of them makes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import Design
from fl_mmimo.allocation.result import Allocation, bill_of
from fl_mmimo.cell.hardware import Hardware
from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.cell.scenario import Scenario, deadline_of
from fl_mmimo.physics.problem import Floats, Ints, Mask, Problem, one_or_each
from fl_mmimo.rounds.lone_turns import OwnCost

LEAST_BITS = 8.0  # an empty model still takes a message


class Load(NamedTuple):
    """Work and bytes, with an entry per client."""

    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats

    def usable(self) -> "Load":
        """This load in whole bits and with nothing at zero, which the allocator can't take."""
        down, up = (np.maximum(np.ceil(bits - 1e-3), LEAST_BITS) for bits in self[1:])
        return Load(np.maximum(self.cycles, 1), down, up)


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """The loads of some clients. Arrays have an entry for each of `clients`.

    `least` is below `load` where that rests on a guess which a turn would correct. Nobody is left
    out, and no battery is flat, on more than `least`: the guess would then stand for good.
    """

    scenario: Scenario
    design: Design  # whose links the estimates for single clients assume
    cohort_size: int  # assumed by the estimates for single clients
    extends: bool  # whether a client that is too slow gets more time
    clients: Ints  # their numbers, in ascending order
    gain_db: Floats
    hardware: Hardware
    load: Load
    find_least: Callable[[], Load]  # called only where a deadline or a battery is in the way
    clock: Clock = field(default_factory=Clock)  # the leading scheme's

    @property
    def deadline_s(self) -> float:
        """The scenario's deadline."""
        return deadline_of(self.scenario)

    @cached_property
    def least(self) -> Load:
        """The smallest load that each client may turn out to have."""
        return self.find_least()

    @cached_property
    def present(self) -> list[int]:
        """The clients that have a channel in this round."""
        return self.clients[np.isfinite(self.gain_db)].tolist()  # type: ignore[no-any-return]

    @cached_property
    def doubtful(self) -> Mask:
        """Whose load may be less than is thought."""
        return np.asarray(np.less(self.least, self.load).any(axis=0))

    def doubts(self, clients: Sequence[int]) -> bool:
        """Whether the load of any of these clients may be less than is thought."""
        return bool(self.doubtful[self._places(clients)].any())

    def fastest_s(self, clients: Sequence[int]) -> Floats:
        """How long each of these clients' own rounds takes at full power and speed."""
        return self.own.fastest_s[self._places(clients)]

    def lowered(self, clients: Sequence[int] | Ints) -> "Workload":
        """The workload with these clients at their least."""
        load, at = np.array(self.load), self._places(clients)
        load[:, at] = np.minimum(load, self.least)[:, at]
        return replace(self, load=Load(*load))

    def cut_short(self, client: int, progress: float) -> "Workload":
        """The workload if a client stops early: from 0 to 1 in computing, up to 2 in its upload."""
        cycles, downlink_bits, uplink_bits = (values.copy() for values in self.load)
        cycles[at := self._places([client])] *= min(progress, 1)
        uplink_bits[at] *= progress - 1
        return replace(self, load=Load(cycles, downlink_bits, uplink_bits).usable())

    def problem(self, cohort: Sequence[int]) -> Problem:
        """The round of these clients, in this order."""
        at = self._places(cohort)
        return self.scenario.problem(
            self.gain_db[at].tolist(),
            cycles=self.load.cycles[at].tolist(),
            downlink_bits=one_or_each(self.load.downlink_bits[at]),
            uplink_bits=one_or_each(self.load.uplink_bits[at]),
            **self.hardware.keys_for(at),
        )

    def device_j(self, cohort: Sequence[int], allocation: Allocation) -> Floats:
        """What each battery of a cohort pays for its allocation, with the lasting costs."""
        return bill_of(allocation).device_j + self.clock.surcharge(cohort, allocation).device_j

    @cached_property
    def own(self) -> OwnCost:
        """Quick estimates for each client by itself."""
        cell = self.scenario
        count = min(self.cohort_size, self.design.largest_cohort(cell))
        any_cohort = cell.problem([-100.0] * count, cycles=1.0)
        return OwnCost(
            any_cohort,
            self.design,
            self.gain_db,
            self.hardware,
            *self.load,
            self.extends,
            self.clients,
            self.clock,
        )

    def _places(self, clients: Sequence[int] | Ints) -> Ints:
        return self.clients.searchsorted(np.asarray(clients, dtype=np.int64))
