"""The Newton step of the fixed-rate designs, in time linear in K."""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels.dense import backward, cholesky, dot, forward, solve_general
from fl_mmimo.allocation.newton.kernels.fixed_terms import (
    SYNC,
    Curvature,
    add_along_compute_time,
    compute_time,
)
from fl_mmimo.model.jit import inlined, kernel
from fl_mmimo.model.problem import Floats

RANK = 8


@kernel
def factor_arrow(mode: int, curvature: Curvature, blocks: Floats, border: Floats) -> None:
    """Invert each client's block, and factor what that leaves for (D, U, L).

    The Schur complement is multiplied out, as the stiffness of an active constraint would
    otherwise be subtracted from itself.
    """
    count, stiffness = curvature.compute.size, curvature.stiffness
    turn = stiffness[5 * count]
    for i in range(3):
        for j in range(3):
            border[i, j] = 0.0
    for k in range(count):
        down, up = curvature.diagonal[k], curvature.diagonal[count + k]
        down_window, up_window = stiffness[k], stiffness[count + k]
        compute = 0.0 if mode == SYNC else curvature.compute[k]
        turn += curvature.compute[k] if mode == SYNC else 0.0
        p, q = down + down_window, up + up_window
        scale = 1 / (p * q + compute * (p + q))
        blocks[k, 0], blocks[k, 1], blocks[k, 2] = p * scale, q * scale, compute * scale
        border[0, 0] += down_window * (down * (q + compute) + compute * q) * scale
        border[1, 1] += up_window * (up * (p + compute) + compute * p) * scale
        border[1, 0] += down_window * up_window * compute * scale
        border[2, 0] -= down_window * compute * q * scale
        border[2, 1] -= up_window * compute * p * scale
        border[2, 2] += compute * p * q * scale
    for i in range(3):
        for j in range(i + 1):
            border[i, j] += -turn if i == 2 and j < 2 else turn
    border[2, 2] += stiffness[5 * count + 1]
    cholesky(border)


@kernel
def solve_arrow(
    mode: int, curvature: Curvature, blocks: Floats, border: Floats, vector: Floats
) -> None:
    """Solve in place with the Hessian less its low-rank part."""
    count, stiffness = curvature.compute.size, curvature.stiffness
    tail = vector[2 * count :]
    for k in range(count):
        down, up = vector[k], vector[count + k]
        traded = blocks[k, 2] * (down - up)
        vector[k], vector[count + k] = blocks[k, 1] * down + traded, blocks[k, 0] * up - traded
        tail[0] += stiffness[k] * vector[k]
        tail[1] += stiffness[count + k] * vector[count + k]
        if mode != SYNC:
            tail[2] += curvature.compute[k] * (blocks[k, 1] * down + blocks[k, 0] * up)
    forward(border, tail, np.int64(0))
    backward(border, tail)
    for k in range(count):
        down, up = stiffness[k] * tail[0], stiffness[count + k] * tail[1]
        both = 0.0 if mode == SYNC else curvature.compute[k] * tail[2]
        traded = blocks[k, 2] * (down - up)
        vector[k] += blocks[k, 1] * (down + both) + traded
        vector[count + k] += blocks[k, 0] * (up + both) - traded


@kernel
def solve_hessian(mode: int, curvature: Curvature, descent: Floats, step: Floats) -> None:
    """Solve Hessian @ step = descent, taking in the low-rank part by Woodbury's identity."""
    size, basis = step.size, curvature.basis
    blocks, border = np.zeros((curvature.compute.size, 3)), np.zeros((3, 3))
    factor_arrow(mode, curvature, blocks, border)
    solved, norm = np.zeros((RANK + 1, size)), np.zeros(RANK + 1)
    for j in range(RANK + 1):
        for i in range(size):
            solved[j, i] = basis[j, i] if j < RANK else descent[i]
        solve_arrow(mode, curvature, blocks, border, solved[j])
        # Vectors of unit length keep the pivoting below meaningful.
        square = dot(basis[j], solved[j], size) if j < RANK else 1.0
        norm[j] = math.sqrt(square) if square > 0 else 1.0
    system = np.zeros((RANK, RANK + 1))
    for m in range(RANK):
        system[m, m] += 1.0
        for j in range(RANK + 1):
            overlap = dot(basis[m], solved[j], size) / norm[j]
            for i in range(RANK):
                system[i, j] += norm[i] * curvature.mixing[i, m] * overlap
    solve_general(system)
    for i in range(size):
        step[i] = solved[RANK, i]
        for j in range(RANK):
            step[i] -= solved[j, i] * system[j, RANK] / norm[j]


@kernel
def subtract_product(mode: int, curvature: Curvature, step: Floats, out: Floats) -> None:
    """Subtract Hessian @ step from `out`."""
    count, stiffness, basis = curvature.compute.size, curvature.stiffness, curvature.basis
    last = 2 * count + 2
    turn = stiffness[5 * count] * (step[last] - step[last - 1] - step[last - 2])
    out[last] -= turn + stiffness[5 * count + 1] * step[last]
    for link in range(2):
        out[2 * count + link] += turn
        for i in range(link * count, (link + 1) * count):
            window = stiffness[i] * (step[2 * count + link] - step[i])
            out[i] += window - curvature.diagonal[i] * step[i]
            out[2 * count + link] -= window
    for k in range(count):
        push = curvature.compute[k] * compute_time(mode, step, count, k)
        add_along_compute_time(mode, count, k, -push, out)
    for j in range(RANK):
        overlap = dot(basis[j], step, step.size)
        for m in range(RANK):
            for i in range(step.size):
                out[i] -= basis[m, i] * curvature.mixing[m, j] * overlap


@inlined
def newton_step(
    mode: int, curvature: Curvature, descent: Floats, passes: int, step: Floats
) -> None:
    """Solve Hessian @ step = descent; each pass after the first refines the answer."""
    rest, correction = np.zeros(step.size), np.zeros(step.size)
    for done in range(passes):
        for i in range(step.size):
            rest[i] = descent[i]
        if done:
            subtract_product(mode, curvature, step, rest)
        solve_hessian(mode, curvature, rest, correction)
        for i in range(step.size):
            step[i] = correction[i] + (step[i] if done else 0.0)
