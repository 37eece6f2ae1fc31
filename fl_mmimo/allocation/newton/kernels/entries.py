"""The kernels that Python calls: each finds a feasible point, then the cheapest one."""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels import (
    fixed_solver,
    fixed_start,
    fixed_terms,
    session_solver,
    session_start,
)
from fl_mmimo.allocation.newton.kernels.barrier import Goal
from fl_mmimo.allocation.newton.kernels.session_prices import session_worth, swap_outlook
from fl_mmimo.allocation.newton.kernels.session_terms import Round, objective_of, time_slacks
from fl_mmimo.model.jit import entry, kernel
from fl_mmimo.model.problem import Floats, Ints

SHORTEST_GAP = 1e-8
ROOM = 1e-7  # a deadline this close to the shortest leaves no interior to work in


@kernel
def cell_for_latency(cell: Floats, cap_s: float) -> Floats:
    """The same cell, with the latency as the whole objective."""
    changed = np.zeros(cell.size)
    for i in range(at.LINK_WEIGHT):
        changed[i] = cell[i]
    changed[at.LATENCY_W], changed[at.CAP_S] = 1.0, cap_s
    return changed


@kernel
def with_cell(r: Round, cell: Floats) -> Round:
    """The same clients and orders under another objective."""
    return Round(r.clients, cell, r.position, r.unit_w, r.error, r.nats, r.pace)


@entry
def solve_fixed(
    clients: Floats, cell: Floats, mode: int, gap: float
) -> tuple[bool, Floats, float, float, int]:
    """Returns feasible, point, objective, bound and steps.

    If the deadline can't be met, the point and the objective are those of the shortest round.
    """
    r, deadline_s = fixed_terms.make_round(clients, cell, mode), cell[at.CAP_S]
    point, steps, goal = np.zeros(2 * clients.shape[1] + 3), 0, Goal(gap, 0.0, math.inf)
    cap_s = fixed_start.start(r, point)
    in_time = cap_s == deadline_s
    if not in_time:
        r = fixed_terms.make_round(clients, cell_for_latency(cell, cap_s), mode)
        goal = Goal(SHORTEST_GAP, deadline_s * (1 - ROOM), math.inf)
    while True:
        objective, bound, more = fixed_solver.minimise(r, point, goal)
        steps += more
        if not objective < goal.enough:
            return in_time, point, objective, bound, steps
        r, goal, in_time = (
            fixed_terms.make_round(clients, cell, mode),
            Goal(gap, 0.0, math.inf),
            True,
        )


@entry
def solve_sessions(
    clients: Floats, cell: Floats, orders: Ints, guess_s: Floats, gap: float, cutoff: float
) -> tuple[float, int, Floats, Floats, Floats, Floats]:
    """Returns objective, steps, times, rates, and the two results of session_prices.py.

    The objective is infinite if these orders can't meet the deadline; with an infinite deadline
    it is the shortest latency. The solver gives up once it can't get below `cutoff`.
    """
    count, deadline_s, steps = clients.shape[1], cell[at.CAP_S], 0
    r, point = session_start.make_round(clients, cell, orders), session_start.empty_point(count)
    goal = Goal(gap, 0.0, cutoff)
    needed_s = session_start.start(r, guess_s, point)
    in_time = needed_s < 0.99 * deadline_s < math.inf
    if in_time:
        point.time_s[2 * count] = deadline_s - 0.1 * min(deadline_s - needed_s, 0.1 * deadline_s)
    else:
        r = with_cell(r, cell_for_latency(cell, 2 * needed_s))
        point.time_s[2 * count] = 1.05 * needed_s
        if deadline_s < math.inf:
            goal = Goal(SHORTEST_GAP, deadline_s * (1 - ROOM), deadline_s)
    while True:
        time_slacks(r, point.time_s, 1.0, point.time_slack)
        point, duals, factors, more = session_solver.minimise(r, point, goal)
        steps += more
        if not point.time_s[2 * count] < goal.enough:
            break
        r, goal, in_time = with_cell(r, cell), Goal(gap, 0.0, cutoff), True
    objective = objective_of(r, point) if in_time or deadline_s == math.inf else math.inf
    worth = session_worth(r, point, duals)
    outlook = swap_outlook(point, duals, factors, worth)
    return objective, steps, point.time_s, point.rate, worth, outlook
