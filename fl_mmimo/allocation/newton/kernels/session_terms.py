"""The cost of the session-based design at fixed orders.

A link's clients have seats: the one in seat j is in sessions 0 to j, counted from the start on the
downlink and from the end on the uplink. Seats and sessions are numbered through both links. The
times are the sessions' lengths and the latency, and each length has a limit that keeps it positive.
"""

import math

from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics.problem import Floats


class Seat(Struct):
    """One client on one link."""

    nats: float
    pace: float  # one over a typical rate, which keeps the barrier's logarithms small
    end_s: float  # of its last session
    missing: float  # nats
    pliable: float  # its nats, each weighted by its rate's distance from the highest
    price: float  # of a nat
    price_move: float
    price_step: float
    time_price_w: float


class Session(Struct):
    """One session. It serves the columns from `first` on, and column j has seat `seats` + j."""

    link: int
    first: int
    seats: int
    served_w: float
    weight: float  # of its barrier, per second

    length_s: float
    kept_s: float
    step_s: float
    stiffness: float  # of the limit on its length, as the factored Hessian holds it

    free: float  # 1 - v
    drawn_w: float  # by the amplifiers
    logs: float  # of its barrier
    kept_logs: float
    # Its inverse Hessian is diag(compliance) less [left, right] @ mixing @ [left, right].T.
    left_left: float
    left_right: float
    right_right: float


class Share(Struct):
    """One client in one session. Rates are in nats; prices and slopes are per second."""

    b: float  # per unit of SINR: interference,
    load: float  # the share of the power limit, without interference,
    cost: float  # and the watts drawn for that

    rate: float
    sinr: float
    headroom: float  # slack of the power limit; the downlink's stands once per client
    below_top: float  # the share of the highest rate that is left; 1 if there is none
    kept_rate: float
    kept_headroom: float
    kept_below_top: float
    rate_dual: float
    top_dual: float
    headroom_dual: float

    residual: float  # the gradient less the price of data
    compliance: float
    left: float
    right: float
    move: float  # of the rate, in the last solution of the Newton system
    step: float
    headroom_change: float


@kernel
def linear_slacks(
    r: Frame, time_s: Floats, seats: Structs[Seat], cpus: Structs[Cpu], limits: Structs[Limit]
) -> None:
    """Fill in the slacks of the linear limits: the lengths, the turnaround and the spare times.

    Given a step in place of the times, it gives the slacks' changes.
    """
    end_s, latency_s = 0.0, time_s[r.latency]
    for s in range(r.latency):
        end_s = time_s[s] + (0.0 if s == r.count else end_s)
        seats[s].end_s, limits[s].slack = end_s, time_s[s]
    limits[r.turnaround].slack = latency_s - seats[r.count - 1].end_s - end_s
    for k in range(r.count):
        cpu = cpus[k]
        cpu.given_s = latency_s - seats[cpu.down].end_s - seats[cpu.up].end_s


@kernel
def evaluate_session(
    r: Frame, s: int, session: Session, shares: Structs[Share], seats: Structs[Seat]
) -> None:
    """Fill in what follows from one session's rates."""
    load = v = cost = 0.0
    for j in range(session.first, r.count):
        share = shares[s, j]
        sinr = share.sinr = math.expm1(share.rate)
        load, v, cost = load + share.load * sinr, v + share.b * sinr, cost + share.cost * sinr
    logs, product, per_top = 0.0, 1.0, 1 / r.top_rate
    for j in range(session.first, r.count):
        share = shares[s, j]
        share.headroom = 1 - v - (share.load * share.sinr if session.link else load)
        share.below_top = 1 - share.rate * per_top
        # One logarithm serves many factors.
        product *= share.headroom * share.below_top * share.rate * seats[session.seats + j].pace
        if not 1e-200 < product < 1e200:
            logs, product = logs + math.log(product), 1.0
    session.free, session.drawn_w = 1 - v, cost / (1 - v)
    session.logs = logs + math.log(product)


@kernel
def model_session(
    r: Frame, s: int, session: Session, shares: Structs[Share], seats: Structs[Seat]
) -> None:
    """Differentiate a session, and invert its Hessian, which is diagonal plus rank two.

    The power drawn isn't convex everywhere. Where it would make the Hessian nearly singular, its
    cross terms are damped.
    """
    weight, per_free, uplink = session.weight, 1 / session.free, session.link
    dual_sum = central_sum = stiffness_sum = 0.0
    per_top = 1 / r.top_rate
    for j in range(session.first, r.count):
        share = shares[s, j]
        per_headroom = 1 / share.headroom
        dual_sum, central_sum = dual_sum + share.headroom_dual, central_sum + weight * per_headroom
        stiffness_sum += share.headroom_dual * per_headroom

    # The rank-two part is made of the slopes of the limits (l), of v (v) and of the power (p).
    ll = lv = vv = lp = pv = pp = 0.0
    for j in range(session.first, r.count):
        share = shares[s, j]
        v_slope, own_slope = share.b * (1 + share.sinr), share.load * (1 + share.sinr)
        power_slope = (share.cost * (1 + share.sinr) + session.drawn_w * v_slope) * per_free
        per_rate, per_headroom = 1 / share.rate, 1 / share.headroom
        central = weight * per_headroom if uplink else central_sum
        dual = share.headroom_dual if uplink else dual_sum
        slope = power_slope + central * own_slope + central_sum * v_slope - weight * per_rate
        diagonal = power_slope + dual * own_slope + dual_sum * v_slope + share.rate_dual * per_rate
        if per_top:
            per_gap = per_top / share.below_top
            slope = slope + weight * per_gap
            diagonal = diagonal + share.top_dual * per_top * per_gap
        share.residual = slope - seats[session.seats + j].price
        limit_slope = dual * per_headroom * own_slope if uplink else own_slope + v_slope
        compliance = 1 / (diagonal + limit_slope * own_slope if uplink else diagonal)
        cross = power_slope * per_free
        share.compliance, share.left, share.right = compliance, limit_slope, v_slope
        share.move = cross
        ll, lv = ll + compliance * limit_slope**2, lv + compliance * limit_slope * v_slope
        vv, pv = vv + compliance * v_slope**2, pv + compliance * cross * v_slope
        lp, pp = lp + compliance * limit_slope * cross, pp + compliance * cross**2

    last = shares[s, r.count - 1]
    full_w = last.cost / last.load  # what the downlink draws at its limit, without interference
    damping = 0.0
    c00 = c01 = c11 = g00 = g01 = determinant = convex_determinant = 0.0
    for attempt in range(12):
        if uplink:
            c00, c01, c11 = 0.0, 1.0, stiffness_sum
            g00, g01 = ll + damping * (2 * lp + damping * pp), lv + damping * pv
        else:
            cross = damping * per_free * per_free
            c00, c01, c11 = stiffness_sum, cross * full_w, 2 * cross * (session.drawn_w - full_w)
            g00, g01 = ll, lv
        trace = c00 * g00 + 2 * c01 * g01 + c11 * vv
        determinant = 1 + trace + (c00 * c11 - c01**2) * max(g00 * vv - g01**2, 0.0)
        if attempt == 0:
            convex_determinant = determinant
        elif determinant >= 0.1 * convex_determinant or attempt == 11:
            break
        damping = 1.0 if attempt == 0 else (0.7 * damping if attempt < 10 else 0.0)

    mixed = c00 * c11 - c01**2
    session.left_left = (c00 + mixed * vv) / determinant
    session.left_right = (c01 - mixed * g01) / determinant
    session.right_right = (c11 + mixed * g00) / determinant
    for j in range(session.first, r.count):
        share = shares[s, j]
        share.left = (share.left + uplink * damping * share.move) * share.compliance
        share.right *= share.compliance


@kernel
def apply_inverse(r: Frame, s: int, session: Session, shares: Structs[Share]) -> None:
    """Multiply a session's moves by its inverse Hessian."""
    left = right = 0.0
    for j in range(session.first, r.count):
        share = shares[s, j]
        left, right = left + share.left * share.move, right + share.right * share.move
    of_left = session.left_left * left + session.left_right * right
    of_right = session.left_right * left + session.right_right * right
    for j in range(session.first, r.count):
        share = shares[s, j]
        share.move = share.compliance * share.move - share.left * of_left - share.right * of_right
