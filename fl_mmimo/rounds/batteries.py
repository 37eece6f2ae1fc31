"""Which batteries are flat. The rule is the same for every client, chosen or not."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fl_mmimo.allocation.allocate import allocate
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.model.allocation import bill_of
from fl_mmimo.model.errors import InfeasibleError
from fl_mmimo.model.problem import Floats, Mask
from fl_mmimo.rounds.beliefs import Beliefs, Situation
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.own_cost import OwnCost
from fl_mmimo.rounds.turns import Phase


def too_weak(now: Situation, rules: Rules) -> Mask:
    """Who couldn't pay for a round of training even with the cell to itself.

    A passing fade kills no battery: a client has the better of its gain now and its mean so far.
    """
    weak = np.zeros(now.world.count, dtype=bool)
    if np.isinf(now.battery_j).all():
        return weak
    history = now.history
    mean_db = history.gain_sum_db / np.where(history.gains_seen > 0, history.gains_seen, np.nan)
    workload = Beliefs(now, Phase.TRAIN, {}, {}).workload(1, rules.extends)
    workload = replace(workload, gain_db=np.fmax(now.world.gain_db, mean_db), load=workload.least)
    # For one client the designs are the same, and sync is solved soonest.
    alone = replace(rules, schemes=(Scheme("sync", rules.lead.quick_method),))
    own = workload.own
    at_risk = now.alive & np.isfinite(own.energy_j) & (now.battery_j < _ceiling_j(own))
    for client in np.flatnonzero(at_risk).tolist():
        problem = workload.problem([client])
        with suppress(InfeasibleError):  # being too slow isn't the battery's fault
            found = (
                alone.lead_allocation(problem) if rules.extends else allocate(problem, *alone.lead)
            )
            weak[client] = now.battery_j[client] < bill_of(found).device_j[0]
    return weak


def _ceiling_j(own: OwnCost) -> Floats:
    """More than a lone client's battery pays, so that the allocator needn't be asked about most.

    The optimum costs no more than the estimate's schedule with the base station's circuits. The
    heuristics send at full power instead. The estimate is doubled for the leakage that it omits.
    """
    cell = own.cell
    full_power_j = cell.ue_power_w / own.hardware.ue_efficiency * own.uplink_bits / own.uplink_bps
    latency_w = cell.bs_circuit_w + cell.time_price_w
    return 2 * own.energy_j + latency_w * own.allowed_s + full_power_j
