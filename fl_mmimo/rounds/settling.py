"""After the replies: what each client really did, and what that cost. Nothing here has state."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress, count
from typing import Any

import numpy as np

from fl_mmimo.allocation.result import Allocation, uplink_sinr_of
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InfeasibleError, naming_clients
from fl_mmimo.common.streams import Stream
from fl_mmimo.compression.costs import DECODING, ENCODING
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.deadlines import TELLING_REPLIES
from fl_mmimo.rounds.estimates import REPORT_BITS, Estimates
from fl_mmimo.rounds.planning import Plan
from fl_mmimo.rounds.turns import USED, Exchange, Outcome, Phase, Reply, Turn, Work
from fl_mmimo.rounds.workload import Load, Workload

WHOLE_TURN = 2.0  # a client's progress, which runs to 1 in computing and on in its upload
BATTERY_MARGIN = 2e-4  # the share of its charge that an exhausted battery is left with
USUAL_STEPS = 100  # of the search for where batteries gave out


def settle(plan: Plan, replies: Mapping[int, Reply], summed: bool = False) -> Exchange:
    """Allocate the exchange, as a scheduler would that knew what the replies show.

    `summed` says that the updates came as one sum, from which none can be taken out.
    """
    rules, cohort, now = plan.rules, list(plan.cohort), plan.now
    replies = {client: replies[client] for client in cohort if client in replies}
    works, whole = _works(plan, replies)
    workload, exhausted = _within_batteries(plan, whole, replies, summed)
    schemes, late = {}, []
    if cohort:
        with naming_clients(cohort):
            schemes = rules.timed(workload.problem(cohort), plan.solved)
        if schemes[rules.lead].late_s:
            late = rules.too_slow(workload, cohort)
    lost = _lost(plan, schemes[rules.lead].allocation) if cohort else []
    outcomes = {**plan.left_out, **_outcomes(plan, replies, late, lost, exhausted, summed)}
    loads = zip(whole.load.cycles.tolist(), *(each.tolist() for each in workload.load), strict=True)
    done = {
        client: _as_far_as(works[client], *load) for client, load in zip(cohort, loads, strict=True)
    }
    turns = (
        Turn(c, outcome, done.get(c, Work()), plan.offers[c], now.order_of(c), replies.get(c))
        for c, outcome in sorted(outcomes.items())
    )
    return Exchange(plan.phase, tuple(turns), schemes)


def missed_deadline(plan: Plan, exchange: Exchange) -> InfeasibleError | None:
    """The error that ends the run, if this training was late and the run can't go on like that."""
    rules, now = plan.rules, plan.now
    if not (exchange.schemes and exchange.schemes[rules.lead].late_s):
        return None
    workload = Workload.of(
        now, {t.client: t.work for t in exchange.turns if t.client in plan.cohort}
    )
    if rules.on_infeasible == "raise":
        return rules.missed(workload, plan.cohort)
    heard = [turn.client for turn in exchange.turns if turn.reply]
    telling = len(heard) >= min(TELLING_REPLIES, now.world.count)
    if telling and not now.history.any("times_trained") and rules.hopeless(workload, heard):
        return rules.too_short(workload, heard, plan.cohort)
    return None


def _works(plan: Plan, replies: Mapping[int, Reply]) -> tuple[dict[int, Work], Workload]:
    """Each client's whole turn by its reply, or else by an estimate; and their workload."""
    now, training = plan.now, plan.phase is Phase.TRAIN
    works, estimates = {client: reply.work for client, reply in replies.items()}, None
    if silent := [client for client in plan.cohort if client not in replies]:
        heard = [
            Turn(c, Outcome.TRAINED, reply.work, plan.offers[c], now.order_of(c), reply)
            for c, reply in replies.items()
            if training
        ]
        learnt = replace(now, history=now.history.knowing(heard, now.model))
        estimates = Estimates(learnt, plan.phase, plan.offers, whole_pool=False)
        works |= {client: estimates.work_of(client) for client in silent}
    for client, work in works.items():
        if training and (now.rates or now.analog):
            decoded = plan.offers[client].coded_values
            encoded = replies[client].coded_values if client in replies else decoded
            cycles = DECODING.cycles(decoded, plan.offers[client].bits) if decoded else 0.0
            if now.analog:
                cycles += now.analog.rotation_cycles
            elif encoded:
                cycles += ENCODING.cycles(encoded, work.uplink_bits)
            works[client] = work._replace(coding_cycles=cycles)
        elif client in replies and not training:
            works[client] = work._replace(uplink_bits=work.uplink_bits + REPORT_BITS)
    workload = Workload.of(now, works := dict(sorted(works.items())))
    if estimates is None:
        return works, workload
    of_pool = estimates.workload(len(works), None, False)

    def certain() -> Load:
        found = np.array(of_pool.certain)[:, of_pool.clients.searchsorted(workload.clients)]
        return Load(*np.where(np.isin(workload.clients, silent), found, workload.load))

    return works, replace(workload, find_certain=certain)


def _as_far_as(
    work: Work, whole_cycles: float, cycles: float, downlink_bits: float, uplink_bits: float
) -> Work:
    """A turn's work with the load that was charged, which is less if the turn was cut short."""
    work = work._replace(cycles=cycles, downlink_bits=downlink_bits, uplink_bits=uplink_bits)
    if (share := cycles / whole_cycles) == 1:
        return work
    counts = ("flops", "activations", "parameter_updates", "coding_cycles")
    return work._replace(**{name: share * getattr(work, name) for name in counts})


def _within_batteries(
    plan: Plan, workload: Workload, replies: Mapping[int, Reply], summed: bool
) -> tuple[Workload, set[int]]:
    """The work as far as the batteries lasted, and the clients whose batteries didn't."""
    cohort = list(plan.cohort)
    silent = [client for client in cohort if client not in replies]
    if silent and workload.doubts(silent) and plan.rules.too_slow(workload, cohort):
        workload = workload.lowered(cohort)  # an estimate makes no round late
    battery_j = plan.now.battery_j[cohort]
    if summed:  # an update that is in the aggregate is charged in full
        battery_j[[client in replies for client in cohort]] = np.inf
    while np.isfinite(battery_j).any():
        progress = _progress_on(battery_j, plan, workload)
        if not (exhausted := list(compress(cohort, progress < WHOLE_TURN))):
            break
        if not workload.doubts(exhausted):
            return workload.cut_short(progress), set(exhausted)
        workload = workload.lowered(exhausted)
    return workload, set()


def _progress_on(battery_j: Floats, plan: Plan, workload: Workload) -> Floats:
    """How far each client gets on its battery, by secants for all clients at once.

    One client's cut changes the others' costs, so each step is held within a reach that shrinks
    whenever it overshoots.
    """

    def log_share(progress: Floats) -> Floats:
        trial = workload.cut_short(progress)
        share = trial.device_j(plan.cohort, plan.allocation(trial)) / battery_j
        return np.asarray(np.log(share.clip(1e-9)))

    progress, reach = np.full(battery_j.size, WHOLE_TURN), np.ones(battery_j.size)
    excess, slope = log_share(progress), np.zeros(battery_j.size)
    for steps in count():
        # Where a cost jumps, no progress may come within the margin. So that grows in the end.
        margin = BATTERY_MARGIN * 1.2 ** max(steps - USUAL_STEPS, 0)
        has_more = (excess < -2 * margin) & (progress < WHOLE_TURN)
        if not (moves := has_more | ((excess > 0) & (progress > 0))).any():
            break
        step = (-(excess + margin) / slope.clip(1e-9, 1e9)).clip(-reach, reach)
        step = (progress + moves * step).clip(0, WHOLE_TURN) - progress
        before, excess = excess, log_share(progress := progress + step)
        np.divide(excess - before, step, out=slope, where=step != 0)
        overshot = (before * excess < 0) & (step != 0)
        reach = np.where(overshot, 0.4 * np.abs(step), np.minimum(1.5 * reach, 1))
    return progress


def _lost(plan: Plan, allocation: Allocation) -> list[int]:
    """The clients whose updates don't arrive, by their lots and their chances of that."""
    world, cohort = plan.now.world, list(plan.cohort)
    if plan.phase is not Phase.TRAIN or not (dropout := world.scenario.dropout):
        return []
    chances: Any = np.take(dropout, cohort) if isinstance(dropout, tuple) else dropout
    if callable(dropout):
        sinrs = uplink_sinr_of(allocation).tolist()
        chances = [checks.within(f"dropout({x:.3g})", dropout(x), 0, 1) for x in sinrs]
    lots = world.lots.uniform(world.count, Stream.DROPOUT, world.round)
    return list(compress(cohort, lots[cohort] < chances))


def _outcomes(
    plan: Plan,
    replies: Mapping[int, Reply],
    late: list[int],
    lost: list[int],
    exhausted: set[int],
    summed: bool,
) -> dict[int, Outcome]:
    training = plan.phase is Phase.TRAIN

    def outcome(client: int) -> Outcome:
        if client in exhausted:
            return Outcome.EXHAUSTED
        if client not in replies:
            return Outcome.DROPOUT if client in lost else Outcome.FAILED
        if client in lost and not summed:
            return Outcome.DROPOUT
        if client in late:
            return Outcome.LATE
        return Outcome.TRAINED if training else Outcome.ANSWERED

    outcomes = {client: outcome(client) for client in plan.cohort}
    used = [client for client in plan.cohort if outcomes[client] in USED]
    if training and all(replies[client].weight == 0 for client in used):
        outcomes |= dict.fromkeys(used, Outcome.NO_DATA)  # their weighted mean would divide by zero
    return outcomes
