"""Fit a cohort to the deadline and to its batteries, and allocate it under every scheme."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fl_mmimo.allocation.allocate import allocate, meets_deadline, shortest_deadline_s
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.errors import InfeasibleError
from fl_mmimo.model.problem import Floats, Problem
from fl_mmimo.rounds.workload import Workload

ON_INFEASIBLE = ("drop", "extend", "raise")
EXTENSION = 1.25


@dataclass(eq=False)
class Exchange:
    """One download, computation and upload by a cohort: to train, to evaluate or to probe."""

    phase: str
    workload: Workload
    cohort: list[int]  # in the order of the allocations
    allocations: dict[Scheme, Allocation]  # empty if the cohort is
    outcomes: dict[int, str] = field(default_factory=dict)  # of those left out too

    @property
    def lead(self) -> Allocation:
        """The allocation of the first scheme, which the clients and their batteries follow."""
        return next(iter(self.allocations.values()))


@dataclass(frozen=True)
class Planner:
    """The schemes share each cohort and each deadline, so that their energies compare."""

    schemes: tuple[Scheme, ...]
    on_infeasible: str

    def plan(
        self, phase: str, workload: Workload, wanted: Sequence[int], battery_j: Floats
    ) -> Exchange:
        """Allocate for as many of `wanted` as the deadline and their batteries allow."""
        outcomes: dict[int, str] = {}
        while True:
            able = sorted(set(wanted) - outcomes.keys())
            cohort, deadline_s = self._fit(workload, able)
            exchange = Exchange(phase, workload, cohort, {})
            if not cohort:
                break
            problem = workload.problem(cohort, deadline_s)
            exchange.allocations = {scheme: allocate(problem, *scheme) for scheme in self.schemes}
            if np.isinf(battery_j[cohort]).all():
                break
            lacking_j = bill_of(exchange.lead).device_j - battery_j[cohort]
            if lacking_j.max() <= 0:
                break
            outcomes[cohort[lacking_j.argmax()]] = "battery"
        exchange.outcomes = outcomes | dict.fromkeys(set(able) - set(cohort), "dropped")
        return exchange

    def check_typical_client(self, workload: Workload, cohort: Sequence[int]) -> None:
        """Refuse a deadline at which dropping would leave hardly anyone to train."""
        known = np.flatnonzero(np.isfinite(workload.fastest_s))
        typical = int(known[workload.fastest_s[known].argsort()[(known.size - 1) // 2]])
        if self.on_infeasible != "drop" or self._feasible(workload.problem([typical])):
            return
        needed_s = max(self._shortest_s(workload.problem(each)) for each in ([typical], cohort))
        digit_s = 10.0 ** (math.floor(math.log10(needed_s)) - 1)
        raise InfeasibleError(
            f"Even a typical client can't download {workload.downlink_bits / 8e6:.3g} MB, train "
            f"and upload within {workload.scenario.deadline_s:g} s. A deadline of "
            f"{math.ceil(needed_s / digit_s) * digit_s:g} s would work for this round's cohort: "
            "set deadline_s in the scenario, or choose on_infeasible='extend'.",
            needed_s,
        )

    def _fit(self, workload: Workload, cohort: list[int]) -> tuple[list[int], float | None]:
        if not cohort or self._feasible(problem := workload.problem(cohort)):
            return cohort, None
        if self.on_infeasible == "drop":
            return self._without_hardest(workload, cohort), None
        shortest_s = self._shortest_s(problem)
        if self.on_infeasible == "extend":
            return cohort, EXTENSION * shortest_s
        raise InfeasibleError(
            f"The cohort can't meet the deadline of {problem.deadline_s:g} s: it needs "
            f"{shortest_s:.6g} s. Allow more time, or set on_infeasible to 'drop' or 'extend'.",
            shortest_s,
        )

    def _without_hardest(self, workload: Workload, cohort: list[int]) -> list[int]:
        hardest_first = sorted(cohort, key=lambda client: -workload.fastest_s[client])

        def feasible(clients: list[int]) -> bool:
            return self._feasible(workload.problem(sorted(clients)))

        fewest = 1
        if len(cohort) > 1 and not feasible(hardest_first[1:]):
            counts = range(len(cohort))
            fewest = bisect.bisect_left(counts, True, 2, key=lambda n: feasible(hardest_first[n:]))
        kept = hardest_first[fewest:]
        # The last one out may have been the real obstacle, so the others get another chance.
        for client in reversed(hardest_first[: fewest - 1]):
            if feasible([*kept, client]):
                kept.append(client)
        return sorted(kept)

    def _feasible(self, problem: Problem) -> bool:
        # The heuristics and sync come last in the list, and are the first to fail.
        return all(meets_deadline(problem, *scheme) for scheme in reversed(self.schemes))

    def _shortest_s(self, problem: Problem) -> float:
        return max(shortest_deadline_s(problem, *scheme) for scheme in self.schemes)
