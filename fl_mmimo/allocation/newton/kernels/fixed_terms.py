"""Energy and constraints of the designs with one rate per client and link, and their slopes.

The times are each client's on the downlink and on the uplink, the window of each link, and the
latency. Each of the first has a limit for its window and one for its power. The downlink's one
power limit stands K times, which gives both links one shape. Under a highest rate and in a
large round, each has a least time too.
"""

import math

from fl_mmimo.allocation.newton.kernels import cpus as processors
from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.solver_inputs import Cell, Client, Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics.problem import Floats

SYNC, ASYNC, ALONE = range(3)  # ALONE is the relaxation that bounds the session-based design
SMALL_ROUND = 30  # clients, up to which each limit has just one barrier
# Each link adds four vectors to the Hessian's low-rank part: the slopes of Q, F, v and its limits.
OF_Q, OF_F, OF_V, OF_LIMITS, PER_LINK = range(5)


class Leg(Struct):
    """One client on one link, in the notation of docs/method.md.

    The link's energy is sum(cost t sinr) + Q F, with Q = sum(q t sinr), F = sum(n sinr) / (1 - v).
    """

    nats: float
    least_s: float  # at the highest rate, or 0 if it has no such limit
    a: float  # power per unit of SINR without interference
    b: float  # interference on everyone per unit of SINR
    own_b: float  # interference on the client itself only, in the relaxation
    load: float  # a, as a share of the power limit
    cost: float
    q: float
    n: float
    served_w: float

    sinr: float
    sinr_slope: float
    gradient: float
    bend: float  # the diagonal of the Lagrangian's Hessian, without the linear constraints


class Side(Struct):
    """The sums over one link's clients, from which its energy and power limits follow."""

    shared: int  # whether its clients share one power limit
    free: float  # 1 - v
    big_q: float
    big_f: float


@kernel
def arrange(
    r: Frame,
    cell: Cell,
    clients: Structs[Client],
    legs: Structs[Leg],
    sides: Structs[Side],
    cpus: Structs[Cpu],
) -> None:
    """Lay out the vectors, and fill in the coefficients for the frame's mode and objective."""
    count, alone = r.count, r.mode == ALONE
    r.window = r.power = 2 * count
    r.latency, r.turnaround = r.window + 2, r.power + 2 * count
    r.deadline, r.top_rates = r.turnaround + 1, r.turnaround + 2
    is_large = count > SMALL_ROUND
    r.processors = r.top_rates + (r.window if is_large or cell.top_rate < math.inf else 0)
    array_gain = cell.antennas - cell.antennas_per_client * (1 if alone else count)
    for link in range(2):
        sides[link].shared = link == 0 and not alone
        for k in range(count):
            client, leg = clients[k], legs[link * count + k]
            weight = r.energy_weight * (client.uplink_weight if link else cell.downlink_weight)
            leg.nats = client.up_nats if link else client.down_nats
            a = leg.a = client.unit_w / array_gain
            leg.own_b = a * client.leakage if alone else 0.0
            b = leg.b = a * client.leakage - leg.own_b
            leg.load = a / (client.limit_w if link else cell.bs_limit_w)
            # The power limit implies this rate, but is flat until just before it. Among thousands
            # of clients, one would run into it unwarned in every step.
            top_rate = 2 * math.log1p(1 / (leg.load + a * client.leakage)) if is_large else math.inf
            leg.least_s = leg.nats / min(top_rate, cell.top_rate)
            leg.cost, leg.q, leg.n = weight * a, weight * (a if link else b), b if link else a
            leg.served_w = r.energy_weight * client.served_w
    for k in range(count):
        cpus[k].down = r.window if r.mode == SYNC else k
        cpus[k].up = r.window + 1 if r.mode == SYNC else count + k


@kernel
def linear_slacks(r: Frame, time_s: Floats, cpus: Structs[Cpu], limits: Structs[Limit]) -> None:
    """Fill in the slacks of the linear limits: the windows, the turnaround and the spare times.

    Given a step in place of the times, it gives the slacks' changes.
    """
    for i in range(r.window):
        limits[i].slack = time_s[r.window + (i >= r.count)] - time_s[i]
    limits[r.turnaround].slack = time_s[r.latency] - time_s[r.window] - time_s[r.window + 1]
    for k in range(r.count):
        cpu = cpus[k]
        cpu.given_s = time_s[r.latency] - time_s[cpu.down] - time_s[cpu.up]


@kernel
def evaluate_links(
    r: Frame, time_s: Floats, legs: Structs[Leg], sides: Structs[Side], limits: Structs[Limit]
) -> float:
    """Fill in the SINRs and the power limits. Returns the energy, or infinity if none suffices."""
    total_j = 0.0
    for link in range(2):
        side, first = sides[link], link * r.count
        load = v = big_q = big_f = 0.0
        for i in range(first, first + r.count):
            leg, own_s = legs[i], time_s[i]
            sinr = math.expm1(leg.nats / own_s)
            if not (own_s > 0 and leg.own_b * sinr < 1):
                return math.inf
            sinr = leg.sinr = sinr / (1 - leg.own_b * sinr)
            load, v = load + leg.load * sinr, v + leg.b * sinr
            big_q, big_f = big_q + leg.q * sinr * own_s, big_f + leg.n * sinr
            total_j += (leg.cost * sinr + leg.served_w) * own_s
        for i in range(first, first + r.count):
            drawn = load if side.shared else legs[i].load * legs[i].sinr
            limits[r.power + i].slack = 1 - v - drawn
        side.free, side.big_q, side.big_f = 1 - v, big_q, big_f / (1 - v)
        total_j += big_q * side.big_f
    return total_j


@kernel
def differentiate_link(
    r: Frame,
    link: int,
    side: Side,
    time_s: Floats,
    legs: Structs[Leg],
    limits: Structs[Limit],
    basis: Floats,
    mixing: Floats,
) -> None:
    """Gradient and Hessian of one link's energy, and the curvature of its power limits.

    The Hessian's low-rank part is basis.T @ mixing @ basis.
    """
    first, row = link * r.count, PER_LINK * link
    dual_sum = stiffness_sum = 0.0
    for i in range(first, first + r.count):
        dual_sum += limits[r.power + i].dual
        stiffness_sum += limits[r.power + i].stiffness
    for i in range(first, first + r.count):
        leg, limit, own_s = legs[i], limits[r.power + i], time_s[i]
        rate, boost = leg.nats / own_s, 1 + leg.own_b * leg.sinr
        slope = leg.sinr_slope = -(boost + leg.sinr) * boost * rate / own_s
        bend = -slope * (rate + 2) / own_s + 2 * leg.own_b * slope * slope / boost
        f_per_sinr, direct = (leg.n + side.big_f * leg.b) / side.free, leg.cost + side.big_f * leg.q
        timed_slope, timed_bend = leg.sinr + own_s * slope, 2 * slope + own_s * bend
        leg.gradient = direct * timed_slope + side.big_q * f_per_sinr * slope + leg.served_w
        priced = dual_sum * leg.b + (dual_sum if side.shared else limit.dual) * leg.load
        leg.bend = direct * timed_bend + (side.big_q * f_per_sinr + priced) * bend
        if leg.least_s:
            leg.bend += limits[r.top_rates + i].stiffness
        of_limits = (leg.load + leg.b) * slope
        if not side.shared:
            of_limits = limit.stiffness * leg.load * slope
            leg.bend += of_limits * leg.load * slope
        basis[row + OF_Q, i], basis[row + OF_F, i] = leg.q * timed_slope, f_per_sinr * slope
        basis[row + OF_V, i], basis[row + OF_LIMITS, i] = leg.b * slope, of_limits
    of_q, of_f, of_v, of_limit = row + OF_Q, row + OF_F, row + OF_V, row + OF_LIMITS
    mixing[of_q, of_f] = mixing[of_f, of_q] = 1.0
    mixing[of_f, of_v] = mixing[of_v, of_f] = side.big_q / side.free
    mixing[of_v, of_limit] = mixing[of_limit, of_v] = 1.0 - side.shared
    stiff = of_limit if side.shared else of_v
    mixing[stiff, stiff] = stiffness_sum


@kernel
def stress_binding_uplinks(r: Frame, limits: Structs[Limit]) -> None:
    """Share out further barriers among the uplinks' power limits, by their duals.

    The weakest client's limit is curved in everyone's times. With one barrier among thousands, the
    point would lie so near it that every step along it had to be short.
    """
    first, total = r.power + r.count, 0.0
    for i in range(first, first + r.count):
        total += limits[i].dual
    for i in range(first, first + r.count):
        limits[i].extra = max(r.count - SMALL_ROUND, 0) * limits[i].dual / total


@kernel
def price_of(limit: Limit, weight: float) -> float:
    """A limit's multiplier: the barrier's at this weight, or its dual for a weight of zero."""
    return weight * (1 + limit.extra) / limit.kept if weight else limit.dual


@kernel
def descend(
    r: Frame,
    legs: Structs[Leg],
    sides: Structs[Side],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
    weight: float,
    out: Floats,
) -> None:
    """Minus the gradient of the merit or, for a weight of zero, of the Lagrangian."""
    turnaround_w = price_of(limits[r.turnaround], weight)
    out[r.latency] = turnaround_w - price_of(limits[r.deadline], weight) - r.latency_w
    for link in range(2):
        first, price_sum, windows_w = link * r.count, 0.0, 0.0
        for i in range(first, first + r.count):
            price_sum += price_of(limits[r.power + i], weight)
        for i in range(first, first + r.count):
            leg, window_w = legs[i], price_of(limits[i], weight)
            own = price_sum if sides[link].shared else price_of(limits[r.power + i], weight)
            per_sinr = price_sum * leg.b + own * leg.load
            out[i] = -leg.gradient - window_w - per_sinr * leg.sinr_slope
            windows_w += window_w
        out[r.window + link] = windows_w - turnaround_w
    for i in range(r.processors - r.top_rates):
        out[i] += price_of(limits[r.top_rates + i], weight)
    for k in range(r.count):
        cpu = cpus[k]
        saving_w = cpu.pull_w if weight else cpu.price_w
        out[r.latency] += saving_w
        out[cpu.down] -= saving_w
        out[cpu.up] -= saving_w


@kernel
def follow_step(
    r: Frame,
    step_s: Floats,
    legs: Structs[Leg],
    sides: Structs[Side],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
) -> None:
    """The first-order change of every slack along the step."""
    linear_slacks(r, step_s, cpus, limits)
    limits[r.turnaround].change = limits[r.turnaround].slack
    limits[r.deadline].change = -step_s[r.latency]
    for link in range(2):
        first, load, v = link * r.count, 0.0, 0.0
        for i in range(first, first + r.count):
            leg = legs[i]
            load += leg.load * leg.sinr_slope * step_s[i]
            v += leg.b * leg.sinr_slope * step_s[i]
        for i in range(first, first + r.count):
            leg = legs[i]
            drawn = load if sides[link].shared else leg.load * leg.sinr_slope * step_s[i]
            limits[i].change, limits[r.power + i].change = limits[i].slack, -v - drawn
    for i in range(r.processors - r.top_rates):
        limits[r.top_rates + i].change = step_s[i]
    processors.follow_step(r, cpus, limits)
