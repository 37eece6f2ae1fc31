"""The cost of the session-based design at fixed orders, and the model of one session.

A link's clients are numbered by position: the one at position j is in sessions 0 to j, counted
from the start on the downlink and from the end on the uplink. Rates are in nats, as
[link, session, position]. The times are the 2K session lengths and then the latency. Their
slacks are, in this order: the 2K lengths, K for the top frequencies, one for the turn from
downlink to uplink and one for the deadline.
"""

import math
from typing import NamedTuple

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.model.jit import inlined, kernel
from fl_mmimo.model.problem import Floats, Ints


class Round(NamedTuple):
    """A round with both orders fixed."""

    clients: Floats
    cell: Floats
    position: Ints  # [link, client]
    unit_w: Floats  # [link, position], as are the next three
    error: Floats
    nats: Floats
    pace: Floats  # one over a typical rate, which keeps the barrier's logarithms small


class Point(NamedTuple):
    """The variables, and what `evaluate` derives from them."""

    rate: Floats
    time_s: Floats
    sinr: Floats
    headroom: Floats  # slack of the power limit; the downlink's stands once per client
    sums: Floats  # [link, session]: total power, v, and the sum of the barrier's logarithms
    time_slack: Floats


class Duals(NamedTuple):
    """Prices of the constraints. Those of rates and headroom are per second of the session."""

    rate: Floats
    headroom: Floats
    time: Floats
    data: Floats  # [link, position], per nat


class Models(NamedTuple):
    """Each session's quadratic model in its rates, per second of its length.

    The inverse Hessian is diag(compliance) less [left, right] @ mixing @ [left, right].T.
    """

    residual: Floats  # the gradient less the price of data
    compliance: Floats
    left: Floats
    right: Floats
    mixing: Floats  # [link, session]: the entries 00, 01 and 11


@kernel
def time_slacks(r: Round, time_s: Floats, offset: float, slack: Floats) -> None:
    """The slacks at `time_s` for an offset of 1, or their change along a step for 0."""
    count = r.nats.shape[1]
    latency_s = time_s[2 * count]
    for link in range(2):
        end_s = 0.0
        for i in range(link * count, (link + 1) * count):
            end_s += time_s[i]
            slack[i] = end_s
    for k in range(count):
        served_s = slack[r.position[0, k]] + slack[count + r.position[1, k]]
        slack[2 * count + k] = latency_s - served_s - offset * r.clients[at.FASTEST_S, k]
    slack[3 * count] = latency_s - slack[count - 1] - slack[2 * count - 1]
    slack[3 * count + 1] = offset * r.cell[at.CAP_S] - latency_s
    for i in range(2 * count):
        slack[i] = time_s[i]


@kernel
def evaluate_session(r: Round, point: Point, link: int, session: int) -> None:
    """Fill in one session's SINRs, headroom and sums."""
    count = r.nats.shape[1]
    array_gain = r.cell[at.ANTENNAS] - (count - session)
    u = v = 0.0
    for j in range(session, count):
        sinr = math.expm1(point.rate[link, session, j])
        point.sinr[link, session, j] = sinr
        u += r.unit_w[link, j] * sinr / array_gain
        v += r.unit_w[link, j] * sinr / array_gain * r.error[link, j]
    logs, product = 0.0, 1.0
    for j in range(session, count):
        drawn = u if link == 0 else r.unit_w[link, j] * point.sinr[link, session, j] / array_gain
        headroom = 1 - v - drawn / r.cell[at.LIMIT_W + link]
        point.headroom[link, session, j] = headroom
        # One logarithm serves many factors.
        product *= headroom * point.rate[link, session, j] * r.pace[link, j]
        if not 1e-200 < product < 1e200:
            logs, product = logs + math.log(product), 1.0
    point.sums[link, session, 0], point.sums[link, session, 1] = u / (1 - v), v
    point.sums[link, session, 2] = logs + math.log(product)


@kernel
def objective_of(r: Round, point: Point) -> float:
    """The objective, once every session and the time slacks have been evaluated."""
    count, cell = r.nats.shape[1], r.cell
    total = cell[at.LATENCY_W] * point.time_s[2 * count]
    for link in range(2):
        for i in range(count):
            power_w = cell[at.LINK_WEIGHT + link] * point.sums[link, i, 0]
            total += point.time_s[link * count + i] * (power_w + cell[at.SERVED_W] * (count - i))
    for k in range(count):
        compute_s = point.time_slack[2 * count + k] + r.clients[at.FASTEST_S, k]
        total += cell[at.COMPUTE_WEIGHT] * r.clients[at.WORK_JS2, k] / compute_s**2
    return float(total)


@kernel
def model_session(
    r: Round, point: Point, duals: Duals, weight: float, link: int, i: int, models: Models
) -> None:
    """Differentiate session `i`, and invert its Hessian, which is diagonal plus rank two.

    The total power isn't convex everywhere. Where it would make the Hessian nearly singular,
    its cross terms are damped.
    """
    count = r.nats.shape[1]
    per_gain = 1 / (r.cell[at.ANTENNAS] - (count - i))
    per_limit, power_w = 1 / r.cell[at.LIMIT_W + link], point.sums[link, i, 0]
    free = 1 - point.sums[link, i, 1]
    energy = r.cell[at.LINK_WEIGHT + link] / free
    dual_sum = central_sum = stiffness_sum = 0.0
    for j in range(i, count):
        dual_sum += duals.headroom[link, i, j]
        central_sum += weight / point.headroom[link, i, j]
        stiffness_sum += duals.headroom[link, i, j] / point.headroom[link, i, j]

    # The rank-two part is made of the slopes of the limits (l), of v (v) and of the power (p).
    ll = lv = vv = lp = pv = pp = 0.0
    for j in range(i, count):
        u_slope = r.unit_w[link, j] * per_gain * (1 + point.sinr[link, i, j])
        v_slope, own_slope = u_slope * r.error[link, j], u_slope * per_limit
        power_slope = energy * (u_slope + power_w * v_slope)
        rate, headroom = point.rate[link, i, j], point.headroom[link, i, j]
        central = central_sum if link == 0 else weight / headroom
        dual = dual_sum if link == 0 else duals.headroom[link, i, j]
        slope = power_slope + central * own_slope + central_sum * v_slope - weight / rate
        models.residual[link, i, j] = slope - duals.data[link, j]
        diagonal = (
            power_slope + dual * own_slope + dual_sum * v_slope + duals.rate[link, i, j] / rate
        )
        limit_slope = own_slope + v_slope if link == 0 else dual / headroom * own_slope
        compliance = 1 / (diagonal if link == 0 else diagonal + limit_slope * own_slope)
        models.compliance[link, i, j] = compliance
        models.left[link, i, j], models.right[link, i, j] = limit_slope, v_slope
        cross = power_slope / free
        ll, lv = ll + compliance * limit_slope**2, lv + compliance * limit_slope * v_slope
        vv, pv = vv + compliance * v_slope**2, pv + compliance * cross * v_slope
        lp, pp = lp + compliance * limit_slope * cross, pp + compliance * cross**2

    damping = 0.0
    c00 = c01 = c11 = g00 = g01 = determinant = convex_determinant = 0.0
    for attempt in range(12):
        if link == 0:
            cross = damping * energy / free
            c00, c01, c11 = stiffness_sum, cross / per_limit, 2 * cross * (power_w - 1 / per_limit)
            g00, g01 = ll, lv
        else:
            c00, c01, c11 = 0.0, 1.0, stiffness_sum
            g00, g01 = ll + damping * (2 * lp + damping * pp), lv + damping * pv
        trace = c00 * g00 + 2 * c01 * g01 + c11 * vv
        determinant = 1 + trace + (c00 * c11 - c01**2) * max(g00 * vv - g01**2, 0.0)
        if attempt == 0:
            convex_determinant = determinant
        elif determinant >= 0.1 * convex_determinant or attempt == 11:
            break
        damping = 1.0 if attempt == 0 else (0.7 * damping if attempt < 10 else 0.0)

    mixed = c00 * c11 - c01**2
    models.mixing[link, i, 0] = (c00 + mixed * vv) / determinant
    models.mixing[link, i, 1] = (c01 - mixed * g01) / determinant
    models.mixing[link, i, 2] = (c11 + mixed * g00) / determinant
    for j in range(i, count):
        if link == 1:
            per_v = energy * (1 / r.error[link, j] + power_w) / free
            models.left[link, i, j] += damping * per_v * models.right[link, i, j]
        models.left[link, i, j] *= models.compliance[link, i, j]
        models.right[link, i, j] *= models.compliance[link, i, j]


@inlined
def apply_inverse(models: Models, link: int, i: int, vector: Floats, out: Floats) -> None:
    """Multiply by the inverse Hessian of session `i`."""
    count = out.size
    left = right = 0.0
    for j in range(i, count):
        left += models.left[link, i, j] * vector[j]
        right += models.right[link, i, j] * vector[j]
    of_left = models.mixing[link, i, 0] * left + models.mixing[link, i, 1] * right
    of_right = models.mixing[link, i, 1] * left + models.mixing[link, i, 2] * right
    for j in range(i, count):
        out[j] = models.compliance[link, i, j] * vector[j]
        out[j] -= models.left[link, i, j] * of_left + models.right[link, i, j] * of_right
