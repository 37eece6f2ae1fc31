"""The interior-point iteration of the session-based design at fixed orders."""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.newton.kernels import (
    barrier,
    session_prices,
    session_start,
    session_step,
    session_terms,
    session_trial,
)
from fl_mmimo.allocation.newton.kernels import cpus as processors
from fl_mmimo.allocation.newton.kernels.barrier import KEPT_SLACK, MAX_HALVINGS, MAX_STEPS, Limit
from fl_mmimo.allocation.newton.kernels.cpus import LIMITS_EACH, Cpu
from fl_mmimo.allocation.newton.kernels.dense import cholesky
from fl_mmimo.allocation.newton.kernels.session_terms import Seat, Session, Share
from fl_mmimo.allocation.newton.kernels.solver_inputs import (
    ROOM,
    SHORTEST_GAP,
    Cell,
    Client,
    Frame,
    Goal,
)
from fl_mmimo.common.jit import entry, inlined, kernel
from fl_mmimo.common.structs import Structs, blank
from fl_mmimo.physics.problem import Floats, Ints

CORRECTIONS = 3


class Workspace(NamedTuple):
    """The solver's memory. The answer is `time_s`, the shares' `kept_rate`, and the last two."""

    frames: Structs[Frame]
    sessions: Structs[Session]
    shares: Structs[Share]
    seats: Structs[Seat]
    cpus: Structs[Cpu]
    limits: Structs[Limit]
    time_s: Floats
    trial_s: Floats
    step_s: Floats
    move_s: Floats
    slope: Floats
    hessian: Floats
    answers: Floats
    coupling: Floats
    worth: Floats
    outlook: Floats


def new_workspace(count: int) -> Workspace:
    """Allocate the solver's memory for a round of so many clients."""
    sessions = 2 * count
    times, limits = sessions + 1, sessions + 2 + LIMITS_EACH * count
    return Workspace(
        *(blank(Frame, 1), blank(Session, sessions), blank(Share, (sessions, count))),
        *(blank(Seat, sessions), blank(Cpu, count), blank(Limit, limits)),
        *(np.zeros(times), np.zeros(times), np.zeros(times), np.zeros(times), np.zeros(times)),
        *(np.zeros((times, times)), np.zeros((2, count, count)), np.zeros((sessions + 2, count))),
        *(np.zeros((sessions, count)), np.zeros((2, sessions))),
    )


@kernel
def evaluate_times(
    r: Frame,
    length: float,
    time_s: Floats,
    seats: Structs[Seat],
    cpus: Structs[Cpu],
    limits: Structs[Limit],
) -> float:
    """Fill in the slacks, this far along the step. Returns the cost of computing and latency."""
    session_terms.linear_slacks(r, time_s, seats, cpus, limits)
    limits[r.deadline].slack = r.cap_s - time_s[r.latency]
    return float(processors.evaluate(r, cpus, limits, length) + r.latency_w * time_s[r.latency])


@inlined
def line_search(
    r: Frame, w: Workspace, objective: float, gain: float, weight: float
) -> tuple[float, float]:
    """Leave a better trial point. Returns the length of the step, zero if none, and its value."""
    sessions, shares, seats, limits, trial_s = w.sessions, w.shares, w.seats, w.limits, w.trial_s
    time_s, step_s, move_s = w.time_s, w.step_s, w.move_s
    length = min(barrier.longest_step(r, limits), session_trial.longest_step(r, sessions, seats))
    for _ in range(MAX_HALVINGS):
        for attempt in range(CORRECTIONS + 1):
            for i in range(trial_s.size):
                trial_s[i] = trial_s[i] + move_s[i] if attempt else time_s[i] + length * step_s[i]
            value = evaluate_times(r, length, trial_s, seats, w.cpus, limits)
            in_time = barrier.barrier_change(r, limits, 0.1 * KEPT_SLACK)
            if in_time == math.inf:
                break
            session_trial.advance(r, length, attempt > 0, trial_s, sessions, shares)
            session_trial.find_missing(r, sessions, shares, seats)
            if session_trial.deliver_exactly(r, sessions, shares, seats):
                links_j, in_power = session_trial.links_cost(r, sessions)
                merit = value + links_j + weight * in_time + in_power
                if barrier.is_descent(objective, merit, length * gain, weight):
                    return length, value + links_j
                break
            if attempt < CORRECTIONS:
                session_trial.retreat(r, length, sessions, shares, seats)
                session_trial.find_missing(r, sessions, shares, seats)
                session_step.solve_step(
                    r,
                    0.0,
                    sessions,
                    shares,
                    seats,
                    w.answers,
                    w.coupling,
                    w.slope,
                    w.hessian,
                    move_s,
                )
        length *= 0.5
    return 0.0, objective


@inlined
def newton_step(r: Frame, w: Workspace, weight: float) -> float:
    """Fill in the step, and the slacks' changes along it. Returns the gain that it predicts."""
    sessions, shares, seats, cpus, limits = w.sessions, w.shares, w.seats, w.cpus, w.limits
    answers, coupling, slope, hessian, step_s = w.answers, w.coupling, w.slope, w.hessian, w.step_s
    gain, _ = processors.differentiate(r, cpus, limits, weight)
    session_step.model_times(r, cpus, limits, weight, slope, hessian)
    for s in range(r.latency):
        sessions[s].stiffness = limits[s].stiffness
        session_terms.model_session(r, s, sessions[s], shares, seats)
    for link in range(2):
        session_step.eliminate_link(
            r, link, sessions, shares, seats, answers[link], coupling, slope, hessian
        )
    cholesky(hessian)
    gain += session_step.solve_step(
        r, 1.0, sessions, shares, seats, answers, coupling, slope, hessian, step_s
    )
    session_trial.keep_step(r, step_s, sessions, shares, seats)
    session_terms.linear_slacks(r, step_s, seats, cpus, limits)
    for i in range(r.deadline):
        limits[i].change = limits[i].slack
    limits[r.deadline].change = -step_s[r.latency]
    processors.follow_step(r, cpus, limits)
    return gain


@inlined
def minimise(r: Frame, w: Workspace, goal: Goal) -> tuple[float, int]:
    """Improve a strictly feasible point in place. Returns objective and steps."""
    sessions, shares, seats, limits, time_s = w.sessions, w.shares, w.seats, w.limits, w.time_s
    objective = evaluate_times(r, 0.0, time_s, seats, w.cpus, limits)
    for s in range(r.latency):
        sessions[s].length_s = time_s[s]
        session_terms.evaluate_session(r, s, sessions[s], shares, seats)
    objective += session_trial.links_cost(r, sessions)[0]
    # A link's rates count as K, and so do its powers and its highest rates.
    barriers = r.limits + (3 if r.top_rate < math.inf else 2) * r.latency
    weight = 0.05 * (objective - r.constant_j) / barriers
    session_trial.spread_weight(r, weight, sessions, seats)
    steps, length, gain = 0, 0.0, 0.0
    while True:
        barrier.accept(r, limits, weight, steps == 0)
        session_trial.accept(r, steps == 0, sessions, shares, seats)
        if steps == MAX_STEPS:
            break
        if length > 0.7 and gain < 3 * barriers * weight:
            gap, settled = barriers * weight + abs(gain), gain < 0.3 * barriers * weight
            # The gap holds on the central path. A start beside a limit can look settled far off it.
            doubt = 1.0 if gain < 0.3 * weight else 10.0
            if objective + gap < goal.enough or (settled and objective - doubt * gap > goal.cutoff):
                break
            if settled and gap <= goal.gap * objective:
                break
            weight = max(
                (0.03 if length == 1 and settled else 0.1) * weight,
                min(weight, 0.5 * goal.gap * objective / barriers),
            )
            session_trial.spread_weight(r, weight, sessions, seats)
        gain = newton_step(r, w, weight)
        length, objective = line_search(r, w, objective, gain, weight)
        if length == 0:
            break
        for i in range(time_s.size):
            time_s[i] = w.trial_s[i]
        steps += 1
    return objective, steps


@entry
def solve(
    clients: Structs[Client],
    cells: Structs[Cell],
    orders: Ints,
    guess_s: Floats,
    gap: float,
    cutoff: float,
    w: Workspace,
) -> tuple[float, int, float, float]:
    """Find a feasible point, then the cheapest. Returns objective, steps, strain and crowding.

    The objective is infinite if these orders can't meet the deadline; with an infinite deadline
    it is the shortest latency. The solver gives up once it can't get below `cutoff`.
    """
    r, cell, steps, time_s = w.frames[0], cells[0], 0, w.time_s
    sessions, shares, seats, cpus, limits = w.sessions, w.shares, w.seats, w.cpus, w.limits
    r.count, deadline_s = len(clients), cell.deadline_s
    session_start.arrange(r, cell, clients, orders, sessions, shares, seats, cpus)
    for link in range(2):
        session_start.steady_start(r, link, guess_s, time_s, sessions, shares, seats)
    time_s[r.latency] = 0.0
    session_terms.linear_slacks(r, time_s, seats, cpus, limits)
    needed_s = -limits[r.turnaround].slack
    for k in range(r.count):
        needed_s = max(needed_s, clients[k].fastest_s - cpus[k].given_s)
    in_time = needed_s < 0.99 * deadline_s < math.inf
    margin_s = 0.1 * min(deadline_s - needed_s, 0.1 * deadline_s)
    time_s[r.latency] = deadline_s - margin_s if in_time else 1.05 * needed_s
    while True:
        r.energy_weight, r.latency_w, r.cap_s = 0.0, 1.0, 2 * needed_s
        goal = Goal(gap, 0.0, cutoff)
        if in_time:
            r.energy_weight, r.latency_w, r.cap_s = 1.0, cell.latency_w, deadline_s
        elif deadline_s < math.inf:
            goal = Goal(SHORTEST_GAP, deadline_s * (1 - ROOM), deadline_s)
        session_start.arrange(r, cell, clients, orders, sessions, shares, seats, cpus)
        processors.arrange(r, clients, cpus)
        objective, more = minimise(r, w, goal)
        steps += more
        for s in range(r.latency):  # a failed line search has left its trial's
            for j in range(r.count):
                shares[s, j].rate = shares[s, j].kept_rate
        if not objective < goal.enough:
            break
        in_time = True
    limits_j, crowding = session_prices.session_worth(
        r, sessions, shares, seats, cpus, limits, w.worth
    )
    session_prices.swap_outlook(r, sessions, limits, w.hessian, w.worth, w.move_s, w.outlook)
    feasible = in_time or deadline_s == math.inf
    return objective if feasible else math.inf, steps, limits_j / objective, crowding
