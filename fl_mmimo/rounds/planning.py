"""Before anything is sent: who of those asked can take part, and what each is to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fl_mmimo.allocation.result import Allocation
from fl_mmimo.common.errors import naming_clients
from fl_mmimo.physics.problem import Problem
from fl_mmimo.rounds.beliefs import Beliefs
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.situation import Situation
from fl_mmimo.rounds.turns import Outcome, Phase
from fl_mmimo.rounds.workload import LEAST_BITS, Workload


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """One exchange as the server foresees it."""

    rules: Rules
    beliefs: Beliefs
    workload: Workload
    cohort: tuple[int, ...]  # by number, as in the allocation
    left_out: Mapping[int, Outcome]
    _solved: dict[Problem, Allocation] = field(default_factory=dict, init=False)

    def allocation(self, workload: Workload | None = None) -> Allocation:
        """The leading scheme's allocation for the cohort, with the planned workload or another."""
        problem = (workload or self.workload).problem(self.cohort)
        if problem not in self._solved:
            with naming_clients(self.cohort):
                self._solved[problem] = self.rules.lead_allocation(problem)
        return self._solved[problem]


def make_plan(now: Situation, rules: Rules, phase: Phase, offers: Mapping[int, Download]) -> Plan:
    """Plan for as many of these clients as the deadline and their batteries allow."""
    left_out = {
        client: Outcome.UNAVAILABLE if now.alive[client] else Outcome.BATTERY
        for client in offers
        if not (now.alive[client] and now.world.reachable[client])
    }
    # Until somebody has trained, the deadline is also held against the typical client of the pool.
    first = phase is Phase.TRAIN and not now.history.any("times_trained")
    beliefs = Beliefs(now, phase, offers, {}, whole_pool=first)
    able = sorted(offers.keys() - left_out.keys())
    workload = expected = expected_workload(beliefs, rules, len(able))
    while True:
        slow = rules.too_slow(workload, able)
        if slow and workload.doubts(able):
            workload = workload.lowered(able)
            continue
        if slow and rules.on_infeasible == "raise":
            raise rules.missed(expected, able)
        if slow and first:
            _refuse_hopeless(rules, expected, able)
        plan = Plan(
            rules=rules,
            beliefs=beliefs,
            workload=workload,
            cohort=tuple(client for client in able if client not in slow),
            left_out=left_out | dict.fromkeys(slow, Outcome.DROPPED),
        )
        if (poorest := _overdrawn(plan)) is None:
            return plan
        if workload.doubts([poorest]):
            workload = workload.lowered([poorest])
        else:
            left_out[poorest] = Outcome.BATTERY
            able.remove(poorest)


def expected_workload(beliefs: Beliefs, rules: Rules, cohort_size: int) -> Workload:
    """The workload to plan with."""
    workload = beliefs.workload(cohort_size, rules.extends)
    if not beliefs.training or beliefs.now.history.any("upload_share"):
        return workload
    fastest_s = workload.own.fastest_s
    if (fastest_s > workload.deadline_s).sum() <= np.isfinite(fastest_s).sum() / 2:
        return workload
    # The first reply will show whether uploads are that large, if anyone may give it.
    no_upload = np.full(fastest_s.size, LEAST_BITS)
    least = workload.least._replace(uplink_bits=no_upload)
    return replace(workload, find_least=lambda: least)


def _overdrawn(plan: Plan) -> int | None:
    """The client whose battery falls shortest of its share, if any does."""
    battery_j = plan.beliefs.now.battery_j[list(plan.cohort)]
    if np.isinf(battery_j).all():
        return None
    lacking_j = plan.workload.device_j(plan.cohort, plan.allocation()) - battery_j
    return plan.cohort[int(lacking_j.argmax())] if lacking_j.max() > 0 else None


def _refuse_hopeless(rules: Rules, expected: Workload, cohort: Sequence[int]) -> None:
    pool = expected.present
    if rules.hopeless(expected.lowered(pool), pool):
        raise rules.too_short(expected, pool, cohort)
