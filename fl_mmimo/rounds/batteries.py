"""Which batteries are flat: those that can't pay for any turn that the run would give them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_mmimo.allocation.allocate import allocate
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.common.errors import InfeasibleError, naming_clients
from fl_mmimo.compression.costs import Rates
from fl_mmimo.physics.problem import Floats, Mask
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.estimates import Estimates
from fl_mmimo.rounds.history import RECENT_ROUNDS, Situation
from fl_mmimo.rounds.lone_turns import LoneTurns
from fl_mmimo.rounds.turns import Exchange, Outcome
from fl_mmimo.rounds.workload import Load, Workload

ENOUGH_ABLE = 8


def gone_flat(now: Situation, rules: Rules, training: Sequence[Exchange]) -> Mask:
    """The clients that couldn't pay for the lightest recent turn, even with the cell to themselves.

    `training` has this round's exchange of training, if it had one.
    """
    if not now.world.has_batteries:
        return np.zeros(now.world.count, dtype=bool)
    # Whatever a lone turn would cost, these can't pay for the turns that they really get.
    flat = now.history.column("refusals") >= RECENT_ROUNDS
    workload = _lightest(now, rules)
    own, battery_j = workload.alone, now.battery_j
    able = now.alive & np.isfinite(own.energy_j)  # being too slow isn't the battery's fault
    # For one client a design and its stand-in are the same.
    at_risk = np.flatnonzero(able & (battery_j < _ceiling_j(own)))
    at_risk = at_risk[np.argsort(battery_j[at_risk] / own.device_j[at_risk], kind="stable")]
    quick = Scheme(now.design.stand_in.name, rules.lead.quick_method)
    judges = dict.fromkeys(at_risk.tolist(), quick)
    if rules.lead.is_own:  # it may cost anything and be slow, so it judges where there is a sign
        for exchange in training:
            short = [t.client for t in exchange.turns if t.outcome is Outcome.BATTERY]
            short += [c for c, paid_j in exchange.device_j.items() if paid_j > battery_j[c]]
            judges |= {client: rules.lead for client in short if able[client]}
    # The poorest come first, so after a few that can pay, the rest can too. One that was asked in
    # this round is always judged.
    asked, able_ones = {turn.client for each in training for turn in each.turns}, 0
    for client, scheme in judges.items():
        if able_ones < ENOUGH_ABLE or client in asked:
            with naming_clients([client]):
                flat[client] |= _too_dear(workload, client, replace(rules, schemes=(scheme,)), now)
            able_ones += not flat[client]
    return flat


def _lightest(now: Situation, rules: Rules) -> Workload:
    """Each client's certain load under the recent orders.

    A passing fade kills no battery: a client has the better of its gain now and its mean so far.
    """
    history, recent = now.history, now.history.recent
    rates = now.rates
    if rates and recent:
        down = min(each.fewest_downlink_bits or rates.downlink for each in recent)
        rates = Rates(down, min(each.fewest_uplink_bits or rates.uplink for each in recent))
    counts = {min(filter(None, (each.fewest_samples for each in recent)), default=None)}
    counts |= {None for each in recent if each.had_usual_turn}
    supposed = (replace(now, rates=rates, orders={}, samples_for_all=count) for count in counts)
    workloads = [
        Estimates(each).workload(1, rules.overtime_price_w, rules.extends) for each in supposed
    ]
    mean_db = history.gain_sum_db / np.where(history.gains_seen > 0, history.gains_seen, np.nan)
    least = Load(*np.min([each.certain for each in workloads], axis=0))
    return replace(workloads[0], gain_db=np.fmax(now.world.gain_db, mean_db), load=least)


def _too_dear(workload: Workload, client: int, rules: Rules, now: Situation) -> bool:
    """Whether a lone turn costs more than a battery has left, however the run might time it.

    A price of time hurries a lone client more than a cohort, which shares that price and waits
    for its slowest member.
    """
    problem, recent = workload.problem([client]), now.history.recent

    def overdraws(found: Allocation) -> bool:
        return bool(workload.device_j([client], found)[0] > now.battery_j[client])

    sharers = max([1, *(each.cohort_size for each in recent)])
    station_w, price_w = problem.bs_circuit_w / sharers, problem.time_price_w / sharers
    shared = replace(problem, bs_circuit_w=station_w, time_price_w=price_w)
    longest_s = max([0.0, *(each.latency_s for each in recent)])
    if rules.overtime_price_w is None:
        longest_s = min(longest_s, problem.deadline_s)
    else:
        rules = replace(rules, overtime_price_w=rules.overtime_price_w / sharers)
    try:
        found = (
            rules.allocation(shared, rules.lead) if rules.extends else allocate(shared, *rules.lead)
        )
        priced_w = found.problem.bs_circuit_w + found.problem.time_price_w
        if priced_w > 0 and found.latency_s < longest_s and overdraws(found):
            unhurried = replace(problem, bs_circuit_w=0.0, time_price_w=0.0, deadline_s=longest_s)
            found = allocate(unhurried, *rules.lead)
    except InfeasibleError:
        return False
    return overdraws(found)


def _ceiling_j(own: LoneTurns) -> Floats:
    """An upper bound on a lone client's battery cost, which spares the allocator most clients.

    The optimum costs no more than the estimate's schedule with the base station's circuits. The
    heuristics send at full power instead. The estimate is doubled for the leakage that it omits.
    """
    cell = own.cell
    full_power_j = own.hardware.ue_power_w / own.hardware.ue_efficiency
    full_power_j *= own.uplink_bits / own.uplink_bps
    latency_w = cell.bs_circuit_w + cell.time_price_w + (own.overtime_price_w or 0)
    return (
        2 * own.energy_j + latency_w * own.allowed_s + full_power_j + own.lasting_j(own.allowed_s)
    )
