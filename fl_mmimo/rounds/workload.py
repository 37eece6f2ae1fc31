"""What each client has to do in one exchange, and the problem that a cohort of them makes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.result import Allocation, bill_of
from fl_mmimo.cell.devices import Hardware
from fl_mmimo.cell.scenario import deadline_of
from fl_mmimo.physics.problem import Floats, Ints, Mask, Problem, one_or_each
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.lone_turns import LoneTurns
from fl_mmimo.rounds.turns import Work

LEAST_BITS = 8.0  # an empty update still takes a message


class Load(NamedTuple):
    """Work and bytes, with an entry per client."""

    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats

    def usable(self) -> "Load":
        """This load in whole bits, and with some work and upload, as the allocator needs them."""
        down, up = (np.maximum(np.ceil(bits - 1e-3), LEAST_BITS) for bits in self[1:])
        return Load(np.maximum(self.cycles, 1), np.where(self.downlink_bits > 0, down, 0), up)


def cycles_on(hardware: Hardware, works: Iterable[Work]) -> Floats:
    """The cycles that each of these devices takes for its turn's work, coding included."""
    counts = [(w.flops, w.activations, w.parameter_updates, w.coding_cycles) for w in works]
    flops, activations, updates, coding_cycles = np.array(counts).reshape(-1, 4).T
    cycles: Floats = hardware.cycles(flops, activations, updates) + coding_cycles
    return cycles


@dataclass(frozen=True, eq=False, kw_only=True)
class Workload:
    """The loads of some clients. Arrays have an entry for each of `clients`.

    `certain` is below `load` where that is an estimate which a turn would correct. Nobody is left
    out, and no battery is flat, on more than `certain`: the estimate would then stand for good.
    """

    now: Situation
    clients: Ints  # their numbers, in ascending order
    gain_db: Floats
    hardware: Hardware
    load: Load
    find_certain: Callable[[], Load]  # called only where a deadline or a battery is in the way
    # The estimates for single clients assume these.
    cohort_size: int
    overtime_price_w: float | None = None
    extends: bool = False

    @classmethod
    def of(cls, now: Situation, works: Mapping[int, Work]) -> "Workload":
        """The workload of turns that have been taken, on these clients' own devices."""
        clients = np.array(list(works), dtype=np.int64)
        hardware = now.world.hardware.among(clients)
        bits = (
            np.array([getattr(work, link) for work in works.values()]) for link in Load._fields[1:]
        )
        load = Load(cycles_on(hardware, works.values()), *bits).usable()
        return cls(
            now=now,
            clients=clients,
            gain_db=now.world.gain_db[clients],
            hardware=hardware,
            load=load,
            find_certain=lambda: load,
            cohort_size=max(clients.size, 1),
        )

    @property
    def deadline_s(self) -> float:
        """The scenario's deadline."""
        return deadline_of(self.now.world.scenario)

    @cached_property
    def certain(self) -> Load:
        """The smallest load that each client may turn out to have."""
        return self.find_certain()

    @cached_property
    def present(self) -> list[int]:
        """The clients that have a channel in this round."""
        return self.clients[np.isfinite(self.gain_db)].tolist()  # type: ignore[no-any-return]

    @cached_property
    def doubtful(self) -> Mask:
        """Whose load may be less than is thought."""
        return np.asarray(np.less(self.certain, self.load).any(axis=0))

    def doubts(self, clients: Sequence[int]) -> bool:
        """Whether the load of any of these clients may be less than is thought."""
        return bool(self.doubtful[self._places(clients)].any())

    def fastest_s(self, clients: Sequence[int]) -> Floats:
        """How long each of these clients' own rounds takes at full power and speed."""
        return self.alone.fastest_s[self._places(clients)]

    def lowered(self, clients: Sequence[int] | Ints) -> "Workload":
        """The workload with only what is certain for these clients."""
        load, at = np.array(self.load), self._places(clients)
        load[:, at] = np.minimum(load, self.certain)[:, at]
        return replace(self, load=Load(*load))

    def cut_short(self, progress: Floats) -> "Workload":
        """The workload if clients stop early: from 0 to 1 in computing, up to 2 in the upload."""
        cycles, downlink_bits, uplink_bits = self.load
        load = Load(cycles * np.minimum(progress, 1), downlink_bits, uplink_bits * (progress - 1))
        return replace(self, load=load.usable())

    def problem(self, cohort: Sequence[int]) -> Problem:
        """The round of these clients, in this order."""
        at, world, analog = self._places(cohort), self.now.world, self.now.analog
        gain_db = self.gain_db[at]
        if len(by_point_db := world.by_access_point_db[:, cohort]) > 1:
            gain_db = (by_point_db + (gain_db - world.gain_db[list(cohort)])).clip(-250, -1e-9)
        return world.scenario.problem(
            gain_db.tolist(),
            **(analog.problem_keys(cohort) if analog else {}),
            cycles=self.load.cycles[at].tolist(),
            downlink_bits=one_or_each(self.load.downlink_bits[at]),
            uplink_bits=one_or_each(self.load.uplink_bits[at]),
            **self.hardware.among(at).problem_keys(),
        )

    def device_j(self, cohort: Sequence[int], allocation: Allocation) -> Floats:
        """What each battery of a cohort pays for its allocation, with the lasting costs."""
        extra = self.now.clock().surcharge(cohort, allocation)
        return bill_of(allocation).device_j + extra.device_j

    @cached_property
    def alone(self) -> LoneTurns:
        """Quick estimates for each client by itself."""
        cell, design = self.now.world.scenario, self.now.design
        count = min(self.cohort_size, design.largest_cohort(cell))
        return LoneTurns(
            cell.problem([-100.0] * count, cycles=1.0, access_points=1),
            design,
            self.gain_db,
            self.hardware,
            *self.load._replace(downlink_bits=np.maximum(self.load.downlink_bits, 1)),
            self.extends,
            self.overtime_price_w,
            self.clients,
            self.now.clock(),
        )

    def _places(self, clients: Sequence[int] | Ints) -> Ints:
        return self.clients.searchsorted(np.asarray(clients, dtype=np.int64))
