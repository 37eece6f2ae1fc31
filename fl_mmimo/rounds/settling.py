"""After the replies: what each client really did, and what that cost. Nothing here has state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fl_mmimo.common.errors import InfeasibleError, naming_clients
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.beliefs import Beliefs
from fl_mmimo.rounds.deadlines import TELLING_REPLIES
from fl_mmimo.rounds.efforts import Effort
from fl_mmimo.rounds.messages import Reply, Source
from fl_mmimo.rounds.planning import Plan
from fl_mmimo.rounds.turns import USED, Charge, Exchange, Outcome, Phase, Turn, charges_by_client
from fl_mmimo.rounds.workload import Load, Workload

BISECTIONS = 16  # of where a battery gave out; what it is left with is under 1e-3 of the round


def settle(plan: Plan, replies: Mapping[int, Reply], summed: bool = False) -> Exchange:
    """Allocate the exchange again, as a scheduler would that knew what the replies show.

    `summed` says that the updates came as one sum, from which none can be taken out.
    """
    rules, cohort = plan.rules, list(plan.cohort)
    replies = {client: replies[client] for client in cohort if client in replies}
    beliefs = replace(plan.beliefs, replies=replies)
    workload, exhausted = _within_batteries(plan, _learnt(plan, beliefs), replies, summed)
    deadline_s, late, allocations = workload.deadline_s, [], {}
    if cohort:
        lead = allocations[rules.lead] = plan.allocation(workload)
        in_time = lead.problem
        if rules.extends:
            deadline_s = in_time.deadline_s
        elif in_time.deadline_s > deadline_s:
            late, in_time = rules.too_slow(workload, cohort), workload.problem(cohort)
        with naming_clients(cohort):
            allocations |= rules.further_allocations(in_time)
    outcomes = {**plan.left_out, **_outcomes(plan, replies, late, exhausted, summed)}
    charges = charges_by_client(cohort, allocations)
    done = beliefs.work(workload)
    planned = plan.beliefs.work(plan.workload) if plan.left_out else {}
    turns = (
        Turn(
            client=client,
            offered=beliefs.offers[client],
            order=beliefs.now.order_of(client),
            effort=beliefs.samples.efforts.get(client, Effort()),
            done=(planned if client in plan.left_out else done)[client],
            reply=replies.get(client),
            outcome=outcome,
            charges=charges.get(client) or dict.fromkeys(rules.schemes, Charge()),
        )
        for client, outcome in sorted(outcomes.items())
    )
    return Exchange(
        phase=beliefs.phase, turns=tuple(turns), deadline_s=deadline_s, allocations=allocations
    )


def missed_deadline(plan: Plan, exchange: Exchange) -> InfeasibleError | None:
    """The error that ends the run, if this training was late and the run can't go on like that."""
    rules, now = plan.rules, plan.beliefs.now
    if not exchange.late_s(rules.lead):
        return None
    replies = {turn.client: turn.reply for turn in exchange.turns if turn.reply}
    workload, heard = pool_workload(plan, replies), list(replies)
    if rules.on_infeasible == "raise":
        return rules.missed(workload, plan.cohort)
    telling = len(heard) >= min(TELLING_REPLIES, now.world.count) and all(
        turn.offered.parameters_known or turn.done.cycles_source is not Source.GUESS
        for turn in exchange.turns
        if turn.reply
    )
    if telling and not now.history.any("times_trained") and rules.hopeless(workload, heard):
        return rules.too_short(workload, heard, plan.cohort)
    return None


def pool_workload(plan: Plan, replies: Mapping[int, Reply]) -> Workload:
    """The load of every client of the pool, as these replies show or suggest it."""
    beliefs = replace(plan.beliefs, replies=replies, whole_pool=True)
    return beliefs.workload(plan.workload.cohort_size, plan.workload.extends)


def _learnt(plan: Plan, beliefs: Beliefs) -> Workload:
    """The plan's workload with the replies' own work, and with what they suggest of the others."""
    planned, load = plan.workload, beliefs.likeliest

    def least() -> Load:
        found, heard = np.array(planned.least), [beliefs.places[c] for c in beliefs.replies]
        found[:, heard] = np.array(load)[:, heard]
        return Load(*found)

    return replace(planned, load=load, find_least=least)


def _within_batteries(
    plan: Plan, workload: Workload, replies: Mapping[int, Reply], summed: bool
) -> tuple[Workload, set[int]]:
    """The work as far as the batteries lasted, and the clients whose batteries didn't."""
    cohort, exhausted = list(plan.cohort), set[int]()
    silent = [client for client in cohort if client not in replies]
    if silent and workload.doubts(silent) and plan.rules.too_slow(workload, cohort):
        workload = workload.lowered(cohort)  # a guess makes no round late
    battery_j = plan.beliefs.now.battery_j[cohort]
    if summed:  # an update that is in the aggregate is charged in full
        battery_j[[client in replies for client in cohort]] = np.inf

    def device_j(trial: Workload) -> Floats:
        return trial.device_j(cohort, plan.allocation(trial))

    while np.isfinite(battery_j).any() and (lacking_j := device_j(workload) - battery_j).max() > 0:
        place = int(lacking_j.argmax())
        if workload.doubts([client := cohort[place]]):
            workload = workload.lowered([client])
            continue
        paid, unpaid = 0.0, 2.0
        for _ in range(BISECTIONS):
            middle = (paid + unpaid) / 2
            affordable = device_j(workload.cut_short(client, middle))[place] <= battery_j[place]
            paid, unpaid = (middle, unpaid) if affordable else (paid, middle)
        if not paid:  # the download alone has emptied it, and there is nothing more to cut
            battery_j[place] = np.inf
        workload = workload.cut_short(client, paid)
        exhausted.add(client)
    return workload, exhausted


def _outcomes(
    plan: Plan, replies: Mapping[int, Reply], late: list[int], exhausted: set[int], summed: bool
) -> dict[int, Outcome]:
    training = plan.beliefs.phase is Phase.TRAIN

    def outcome(client: int) -> Outcome:
        lost = training and plan.beliefs.now.world.drops_out[client]
        if client in exhausted:
            return Outcome.EXHAUSTED
        if client not in replies:
            return Outcome.DROPOUT if lost else Outcome.FAILED
        if lost and not summed:
            return Outcome.DROPOUT
        if client in late:
            return Outcome.LATE
        return Outcome.TRAINED if training else Outcome.ANSWERED

    outcomes = {client: outcome(client) for client in plan.cohort}
    used = [client for client in plan.cohort if outcomes[client] in USED]
    if training and all(replies[client].samples == 0 for client in used):
        outcomes |= dict.fromkeys(used, Outcome.NO_DATA)  # their weighted mean would divide by zero
    return outcomes
