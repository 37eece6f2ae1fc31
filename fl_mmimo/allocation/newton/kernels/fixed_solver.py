"""The interior-point iteration of the fixed-rate designs, with its certificate."""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.barrier import (
    Goal,
    is_descent,
    longest_step,
    next_dual,
    next_weight,
)
from fl_mmimo.allocation.newton.kernels.dense import dot
from fl_mmimo.allocation.newton.kernels.fixed_step import RANK, newton_step
from fl_mmimo.allocation.newton.kernels.fixed_terms import (
    Curvature,
    Round,
    Terms,
    differentiate_compute,
    differentiate_link,
    evaluate,
    lagrangian_descent,
    slack_change,
)
from fl_mmimo.model.jit import inlined, kernel
from fl_mmimo.model.problem import Floats


@kernel
def certified_bound(
    r: Round, point: Floats, objective: float, slack: Floats, dual: Floats, descent: Floats
) -> float:
    """A lower bound on the optimum that holds for any positive duals, converged or not.

    The Lagrangian is convex, so it lies above its tangent at `point`. The bound is the lowest
    value of that tangent over a box that holds every better point.
    """
    longest_s = r.cell[at.CAP_S]
    if r.cell[at.LATENCY_W] > 0:
        longest_s = min(longest_s, objective / r.cell[at.LATENCY_W])
    bound = objective - dot(slack, dual, slack.size)
    for i in range(point.size):
        bound -= max(descent[i] * (longest_s - point[i]), -descent[i] * point[i])
    return bound


@kernel
def line_search(
    r: Round,
    point: Floats,
    step: Floats,
    length: float,
    gain: float,
    weight: float,
    objective: float,
    old_slack: Floats,
    terms: Terms,
) -> tuple[float, float]:
    """Move `point` along `step`. Returns the length taken, zero if none, and the objective."""
    trial = np.zeros(point.size)
    for _ in range(at.MAX_HALVINGS):
        for i in range(point.size):
            trial[i] = point[i] + length * step[i]
        value = evaluate(r, trial, terms)
        merit = value
        for i in range(old_slack.size):
            kept = terms.slack[i] / old_slack[i]
            merit -= weight * math.log(kept) if kept >= at.KEPT_SLACK else -math.inf
        if is_descent(objective, merit, length * gain, weight):
            for i in range(point.size):
                point[i] = trial[i]
            return length, value
        length *= 0.5
    return 0.0, objective


@inlined
def minimise(r: Round, point: Floats, goal: Goal) -> tuple[float, float, int]:
    """Improve a strictly feasible `point` in place. Returns objective, bound and steps."""
    count, size, slacks = r.a.size, point.size, 5 * r.a.size + 2
    terms = Terms(np.zeros(2 * count), np.zeros((2, 4)), np.zeros(slacks))
    curvature = Curvature(
        np.zeros(2 * count),
        np.zeros(count),
        np.zeros(slacks),
        np.zeros((RANK, size)),
        np.zeros((RANK, RANK)),
    )
    gradient, descent, step = np.zeros(size), np.zeros(size), np.zeros(size)
    slack, dual, central = np.zeros(slacks), np.zeros(slacks), np.zeros(slacks)
    change, sinr_slope = np.zeros(slacks), np.zeros(2 * count)

    objective, bound, steps, waited = evaluate(r, point, terms), 0.0, 0, 0
    weight, patience = 0.3 * objective / slacks, 3.0 * slacks
    for i in range(slacks):
        dual[i] = weight / terms.slack[i]
    while steps < at.MAX_STEPS and objective < math.inf:
        for i in range(slacks):
            slack[i] = terms.slack[i]
            central[i], curvature.stiffness[i] = weight / slack[i], dual[i] / slack[i]
        for link in range(2):
            differentiate_link(r, link, point, terms, dual, sinr_slope, gradient, curvature)
        differentiate_compute(r, point, gradient, curvature)

        lagrangian_descent(r, sinr_slope, gradient, dual, descent)
        bound = max(bound, certified_bound(r, point, objective, slack, dual, descent))
        gap = objective - bound
        if gap <= goal.gap * objective or objective + gap < goal.enough or bound > goal.cutoff:
            break

        lagrangian_descent(r, sinr_slope, gradient, central, descent)
        # Against a power limit Woodbury's identity loses digits that the certificate needs.
        headroom = 1.0
        for i in range(2 * count, 4 * count):
            headroom = min(headroom, slack[i])
        newton_step(r.mode, curvature, descent, 3 if headroom < 1e-6 else 1, step)
        slack_change(r, sinr_slope, step, change)
        gain = dot(descent, step, size)
        longest = longest_step(slack, change)
        length, objective = line_search(
            r, point, step, longest, gain, weight, objective, slack, terms
        )
        if length == 0:
            break
        for i in range(slacks):
            dual[i] = next_dual(dual[i], slack[i], change[i], terms.slack[i], weight)
        steps += 1
        floor = 0.5 * goal.gap * objective / slacks
        # Near the limit of double precision a smaller weight may be one too many, so the
        # certificate for this one is collected first.
        waited = waited + 1 if headroom < 1e-8 and gap > 2 * slacks * weight else 0
        if waited % 8:
            floor = weight
        weight, patience = next_weight(weight, patience, length, longest, gain, floor)
    return objective, bound, steps
