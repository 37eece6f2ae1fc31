"""The interior-point iteration of the fixed-rate designs, with its certificate."""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier, fixed_start, fixed_step, fixed_terms
from fl_mmimo.allocation.newton.kernels import cpus as processors
from fl_mmimo.allocation.newton.kernels.barrier import KEPT_SLACK, MAX_HALVINGS, MAX_STEPS, Limit
from fl_mmimo.allocation.newton.kernels.cpus import LIMITS_EACH, Cpu
from fl_mmimo.allocation.newton.kernels.dense import dot
from fl_mmimo.allocation.newton.kernels.fixed_step import BORDER, RANK, Block
from fl_mmimo.allocation.newton.kernels.fixed_terms import Leg, Side
from fl_mmimo.allocation.newton.kernels.solver_inputs import (
    ROOM,
    SHORTEST_GAP,
    Cell,
    Client,
    Frame,
    Goal,
)
from fl_mmimo.common.jit import entry, inlined, kernel
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats


class Workspace(NamedTuple):
    """The solver's memory. `time_s` holds its answer."""

    frames: Structs[Frame]
    legs: Structs[Leg]
    sides: Structs[Side]
    cpus: Structs[Cpu]
    limits: Structs[Limit]
    blocks: Structs[Block]
    time_s: Floats
    trial_s: Floats
    step_s: Floats
    descent: Floats
    basis: Floats
    solved: Floats
    mixing: Floats
    system: Floats
    border: Floats


def clean_workspace(count: int) -> Workspace:
    """Zeroed memory for a round of so many clients. It is this thread's until it next asks."""
    memory, work = _memory(count, threading.get_ident())
    memory.fill(0)
    return work


@lru_cache(maxsize=32)
def _memory(count: int, _thread: int) -> tuple[Floats, Workspace]:
    """One thread's workspace and its buffer. It is kept, as making it takes half a solve."""
    times = 2 * count + BORDER
    limits = (6 + LIMITS_EACH) * count + 2  # windows, powers and rates; turnaround and deadline
    records = (
        (Frame, 1),
        (Leg, 2 * count),
        (Side, 2),
        (Cpu, count),
        (Limit, limits),
        (Block, count),
    )
    shapes = [(times,)] * 4 + [(RANK, times), (RANK + 1, times), (RANK, RANK)]
    shapes += [(RANK + 1, RANK + 1), (BORDER, BORDER)]
    parts = [(kind.dtype, (size,)) for kind, size in records] + [(float, each) for each in shapes]
    layout = np.dtype([(name, *part) for name, part in zip(Workspace._fields, parts, strict=True)])
    memory = np.zeros(layout.itemsize // 8)
    return memory, Workspace(*(memory.view(layout)[name][0] for name in Workspace._fields))


@kernel
def certified_bound(
    r: Frame, time_s: Floats, objective: float, limits: Structs[Limit], descent: Floats
) -> float:
    """A lower bound on the optimum that holds for any positive duals, converged or not.

    The Lagrangian is convex, so it lies above its tangent at these times. The bound is the lowest
    value of that tangent over a box that holds every better point.
    """
    longest_s = min(r.cap_s, objective / r.latency_w) if r.latency_w > 0 else r.cap_s
    bound = objective
    for i in range(r.limits):
        bound -= limits[i].kept * limits[i].dual
    for i in range(time_s.size):
        bound -= max(descent[i] * (longest_s - time_s[i]), -descent[i] * time_s[i])
    return bound


@kernel
def evaluate(
    r: Frame,
    time_s: Floats,
    step_s: Floats,
    length: float,
    trial_s: Floats,
    legs: Structs[Leg],
    sides: Structs[Side],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
) -> float:
    """Fill in the trial point this far along the step, and its slacks. Returns its objective."""
    for i in range(time_s.size):
        trial_s[i] = time_s[i] + length * step_s[i]
    fixed_terms.linear_slacks(r, trial_s, cpus, limits)
    limits[r.deadline].slack = r.cap_s - trial_s[r.latency]
    for i in range(r.processors - r.top_rates):
        limits[r.top_rates + i].slack = trial_s[i] - legs[i].least_s
    links_j = fixed_terms.evaluate_links(r, trial_s, legs, sides, limits)
    compute_j = processors.evaluate(r, cpus, limits, length)
    return float(links_j + compute_j + r.latency_w * trial_s[r.latency])


@inlined
def newton_step(r: Frame, w: Workspace, passes: int) -> None:
    """Solve Hessian @ step = descent; each pass after the first refines the answer."""
    fixed_step.factor_arrow(r, w.legs, w.cpus, w.limits, w.blocks, w.border)
    basis, solved, step_s, descent = w.basis, w.solved, w.step_s, w.descent
    for done in range(passes):
        for j in range(RANK if done else 0, RANK + 1):
            row = solved[j]
            for i in range(row.size):
                row[i] = basis[j, i] if j < RANK else descent[i]
            if done:
                fixed_step.subtract_product(
                    r, w.legs, w.cpus, w.limits, basis, w.mixing, step_s, row
                )
            fixed_step.solve_arrow(r, w.blocks, w.border, row)
        fixed_step.add_low_rank(basis, w.mixing, solved, w.system)
        for i in range(step_s.size):
            step_s[i] = solved[RANK, i] + (step_s[i] if done else 0.0)


@inlined
def minimise(r: Frame, w: Workspace, goal: Goal) -> tuple[float, float, int]:
    """Improve strictly feasible times in place. Returns objective, bound and steps."""
    legs, sides, cpus, limits = w.legs, w.sides, w.cpus, w.limits
    time_s, trial_s, step_s, descent = w.time_s, w.trial_s, w.step_s, w.descent
    objective = evaluate(r, time_s, step_s, 0.0, trial_s, legs, sides, cpus, limits)
    weight, patience = 0.3 * (objective - r.constant_j) / r.limits, 3.0 * r.limits
    bound, steps, waited, accepted_weight = 0.0, 0, 0, weight
    while steps < MAX_STEPS and objective < math.inf:
        barrier.accept(r, limits, accepted_weight, steps == 0)
        if weight != accepted_weight:
            fixed_terms.stress_binding_uplinks(r, limits)
        for link in range(2):
            side = sides[link]
            fixed_terms.differentiate_link(r, link, side, time_s, legs, limits, w.basis, w.mixing)
        own_gain, loose = processors.differentiate(r, cpus, limits, weight)

        fixed_terms.descend(r, legs, sides, cpus, limits, 0.0, descent)
        bound = max(bound, certified_bound(r, time_s, objective, limits, descent) - loose)
        gap = objective - bound
        if gap <= goal.gap * objective or objective + gap < goal.enough:
            break

        fixed_terms.descend(r, legs, sides, cpus, limits, weight, descent)
        # Against a power limit Woodbury's identity loses digits that the certificate needs.
        headroom = 1.0
        for i in range(r.power, r.turnaround):
            headroom = min(headroom, limits[i].kept)
        newton_step(r, w, 3 if headroom < 1e-6 else 1)
        fixed_terms.follow_step(r, step_s, legs, sides, cpus, limits)
        gain = dot(descent, step_s, step_s.size) + own_gain
        length = longest = barrier.longest_step(r, limits)
        for _ in range(MAX_HALVINGS):
            value = evaluate(r, time_s, step_s, length, trial_s, legs, sides, cpus, limits)
            merit = value + weight * barrier.barrier_change(r, limits, KEPT_SLACK)
            if barrier.is_descent(objective, merit, length * gain, weight):
                break
            length *= 0.5
        else:
            break
        for i in range(time_s.size):
            time_s[i] = trial_s[i]
        objective, steps, accepted_weight = value, steps + 1, weight
        floor = 0.5 * goal.gap * objective / r.limits
        # Near the limit of double precision a smaller weight may be one too many, so the
        # certificate for this one is collected first.
        waited = waited + 1 if headroom < 1e-8 and gap > 2 * r.limits * weight else 0
        if waited % 8:
            floor = weight
        weight, patience = barrier.next_weight(weight, patience, length, longest, gain, floor)
    return objective, bound, steps


@entry
def solve(
    clients: Structs[Client], cells: Structs[Cell], mode: int, gap: float, w: Workspace
) -> tuple[bool, float, float, int]:
    """Find a feasible point, then the cheapest. Returns feasible, objective, bound and steps.

    If the deadline can't be met, the times and the objective are those of the shortest round.
    """
    r, cell, steps = w.frames[0], cells[0], 0
    r.count, r.mode, r.cap_s = len(clients), mode, cell.deadline_s
    fixed_terms.arrange(r, cell, clients, w.legs, w.sides, w.cpus)
    r.cap_s = fixed_start.start(r, clients, w.legs, w.sides, w.time_s)
    in_time = r.cap_s == cell.deadline_s
    while True:
        r.energy_weight, r.latency_w = 0.0, 1.0
        goal = Goal(SHORTEST_GAP, cell.deadline_s * (1 - ROOM), math.inf)
        if in_time:
            r.energy_weight, r.latency_w, r.cap_s = 1.0, cell.latency_w, cell.deadline_s
            goal = Goal(gap, 0.0, math.inf)
        fixed_terms.arrange(r, cell, clients, w.legs, w.sides, w.cpus)
        processors.arrange(r, clients, w.cpus)
        objective, bound, more = minimise(r, w, goal)
        steps += more
        if not objective < goal.enough:
            return in_time, objective, bound, steps
        in_time = True
