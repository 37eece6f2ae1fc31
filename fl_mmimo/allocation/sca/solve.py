"""The loops of Algorithms 1 and 2."""

from functools import lru_cache
from typing import Any

import numpy as np

from fl_mmimo.allocation.designs import Spatial
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.sca.fixed_rates import FixedRates
from fl_mmimo.allocation.sca.point import Point, random_point, rounded
from fl_mmimo.allocation.sca.sessions import Sessions
from fl_mmimo.allocation.sca.subproblem import Subproblem
from fl_mmimo.allocation.schedule import charged, cheapest_cpu_hz
from fl_mmimo.common.errors import SolverError
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Problem

CONVERGED = 1e-4  # relative change of the energy in one iteration
STALLED = 1e-2  # a lost iteration that would have changed it by more leaves no optimum behind
BINARY = 1e-3  # the paper's tolerance for V1
MAX_ITERATIONS = 150  # in each phase
FIRST_PENALTY, PENALTY_GROWTH = 1e-4, 1.3
STARTS = 3

History = list[dict[str, Any]]


@lru_cache(maxsize=8)
def _subproblem(design: Spatial, count: int, relaxed: bool) -> Subproblem:
    return Sessions(count, relaxed) if design.has_orders else FixedRates(design, count)


def solve(problem: Problem, design: Spatial, seed: int) -> Allocation:
    """The allocation, or `SolverError` if no start leads to a point that meets the deadline."""
    rng = np.random.default_rng(seed)
    history: History = []
    failure, stalled = "", list[Point]()
    for start in range(1, STARTS + 1):
        first = len(history)
        try:
            point, converged = _from_start(random_point(problem, design, rng), history)
        except SolverError as error:
            failure = str(error)
            continue
        finally:
            for row in history[first:]:
                row["start"] = start
        if converged:
            return _allocation(min([point, *stalled], key=lambda each: each.energy_j), history)
        stalled.append(point)
    if not stalled:
        raise SolverError(
            f"{failure} It tried {STARTS} starts. Try another seed, or the method newton."
        )
    warn(
        "sca-stalled",
        "sca met the deadline, but stalled in every start. Its energy may be far from an optimum.",
    )
    return _allocation(min(stalled, key=lambda each: each.energy_j), history)


def _from_start(point: Point, history: History) -> tuple[Point, bool]:
    """A point that meets the deadline, and whether the energy had stopped falling there."""
    count = point.problem.num_clients
    if point.design.has_orders and count > 1:
        relaxed = _subproblem(point.design, count, True)
        point = rounded(_make_binary(relaxed, _meet_deadline(relaxed, point, history), history))
    subproblem = _subproblem(point.design, count, False)
    point = _meet_deadline(subproblem, point, history)
    if not point.in_time:
        raise SolverError(f"sca got no closer to the deadline than {point.shortest_s:.6g} s.")
    phase = "rounded" if point.design.has_orders else "descent"
    for _ in range(MAX_ITERATIONS):
        before, point = point, _iterate(subproblem, point, 0.0, phase, history)
        if not point.in_time or point.energy_j > before.energy_j:  # the solver's accuracy is spent
            history.pop()
            return before, abs(point.energy_j / before.energy_j - 1) < STALLED
        if point.energy_j > (1 - CONVERGED) * before.energy_j:
            break
    return point, True


def _meet_deadline(subproblem: Subproblem, point: Point, history: History) -> Point:
    """The same approximations with the latency as the objective, until it is short enough."""
    for _ in range(MAX_ITERATIONS):
        if point.in_time:
            break
        before, point = point, _iterate(subproblem, point, 0.0, "feasibility", history)
        missing_s = point.shortest_s - point.problem.deadline_s
        if before.shortest_s - point.shortest_s < 2e-3 * missing_s:
            break
    return point


def _make_binary(subproblem: Subproblem, point: Point, history: History) -> Point:
    """Raise the penalty on V1 until the assignments are binary."""
    penalty = FIRST_PENALTY / point.problem.num_clients
    while penalty < 100:
        point = _iterate(subproblem, point, penalty, "relaxed", history)
        if history[-1]["v1"] <= BINARY:
            break
        penalty *= PENALTY_GROWTH
    return point


def _iterate(
    subproblem: Subproblem, at: Point, penalty: float, phase: str, history: History
) -> Point:
    point, figures = subproblem.step(at, penalty)
    if not at.in_time:
        figures["objective"] = point.shortest_s
    row = {"iteration": len(history) + 1, "phase": phase if at.in_time else "feasibility"}
    history.append({**row, "energy_j": point.energy_j, **figures})
    return point


def _allocation(point: Point, history: History) -> Allocation:
    active = (
        np.ones(point.power_w.shape, dtype=bool) if point.assigned is None else point.assigned > 0
    )
    downlink = Link(point.power_w[0], point.duration_s[0], active[0])
    uplink = Link(point.power_w[1, ::-1], point.duration_s[1, ::-1], active[1, ::-1])
    problem = point.problem
    cpu_hz = cheapest_cpu_hz(problem, point.design, downlink, uplink)
    return charged(
        problem,
        point.design,
        "sca",
        downlink,
        uplink,
        cpu_hz,
        iterations=len(history),
        history=tuple(history),
    )
