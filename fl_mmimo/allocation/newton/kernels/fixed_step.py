"""The Newton step of the fixed-rate designs, in time linear in K.

The Hessian has a 2 by 2 block for each client, a border for the two windows and the latency, and a
part of rank eight.
"""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.dense import backward, cholesky, dot, forward, solve_general
from fl_mmimo.allocation.newton.kernels.fixed_terms import PER_LINK, SYNC, Leg
from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics.problem import Floats

RANK = 2 * PER_LINK
DOWN, UP, LATENCY, BORDER = range(4)


class Block(Struct):
    """One client's 2 by 2 block of the Hessian, inverted, and its entries in the border."""

    down_window: float
    up_window: float
    compute: float
    down: float  # the inverse is diag(down, up) + trade [[1, -1], [-1, 1]]
    up: float
    trade: float


@kernel
def factor_arrow(
    r: Frame,
    legs: Structs[Leg],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
    blocks: Structs[Block],
    border: Floats,
) -> None:
    """Invert each client's block, and factor what that leaves for the border.

    The Schur complement is multiplied out, as the stiffness of an active constraint would
    otherwise be subtracted from itself.
    """
    turnaround = limits[r.turnaround].stiffness
    dd = uu = ud = ld = lu = ll = 0.0
    for k in range(r.count):
        block, down, up = blocks[k], legs[k].bend, legs[r.count + k].bend
        down_window = block.down_window = limits[k].stiffness
        up_window = block.up_window = limits[r.count + k].stiffness
        compute = block.compute = 0.0 if r.mode == SYNC else cpus[k].bend
        turnaround += cpus[k].bend - compute
        p, q = down + down_window, up + up_window
        scale = 1 / (p * q + compute * (p + q))
        block.down, block.up, block.trade = q * scale, p * scale, compute * scale
        dd += down_window * (down * (q + compute) + compute * q) * scale
        uu += up_window * (up * (p + compute) + compute * p) * scale
        ud += down_window * up_window * block.trade
        ld -= down_window * compute * block.down
        lu -= up_window * compute * block.up
        ll += compute * p * block.down
    border[DOWN, DOWN] = dd + turnaround
    border[UP, UP] = uu + turnaround
    border[UP, DOWN] = ud + turnaround
    border[LATENCY, DOWN], border[LATENCY, UP] = ld - turnaround, lu - turnaround
    border[LATENCY, LATENCY] = ll + turnaround + limits[r.deadline].stiffness
    cholesky(border)


@kernel
def solve_arrow(r: Frame, blocks: Structs[Block], border: Floats, vector: Floats) -> None:
    """Solve in place with the Hessian less its low-rank part."""
    count, tail = r.count, vector[r.window :]
    for k in range(count):
        block, down, up = blocks[k], vector[k], vector[count + k]
        traded = block.trade * (down - up)
        down, up = block.down * down, block.up * up
        vector[k], vector[count + k] = down + traded, up - traded
        tail[DOWN] += block.down_window * (down + traded)
        tail[UP] += block.up_window * (up - traded)
        tail[LATENCY] += block.compute * (down + up)
    forward(border, tail, np.int64(0))
    backward(border, tail)
    for k in range(count):
        block = blocks[k]
        down, up = block.down_window * tail[DOWN], block.up_window * tail[UP]
        both, traded = block.compute * tail[LATENCY], block.trade * (down - up)
        vector[k] += block.down * (down + both) + traded
        vector[count + k] += block.up * (up + both) - traded


@kernel
def add_low_rank(basis: Floats, mixing: Floats, solved: Floats, system: Floats) -> None:
    """Add the Hessian's low-rank part to a solution, by Woodbury's identity.

    Each row of `solved` has been solved without that part. Its first rows come from those of the
    basis, and its last from the right side. That last one becomes the solution for the whole
    Hessian.
    """
    size, norm = basis.shape[1], system[RANK]
    for j in range(RANK + 1):
        # Vectors of unit length keep the pivoting below meaningful.
        square = dot(basis[j], solved[j], size) if j < RANK else 1.0
        norm[j] = math.sqrt(square) if square > 0 else 1.0
        for i in range(RANK):
            system[i, j] = i == j
    for m in range(RANK):
        for j in range(RANK + 1):
            overlap = dot(basis[m], solved[j], size) / norm[j]
            for i in range(RANK):
                system[i, j] += norm[i] * mixing[i, m] * overlap
    solve_general(system, np.int64(RANK))
    for j in range(RANK):
        share = system[j, RANK] / norm[j]
        for i in range(size):
            solved[RANK, i] -= solved[j, i] * share


@kernel
def subtract_product(
    r: Frame,
    legs: Structs[Leg],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
    basis: Floats,
    mixing: Floats,
    step: Floats,
    out: Floats,
) -> None:
    """Subtract Hessian @ step from `out`."""
    turnaround = limits[r.turnaround].stiffness * (
        step[r.latency] - step[r.window] - step[r.window + 1]
    )
    out[r.latency] -= turnaround + limits[r.deadline].stiffness * step[r.latency]
    out[r.window] += turnaround
    out[r.window + 1] += turnaround
    for i in range(r.window):
        own = r.window + (i >= r.count)
        window = limits[i].stiffness * (step[own] - step[i])
        out[i] += window - legs[i].bend * step[i]
        out[own] -= window
    for k in range(r.count):
        cpu = cpus[k]
        push = cpu.bend * (step[r.latency] - step[cpu.down] - step[cpu.up])
        out[r.latency] -= push
        out[cpu.down] += push
        out[cpu.up] += push
    for j in range(RANK):
        overlap = dot(basis[j], step, step.size)
        for m in range(RANK):
            for i in range(step.size):
                out[i] -= basis[m, i] * mixing[m, j] * overlap
