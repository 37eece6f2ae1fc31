"""The interior-point iteration of the session-based design at fixed orders."""

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.barrier import Goal, next_dual
from fl_mmimo.allocation.newton.kernels.dense import cholesky
from fl_mmimo.allocation.newton.kernels.session_line_search import headroom_change, line_search
from fl_mmimo.allocation.newton.kernels.session_start import empty_point
from fl_mmimo.allocation.newton.kernels.session_step import (
    Factors,
    Step,
    eliminate_link,
    model_times,
    solve_step,
)
from fl_mmimo.allocation.newton.kernels.session_terms import (
    Duals,
    Models,
    Point,
    Round,
    model_session,
    objective_of,
    time_slacks,
)
from fl_mmimo.model.jit import inlined, kernel
from fl_mmimo.model.problem import Floats


@kernel
def spread_weight(point: Point, weight: float, link_weight: Floats) -> None:
    """The barrier's weight per second on each link.

    A session's barrier counts in proportion to its length. The rates of an empty session then
    still answer the prices, which lets it open again and tells the search what it is worth.
    """
    count = point.rate.shape[1]
    for link in range(2):
        link_s = 0.0
        for i in range(count):
            link_s += point.time_s[link * count + i]
        link_weight[link] = weight / link_s


@kernel
def update_duals(
    point: Point,
    trial: Point,
    step: Step,
    time_change: Floats,
    change: Floats,
    weight: float,
    link_weight: Floats,
    duals: Duals,
) -> None:
    """Take the full Newton step in every price."""
    count = point.rate.shape[1]
    for i in range(duals.time.size):
        duals.time[i] = next_dual(
            duals.time[i], point.time_slack[i], time_change[i], trial.time_slack[i], weight
        )
    for link in range(2):
        for i in range(count):
            duals.data[link, i] += step.data[link, i]
            for j in range(i, count):
                at_ = (link, i, j)
                duals.rate[at_] = next_dual(
                    duals.rate[at_],
                    point.rate[at_],
                    step.rate[at_],
                    trial.rate[at_],
                    link_weight[link],
                )
                duals.headroom[at_] = next_dual(
                    duals.headroom[at_],
                    point.headroom[at_],
                    change[at_],
                    trial.headroom[at_],
                    link_weight[link],
                )


@inlined
def minimise(r: Round, point: Point, goal: Goal) -> tuple[Point, Duals, Factors, int]:
    """From a strictly feasible point, return a better one, with prices, factors and steps."""
    count, shape, slacks = r.nats.shape[1], point.rate.shape, point.time_slack.size
    size, barriers = 2 * count + 1, 7 * count + 2
    trial = empty_point(count)
    duals = Duals(np.zeros(shape), np.zeros(shape), np.zeros(slacks), np.zeros((2, count)))
    models = Models(
        np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros((2, count, 3))
    )
    factors = Factors(
        np.zeros(shape), np.zeros(shape), np.zeros((size, size)), np.zeros(size), np.zeros(size)
    )
    step = Step(np.zeros(shape), np.zeros(size), np.zeros((2, count)))
    correction = Step(np.zeros(shape), np.zeros(size), np.zeros((2, count)))
    time_change, change, nothing = np.zeros(slacks), np.zeros(shape), np.zeros((2, count))

    weight, link_weight = 0.05 * objective_of(r, point) / barriers, np.zeros(2)
    spread_weight(point, weight, link_weight)
    # From zero, with no step, this puts every dual on the central path.
    update_duals(point, point, step, time_change, change, weight, link_weight, duals)
    steps = 0
    while steps < at.MAX_STEPS:
        model_times(r, point, duals, weight, factors)
        for link in range(2):
            for i in range(count):
                model_session(r, point, duals, link_weight[link], link, i, models)
            eliminate_link(r, point, duals, link_weight[link], link, models, factors)
        cholesky(factors.time)
        gain = solve_step(point, models, factors, 1.0, nothing, step)
        time_slacks(r, step.time_s, 0.0, time_change)
        headroom_change(r, point, step.rate, change)
        length = line_search(
            r, point, models, factors, step, correction, time_change, change, gain,
            weight, link_weight, trial,
        )  # fmt: skip
        if length == 0:
            break
        update_duals(point, trial, step, time_change, change, weight, link_weight, duals)
        point, trial = trial, point
        steps += 1
        if length > 0.7 and gain < 3 * barriers * weight:
            objective, gap = objective_of(r, point), barriers * weight + abs(gain)
            settled = gain < 0.3 * barriers * weight
            if objective + gap < goal.enough or (settled and objective - gap > goal.cutoff):
                break
            if settled and gap <= goal.gap * objective:
                break
            weight = max(
                (0.03 if length == 1 and settled else 0.1) * weight,
                min(weight, 0.5 * goal.gap * objective / barriers),
            )
            spread_weight(point, weight, link_weight)
    return point, duals, factors, steps
