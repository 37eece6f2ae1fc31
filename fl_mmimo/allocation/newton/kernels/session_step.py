"""The Newton step of the session-based design.

Each session's rates are eliminated first, then each link's prices of data. That leaves a dense
system in the 2K session lengths and the latency.
"""

from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.dense import backward, cholesky, dot, forward
from fl_mmimo.allocation.newton.kernels.session_terms import (
    Duals,
    Models,
    Point,
    Round,
    apply_inverse,
)
from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats


class Factors(NamedTuple):
    """The factored Newton system."""

    data: Floats  # [link]: Cholesky factor of how the delivered data answers its prices
    coupling: Floats  # [link, session]: that session's rates, solved with the factor above
    time: Floats  # Cholesky factor of the reduced Hessian
    time_slope: Floats  # gradient in the times, less the value of the data that they carry
    opening: Floats  # the barrier's part of that Hessian's diagonal, for each session


class Step(NamedTuple):
    """A direction in the variables, and the change of the prices of data."""

    rate: Floats
    time_s: Floats
    data: Floats


@kernel
def model_times(r: Round, point: Point, duals: Duals, weight: float, factors: Factors) -> None:
    """Gradient and Hessian, in the times, of computing and of the linear constraints."""
    count = r.nats.shape[1]
    hessian, slope, slack, last = factors.time, factors.time_slope, point.time_slack, 2 * count
    for i in range(last + 1):
        slope[i] = 0.0
        for j in range(last + 1):
            hessian[i, j] = 0.0
    # First in the instants at which sessions end, where each client touches three entries.
    for k in range(count + 1):
        pull, bend = weight / slack[last + k], duals.time[last + k] / slack[last + k]
        down, up = count - 1, last - 1  # the turn acts like a client that is last on both links
        if k < count:
            down, up = r.position[0, k], count + r.position[1, k]
            compute_s = slack[last + k] + r.clients[at.FASTEST_S, k]
            saving_w = 2 * r.cell[at.COMPUTE_WEIGHT] * r.clients[at.WORK_JS2, k] / compute_s**3
            pull, bend = pull + saving_w, bend + 3 * saving_w / compute_s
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
        factors.opening[i] = duals.time[i] / slack[i]
        hessian[i, i] += factors.opening[i]
        slope[i] -= weight / slack[i]
    hessian[last, last] += duals.time[3 * count + 1] / slack[3 * count + 1]
    slope[last] += r.cell[at.LATENCY_W] + weight / slack[3 * count + 1]


@kernel
def eliminate_link(
    r: Round, point: Point, duals: Duals, weight: float, link: int, models: Models, factors: Factors
) -> None:
    """Add what one link contributes to the gradient and the Hessian in its session lengths."""
    count = r.nats.shape[1]
    answer, first = factors.data[link], link * count
    for j in range(count):
        for k in range(j + 1):
            answer[j, k] = 0.0
    for i in range(count):
        length_s = point.time_s[first + i]
        cost_w = r.cell[at.LINK_WEIGHT + link] * point.sums[link, i, 0]
        cost_w += r.cell[at.SERVED_W] * (count - i) - weight * point.sums[link, i, 2]
        for j in range(i, count):
            cost_w -= duals.data[link, j] * point.rate[link, i, j]
            left, right = length_s * models.left[link, i, j], length_s * models.right[link, i, j]
            of_left = models.mixing[link, i, 0] * left + models.mixing[link, i, 1] * right
            of_right = models.mixing[link, i, 1] * left + models.mixing[link, i, 2] * right
            answer[j, j] += length_s * models.compliance[link, i, j]
            for k in range(np.uint64(i), np.uint64(j + 1)):
                answer[j, k] -= (
                    of_left * models.left[link, i, k] + of_right * models.right[link, i, k]
                )
        factors.time_slope[first + i] += cost_w
    cholesky(answer)
    coupling = factors.coupling[link]
    for i in range(count):
        for j in range(i, count):
            coupling[i, j] = point.rate[link, i, j]
        forward(answer, coupling[i], i)
        for other in range(i + 1):
            overlap = 0.0
            for j in range(np.uint64(i), np.uint64(count)):
                overlap += coupling[i, j] * coupling[other, j]
            factors.time[first + i, first + other] += overlap


@kernel
def solve_step(
    point: Point, models: Models, factors: Factors, descend: float, missing: Floats, step: Step
) -> float:
    """The step that delivers `missing` more nats and, if `descend` is 1, lowers the merit.

    Returns the decrease of the merit that the slopes predict.
    """
    count = missing.shape[1]
    force, moved = np.zeros(count), np.zeros(count)
    for i in range(2 * count + 1):
        step.time_s[i] = -descend * factors.time_slope[i]
    for link in range(2):
        price = step.data[link]
        for j in range(count):
            price[j] = missing[link, j]
        for i in range(count if descend else 0):
            apply_inverse(models, link, i, models.residual[link, i], moved)
            for j in range(i, count):
                price[j] += point.time_s[link * count + i] * moved[j]
        forward(factors.data[link], price, np.int64(0))
        for i in range(count):
            step.time_s[link * count + i] += dot(factors.coupling[link, i], price, count)
    forward(factors.time, step.time_s, np.int64(0))
    backward(factors.time, step.time_s)

    gain = -dot(factors.time_slope, step.time_s, 2 * count + 1)
    for link in range(2):
        price = step.data[link]
        for i in range(count):
            for j in range(i, count):
                price[j] -= factors.coupling[link, i, j] * step.time_s[link * count + i]
        backward(factors.data[link], price)
        for i in range(count):
            for j in range(i, count):
                force[j] = price[j] - descend * models.residual[link, i, j]
            apply_inverse(models, link, i, force, step.rate[link, i])
            slope = dot(models.residual[link, i], step.rate[link, i], count)
            gain -= point.time_s[link * count + i] * slope
    return gain
