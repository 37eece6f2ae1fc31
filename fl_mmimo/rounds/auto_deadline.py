"""A deadline for a run whose user has chosen none, from the first round that shows its work."""

from collections.abc import Sequence
from dataclasses import replace

from fl_mmimo.allocation.allocate import shortest_deadline_s
from fl_mmimo.common.notes import warn
from fl_mmimo.rounds.beliefs import Beliefs
from fl_mmimo.rounds.deadlines import TELLING_REPLIES, Rules, rounded_up_s, typical_client
from fl_mmimo.rounds.lone_turns import EXTENSION
from fl_mmimo.rounds.planning import Plan
from fl_mmimo.rounds.workload import Workload

# One client in a dead spot must not give all others a deadline that flatters their energy.
OUTLIER = 5.0  # times the typical client's shortest round


def until_picked(rules: Rules, of_pool: Beliefs) -> Rules:
    """The rules until a deadline is picked: extend, if the default is too short for most."""
    workload = of_pool.workload(1, rules.extends)
    if workload.present and rules.hopeless(workload, workload.present):
        return replace(rules, on_infeasible="extend")
    return rules


def picked_s(
    workload: Workload, rules: Rules, cohort: Sequence[int], heard: Sequence[int], round_: int
) -> float:
    """The default deadline if the typical client meets it, or else a longer one, with a note."""
    among = heard if len(heard) >= TELLING_REPLIES else workload.present
    if not rules.hopeless(workload, among):
        return workload.deadline_s
    typical = [typical_client(workload, among)]
    is_ordinary = workload.fastest_s(cohort) <= OUTLIER * workload.fastest_s(typical)
    ordinary = [client for client, keep in zip(cohort, is_ordinary, strict=True) if keep]
    problems = (workload.problem(clients) for clients in (typical, ordinary) if clients)
    needed_s = max(shortest_deadline_s(each, *rules.lead) for each in problems)
    deadline_s = rounded_up_s(EXTENSION * needed_s)
    warn(
        f"No deadline was chosen, and a typical client can't meet the default of "
        f"{workload.deadline_s:g} s. This run keeps {deadline_s:g} s, from the work of round "
        f"{round_}. Energy depends strongly on it: set deadline_s to compare runs."
    )
    return deadline_s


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
    )
