"""A deadline for a run whose user has chosen none, from the first round that shows its work."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fl_mmimo.allocation.allocate import shortest_deadline_s
from fl_mmimo.rounds.beliefs import Beliefs
from fl_mmimo.rounds.deadlines import TELLING_REPLIES, Rules, rounded_up_s, typical_client
from fl_mmimo.rounds.messages import Reply
from fl_mmimo.rounds.own_cost import EXTENSION
from fl_mmimo.rounds.planning import Plan
from fl_mmimo.rounds.settling import real_workload

# One client in a dead spot must not give all others a deadline that flatters their energy.
OUTLIER = 5.0  # times the typical client's shortest round


def until_picked(rules: Rules, beliefs: Beliefs) -> Rules:
    """Nobody is dropped for a default that already looks too short for the typical client."""
    workload = beliefs.workload(1, rules.extends)
    if workload.present and rules.hopeless(workload, workload.present):
        return replace(rules, on_infeasible="extend")
    return rules


def picked_s(plan: Plan, replies: Mapping[int, Reply]) -> float | None:
    """A longer deadline, or None if the typical client meets the default."""
    workload, rules = real_workload(plan, replies), plan.rules
    among = list(replies) if len(replies) >= TELLING_REPLIES else workload.present
    if not rules.hopeless(workload, among):
        return None
    typical, fastest_s = typical_client(workload, among), workload.own.fastest_s
    ordinary = np.flatnonzero(fastest_s <= OUTLIER * fastest_s[typical])
    cohorts = [typical], np.intersect1d(plan.cohort, ordinary).tolist()
    needed_s = (shortest_deadline_s(workload.problem(c), *rules.lead) for c in cohorts if c)
    return rounded_up_s(EXTENSION * max(needed_s))


def under(plan: Plan, rules: Rules, deadline_s: float) -> Plan:
    """The plan, to be settled by these rules and this deadline."""
    now = plan.beliefs.now
    scenario = replace(now.world.scenario, deadline_s=deadline_s)
    now = replace(now, world=replace(now.world, scenario=scenario))
    return replace(
        plan,
        rules=rules,
        beliefs=replace(plan.beliefs, now=now),
        workload=replace(plan.workload, scenario=scenario, extends=rules.extends),
        allocation=None,
    )
