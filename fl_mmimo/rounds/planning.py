"""Before anything is sent: who of those asked can take part, and what each is to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.errors import naming_clients
from fl_mmimo.rounds.beliefs import Beliefs, Situation
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.messages import Download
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
    allocation: Allocation | None  # the leading scheme's


def make_plan(now: Situation, rules: Rules, phase: Phase, offers: Mapping[int, Download]) -> Plan:
    """Plan for as many of these clients as the deadline and their batteries allow."""
    left_out = {
        client: Outcome.UNAVAILABLE if now.alive[client] else Outcome.BATTERY
        for client in offers
        if not (now.alive[client] and now.world.reachable[client])
    }
    beliefs, able = Beliefs(now, phase, offers, {}), sorted(offers.keys() - left_out.keys())
    workload = expected = expected_workload(beliefs, rules, len(able))
    while True:
        slow = rules.too_slow(workload, able)
        if slow and workload.doubtful[able].any():
            workload = workload.lowered(able)
            continue
        if slow and rules.on_infeasible == "raise":
            raise rules.missed(expected, able)
        if slow and phase is Phase.TRAIN and not now.history.times_trained.any():
            _refuse_hopeless(rules, expected, able)
        cohort = [client for client in able if client not in slow]
        with naming_clients(cohort):
            allocation = rules.lead_allocation(workload.problem(cohort)) if cohort else None
        poorest = _overdrawn(allocation, cohort, now) if allocation else None
        if poorest is None:
            break
        if workload.doubtful[poorest]:
            workload = workload.lowered([poorest])
        else:
            left_out[poorest] = Outcome.BATTERY
            able.remove(poorest)
    return Plan(
        rules=rules,
        beliefs=beliefs,
        workload=workload,
        cohort=tuple(cohort),
        left_out=left_out | dict.fromkeys(slow, Outcome.DROPPED),
        allocation=allocation,
    )


def expected_workload(beliefs: Beliefs, rules: Rules, cohort_size: int) -> Workload:
    """The workload to plan with."""
    workload = beliefs.workload(cohort_size, rules.extends)
    fastest_s = workload.own.fastest_s
    first = beliefs.phase is Phase.TRAIN and np.isnan(beliefs.now.history.upload_share).all()
    if first and (fastest_s > workload.deadline_s).sum() > np.isfinite(fastest_s).sum() / 2:
        # The first reply will show whether uploads are that large, if anyone may give it.
        no_upload = np.full(fastest_s.size, LEAST_BITS)
        return replace(workload, least=workload.least._replace(uplink_bits=no_upload))
    return workload


def _overdrawn(allocation: Allocation, cohort: Sequence[int], now: Situation) -> int | None:
    """The client whose battery falls shortest of its share, if any does."""
    battery_j = now.battery_j[list(cohort)]
    if np.isinf(battery_j).all():
        return None
    lacking_j = bill_of(allocation).device_j - battery_j
    return cohort[int(lacking_j.argmax())] if lacking_j.max() > 0 else None


def _refuse_hopeless(rules: Rules, expected: Workload, cohort: Sequence[int]) -> None:
    pool = expected.present
    if rules.hopeless(expected.lowered(pool), pool):
        raise rules.too_short(expected, pool, cohort)
