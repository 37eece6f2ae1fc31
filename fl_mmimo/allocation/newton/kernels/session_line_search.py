"""The line search of the session-based design.

Rates and lengths move together, so the delivered data drifts at second order, and so does the
headroom. Each trial point is bent back onto the constraints before it is judged.
"""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.barrier import is_descent, longest_step
from fl_mmimo.allocation.newton.kernels.session_step import Factors, Step, solve_step
from fl_mmimo.allocation.newton.kernels.session_terms import (
    Models,
    Point,
    Round,
    evaluate_session,
    objective_of,
    time_slacks,
)
from fl_mmimo.model.jit import inlined, kernel
from fl_mmimo.model.problem import Floats

CORRECTIONS = 3


@kernel
def headroom_change(r: Round, point: Point, rate_step: Floats, change: Floats) -> None:
    """The first-order change of every headroom."""
    count = r.nats.shape[1]
    for link in range(2):
        for i in range(count):
            per_gain = 1 / (r.cell[at.ANTENNAS] - (count - i))
            du = dv = 0.0
            for j in range(i, count):
                slope = r.unit_w[link, j] * per_gain * (1 + point.sinr[link, i, j])
                change[link, i, j] = slope * rate_step[link, i, j]
                du, dv = du + change[link, i, j], dv + change[link, i, j] * r.error[link, j]
            for j in range(i, count):
                drawn = du if link == 0 else change[link, i, j]
                change[link, i, j] = -dv - drawn / r.cell[at.LIMIT_W + link]


@kernel
def advance(start: Point, step: Step, length: float, trial: Point) -> None:
    """Take the step. A rate that would turn negative stops short, and holds up no other."""
    count = start.rate.shape[1]
    for i in range(2 * count + 1):
        trial.time_s[i] = start.time_s[i] + length * step.time_s[i]
    for link in range(2):
        for i in range(count):
            for j in range(i, count):
                rate = start.rate[link, i, j]
                moved = max(rate + length * step.rate[link, i, j], at.KEPT_SLACK * rate)
                trial.rate[link, i, j] = min(moved, rate + 2.0)


@kernel
def find_missing(r: Round, trial: Point, missing: Floats) -> None:
    """The nats that each client still lacks."""
    count = r.nats.shape[1]
    for link in range(2):
        for j in range(count):
            missing[link, j] = r.nats[link, j]
        for i in range(count):
            for j in range(i, count):
                missing[link, j] -= trial.time_s[link * count + i] * trial.rate[link, i, j]


@kernel
def deliver_exactly(r: Round, point: Point, trial: Point, missing: Floats) -> bool:
    """Scale each client's rates to its payload. Returns whether enough headroom is left."""
    count = r.nats.shape[1]
    find_missing(r, trial, missing)
    inside = True
    for link in range(2):
        for i in range(count):
            for j in range(i, count):
                trial.rate[link, i, j] *= r.nats[link, j] / (r.nats[link, j] - missing[link, j])
            evaluate_session(r, trial, link, i)
            for j in range(i, count):
                inside &= trial.headroom[link, i, j] >= at.KEPT_SLACK * point.headroom[link, i, j]
    return inside


@kernel
def retreat(r: Round, point: Point, change: Floats, length: float, trial: Point) -> None:
    """Lower the rates of each session that has less headroom than the step foresaw.

    Loads are convex in the rates and zero at zero, so lowering the rates along the tangent of
    the load nearly suffices, and the next pass takes the rest.
    """
    count = r.nats.shape[1]
    for link in range(2):
        for i in range(count):
            for _ in range(4):
                per_gain = 1 / (r.cell[at.ANTENNAS] - (count - i))
                du = dv = cut = 0.0
                for j in range(i, count):
                    slope = r.unit_w[link, j] * per_gain * (1 + trial.sinr[link, i, j])
                    du += slope * trial.rate[link, i, j]
                    dv += slope * trial.rate[link, i, j] * r.error[link, j]
                for j in range(i, count):
                    before = point.headroom[link, i, j]
                    wanted = min(max(before + length * change[link, i, j], 0.05 * before), before)
                    lacking = wanted - trial.headroom[link, i, j]
                    if lacking > 0.5 * wanted:
                        slope = r.unit_w[link, j] * per_gain * (1 + trial.sinr[link, i, j])
                        drawn = du if link == 0 else slope * trial.rate[link, i, j]
                        cut = max(cut, lacking / (dv + drawn / r.cell[at.LIMIT_W + link]))
                if cut == 0:
                    break
                for j in range(i, count):
                    trial.rate[link, i, j] *= 1 - min(cut, 0.9)
                evaluate_session(r, trial, link, i)


@kernel
def merit_change(r: Round, point: Point, trial: Point, weight: float, link_weight: Floats) -> float:
    """How the barrier terms differ between `point` and `trial`."""
    count, total = r.nats.shape[1], 0.0
    for i in range(3 * count + 2):
        total -= weight * math.log(trial.time_slack[i] / point.time_slack[i])
    for link in range(2):
        for i in range(count):
            after = trial.time_s[link * count + i] * trial.sums[link, i, 2]
            before = point.time_s[link * count + i] * point.sums[link, i, 2]
            total -= link_weight[link] * (after - before)
    return total


@inlined
def line_search(
    r: Round,
    point: Point,
    models: Models,
    factors: Factors,
    step: Step,
    correction: Step,
    time_change: Floats,
    change: Floats,
    gain: float,
    weight: float,
    link_weight: Floats,
    trial: Point,
) -> float:
    """Leave a better feasible point in `trial`. Returns the length of the step, zero if none."""
    missing = np.zeros(r.nats.shape)
    objective, length = objective_of(r, point), longest_step(point.time_slack, time_change)
    for _ in range(at.MAX_HALVINGS):
        advance(point, step, length, trial)
        inside = False
        for attempt in range(CORRECTIONS + 1):
            time_slacks(r, trial.time_s, 1.0, trial.time_slack)
            in_time = True
            for i in range(trial.time_slack.size):
                in_time &= trial.time_slack[i] >= 0.1 * at.KEPT_SLACK * point.time_slack[i]
            inside = in_time and deliver_exactly(r, point, trial, missing)
            if inside or not in_time or attempt == CORRECTIONS:
                break
            retreat(r, point, change, length, trial)
            find_missing(r, trial, missing)
            solve_step(point, models, factors, 0.0, missing, correction)
            advance(trial, correction, 1.0, trial)
        if inside:
            merit = objective_of(r, trial) + merit_change(r, point, trial, weight, link_weight)
            if is_descent(objective, merit, length * gain, weight):
                return length
        length *= 0.5
    return 0.0
