"""A strictly feasible start for the fixed-rate designs, from the shortest synchronous round."""

import math

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.fixed_terms import ALONE, Round
from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats


@kernel
def within_limits(r: Round, link: int, time_s: float) -> bool:
    """Whether the link can serve every client in this time."""
    u = v = largest = 0.0
    for k in range(r.a.size):
        sinr = math.expm1(r.clients[at.DOWN_NATS + link, k] / time_s)
        if not r.own_b[k] * sinr < 1:
            return False
        sinr /= 1 - r.own_b[k] * sinr
        u, v, largest = u + r.a[k] * sinr, v + r.b[k] * sinr, max(largest, r.a[k] * sinr)
    drawn = u if link == 0 and r.mode != ALONE else largest
    return bool(v + drawn / r.cell[at.LIMIT_W + link] < 1)


@kernel
def common_time(r: Round, link: int) -> float:
    """A time that suffices for every client, within 0.03% of the shortest one."""
    time_s = r.clients[at.DOWN_NATS + link, 0] / 256  # no channel gives 256 nats
    while not within_limits(r, link, time_s) and time_s < math.inf:
        time_s *= 16
    factor = 16.0
    for _ in range(14):
        factor = math.sqrt(factor)
        if within_limits(r, link, time_s / factor):
            time_s /= factor
    return float(time_s)


@kernel
def start(r: Round, point: Floats) -> float:
    """Fill `point`, and return the latency that it stays below.

    That is the deadline if a synchronous round fits into it with room to spare. Otherwise it is
    a longer time that doesn't depend on the deadline.
    """
    count, compute_s = r.a.size, 0.0
    for k in range(count):
        compute_s = max(compute_s, r.clients[at.FASTEST_S, k])
    for link in range(2):
        point[2 * count + link] = common_time(r, link)
    shortest_s = point[2 * count] + point[2 * count + 1] + compute_s
    cap_s = r.cell[at.CAP_S] if r.cell[at.CAP_S] > 1.0001 * shortest_s else 2 * shortest_s
    spare_s = cap_s - shortest_s
    for link in range(2):
        for k in range(count):
            point[link * count + k] = point[2 * count + link] + 0.25 * spare_s
        point[2 * count + link] += 0.3 * spare_s
    point[2 * count + 2] = cap_s - 0.03 * spare_s
    return float(cap_s)
