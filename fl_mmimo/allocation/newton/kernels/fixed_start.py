"""A strictly feasible start for the fixed-rate designs, from the shortest synchronous round."""

import math

from fl_mmimo.allocation.newton.kernels.fixed_terms import Leg, Side
from fl_mmimo.allocation.newton.kernels.solver_inputs import Client, Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats

REFINEMENTS = 14


@kernel
def common_time(r: Frame, link: int, side: Side, legs: Structs[Leg]) -> float:
    """A time that suffices for every client, within 0.03% of the shortest one.

    Trials grow sixteenfold until one suffices, and are then bisected in their logarithm.
    """
    first = link * r.count
    time_s, factor, refined = math.inf, 16.0, 0
    trial_s = legs[first].nats / 256  # no channel gives 256 nats
    while refined <= REFINEMENTS and trial_s < math.inf:
        load = v = largest = 0.0
        for i in range(first, first + r.count):
            leg = legs[i]
            sinr = math.expm1(leg.nats / trial_s)
            sinr = sinr / (1 - leg.own_b * sinr) if leg.own_b * sinr < 1 else math.inf
            load, largest = load + leg.load * sinr, max(largest, leg.load * sinr)
            v += leg.b * sinr
        if v + (load if side.shared else largest) < 1:
            time_s = trial_s
        if time_s < math.inf:
            factor, refined = math.sqrt(factor), refined + 1
        trial_s = time_s / factor if refined else trial_s * factor
    for i in range(first, first + r.count):
        time_s = max(time_s, legs[i].least_s)
    return time_s


@kernel
def start(
    r: Frame, clients: Structs[Client], legs: Structs[Leg], sides: Structs[Side], time_s: Floats
) -> float:
    """Fill in the times, and return the latency that they stay below.

    That is the deadline if a synchronous round fits into it with room to spare. Otherwise it is
    a longer time that doesn't depend on the deadline.
    """
    shortest_s = 0.0
    for k in range(r.count):
        shortest_s = max(shortest_s, clients[k].fastest_s)
    for link in range(2):
        time_s[r.window + link] = common_time(r, link, sides[link], legs)
        shortest_s += time_s[r.window + link]
    cap_s = r.cap_s if r.cap_s > 1.0001 * shortest_s else 2 * shortest_s
    spare_s = cap_s - shortest_s
    for i in range(r.window):
        time_s[i] = time_s[r.window + (i >= r.count)] + 0.25 * spare_s
    time_s[r.window] += 0.3 * spare_s
    time_s[r.window + 1] += 0.3 * spare_s
    time_s[r.latency] = cap_s - 0.03 * spare_s
    return cap_s
