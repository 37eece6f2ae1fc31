"""The Newton step of the session-based design.

Each session's rates are eliminated first, then each link's prices of data. That leaves a dense
system in the 2K session lengths and the latency.
"""

import numpy as np

from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.dense import backward, cholesky, dot, forward
from fl_mmimo.allocation.newton.kernels.session_terms import Seat, Session, Share, apply_inverse
from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel, vectorised
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats


@kernel
def model_times(
    r: Frame,
    cpus: Structs[Cpu],
    limits: Structs[Limit],
    weight: float,
    slope: Floats,
    hessian: Floats,
) -> None:
    """Gradient and Hessian, in the times, of computing and of the linear constraints."""
    count, last = r.count, r.latency
    for i in range(last + 1):
        slope[i] = 0.0
        for j in range(i + 1):
            hessian[i, j] = 0.0
    # First in the instants at which sessions end, where each client touches three entries.
    for k in range(count + 1):
        down, up = count - 1, last - 1  # the turnaround acts as a client last on both links
        pull, bend = weight / limits[r.turnaround].kept, limits[r.turnaround].stiffness
        if k < count:
            cpu = cpus[k]
            down, up, pull, bend = cpu.down, cpu.up, cpu.pull_w, cpu.bend
        for end in (down, up):
            slope[end] += pull
            hessian[last, end] -= bend
        hessian[up, down] += bend
        hessian[last, last] += bend
        slope[last] -= pull
    # A session's length moves its own end and every later one.
    for i in range(count - 2, -1, -1):
        for j in range(count):
            hessian[count + i, j] += hessian[count + i + 1, j]
    for i in range(count - 2, -1, -1):
        for j in range(count):
            hessian[count + j, i] += hessian[count + j, i + 1]
        for end in (i, count + i):
            slope[end] += slope[end + 1]
            hessian[last, end] += hessian[last, end + 1]
    for i in range(last):
        for j in range(0 if i < count else count, i + 1):
            hessian[i, j] = -hessian[last, i]
        hessian[i, i] += limits[i].stiffness
        slope[i] -= weight / limits[i].kept
    hessian[last, last] += limits[r.deadline].stiffness
    slope[last] += r.latency_w + weight / limits[r.deadline].kept


@vectorised
def eliminate_link(
    r: Frame,
    link: int,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
    answer: Floats,
    coupling: Floats,
    slope: Floats,
    hessian: Floats,
) -> None:
    """Add what one link contributes to the gradient and the Hessian in its session lengths.

    `answer` becomes the Cholesky factor of how the delivered data answers its prices, and each
    row of `coupling` a session's rates, solved with that factor.
    """
    count, first = r.count, link * r.count
    for j in range(count):
        for k in range(j + 1):
            answer[j, k] = 0.0
    for s in range(first, first + count):
        session = sessions[s]
        slope[s] += session.drawn_w + session.served_w - session.weight * session.logs
        # The last two rows of `coupling` are spare. In them, the inner loop reads in sequence.
        lefts, rights = coupling[r.latency], coupling[r.latency + 1]
        for j in range(session.first, count):
            share = shares[s, j]
            slope[s] -= seats[first + j].price * share.rate
            coupling[s, j], lefts[j], rights[j] = share.rate, share.left, share.right
            left, right = session.length_s * share.left, session.length_s * share.right
            of_left = session.left_left * left + session.left_right * right
            of_right = session.left_right * left + session.right_right * right
            answer[j, j] += session.length_s * share.compliance
            for k in range(np.uint64(session.first), np.uint64(j + 1)):
                answer[j, k] -= of_left * lefts[k] + of_right * rights[k]
    cholesky(answer)
    for s in range(first, first + count):
        forward(answer, coupling[s], s - first)
        for other in range(first, s + 1):
            overlap = 0.0
            for j in range(np.uint64(s - first), np.uint64(count)):
                overlap += coupling[s, j] * coupling[other, j]
            hessian[s, other] += overlap


@kernel
def solve_step(
    r: Frame,
    descend: float,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
    answers: Floats,
    coupling: Floats,
    slope: Floats,
    hessian: Floats,
    move_s: Floats,
) -> float:
    """Solve the Newton system for the moves of all lengths and rates.

    With `descend` at 1 they lower the merit, and at 0 they deliver the missing nats. Returns the
    decrease of the merit that the slopes predict.
    """
    count = r.count
    move_s[r.latency] = -descend * slope[r.latency]
    for link in range(2):
        first, price = link * count, coupling[r.latency + link]
        for j in range(count):
            price[j] = 0.0 if descend else seats[first + j].missing
        for s in range(first, first + count if descend else first):
            for j in range(s - first, count):
                shares[s, j].move = shares[s, j].residual
            apply_inverse(r, s, sessions[s], shares)
            for j in range(s - first, count):
                price[j] += sessions[s].kept_s * shares[s, j].move
        forward(answers[link], price, np.int64(0))
        for s in range(first, first + count):
            move_s[s] = dot(coupling[s], price, count) - descend * slope[s]
    forward(hessian, move_s, np.int64(0))
    backward(hessian, move_s)

    gain = -dot(slope, move_s, move_s.size)
    for link in range(2):
        first, price = link * count, coupling[r.latency + link]
        for s in range(first, first + count):
            for j in range(s - first, count):
                price[j] -= coupling[s, j] * move_s[s]
        backward(answers[link], price)
        for s in range(first, first + count):
            seats[s].price_move = price[s - first]
            for j in range(s - first, count):
                shares[s, j].move = price[j] - descend * shares[s, j].residual
            apply_inverse(r, s, sessions[s], shares)
            for j in range(s - first, count):
                gain -= sessions[s].kept_s * shares[s, j].residual * shares[s, j].move
    return gain
