"""Predict from one solution's dual prices which changes of the clients' order would pay."""

import math

from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.dense import dot, forward
from fl_mmimo.allocation.newton.kernels.session_terms import Seat, Session, Share
from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats

LIKELY, HOPEFUL = range(2)


@kernel
def session_worth(
    r: Frame,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
    worth: Floats,
) -> tuple[float, float]:
    """What a second in each session is worth to each client, as [session, column].

    That is the value of the data it could move, less the price of the power, less the price of
    its time. Clients that have left the session are valued too.

    Returns the limits on power and frequency at their prices, and the largest v.
    """
    limits_j, crowding, top_sinr = 0.0, 0.0, math.expm1(r.top_rate)
    for k in range(r.count):
        cpu = cpus[k]
        seats[cpu.down].time_price_w = seats[cpu.up].time_price_w = cpu.price_w + cpu.served_w
        limits_j += limits[cpu.top].dual * cpu.fastest_s
    for s in range(r.latency):
        session, dual_sum = sessions[s], 0.0
        for j in range(session.first, r.count):
            dual_sum += shares[s, j].headroom_dual
        limits_j, crowding = limits_j + dual_sum * session.kept_s, max(crowding, 1 - session.free)
        for j in range(r.count):
            share, seat = shares[s, j], seats[session.seats + j]
            per_sinr = (share.cost + session.drawn_w * share.b) / session.free
            per_sinr += dual_sum * (share.b + (0.0 if session.link else share.load))
            sinr = min(max(seat.price / per_sinr - 1, 0.0), session.free / share.load, top_sinr)
            worth[s, j] = seat.price * math.log1p(sinr) - per_sinr * sinr - seat.time_price_w
    return limits_j, crowding


@kernel
def swap_outlook(
    r: Frame,
    sessions: Structs[Session],
    limits: Structs[Limit],
    hessian: Floats,
    worth: Floats,
    column: Floats,
    outlook: Floats,
) -> None:
    """What swapping each seat's client with the next would save, as [estimate, seat].

    Only the session between their exits changes. Closing it costs H t^2 / 2, where H is the
    curvature along its length t once all else has adapted. It then opens again, with the other
    client, as far as that pays. The hopeful estimate takes a third of H.
    """
    for s in range(1, r.latency):
        if s != r.count:
            for i in range(column.size):
                column[i] = i == s
            forward(hessian, column, s)
            opening, j = limits[s], s % r.count
            stiffness = 1 / dot(column, column, column.size)
            curvature = max(stiffness - sessions[s].stiffness, 1e-12 * stiffness)
            pull_w = worth[s, j - 1] - worth[s, j] - opening.dual
            for estimate in range(2):
                bend = curvature / (3 if estimate == HOPEFUL else 1)
                reopened_s = max(pull_w / bend - opening.kept, 0.0)
                outlook[estimate, s - 1] = bend / 2 * (reopened_s**2 - opening.kept**2)
