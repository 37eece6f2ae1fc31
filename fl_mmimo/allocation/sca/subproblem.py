"""The parts that the convex subproblems of the paper's two algorithms share.

Every variable is divided by its value at the current point, so all are near one whatever the
gains and units. The point enters through cvxpy's parameters, and a subproblem is built once.
"""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from fl_mmimo.allocation.sca.point import Point
from fl_mmimo.common.errors import SolverError
from fl_mmimo.physics import radio
from fl_mmimo.physics.problem import client_arrays

Expression = Any  # cvxpy's operators aren't annotated
# No variable changes by more than this factor in one iteration. If Clarabel's answer can't be
# trusted, the next factor is tried: the bounds that it gives condition the subproblem better.
REACHES = (10.0, 3.0, 1.5, 1.1)
REACH = REACHES[0]
TRUSTED_VIOLATION = 1e-4  # of any constraint, by an answer that Clarabel calls inaccurate
SAFETY = 1e-7  # of the deadline, against the solver's own tolerance


def below_product(x: Expression, y: Expression) -> Expression:
    """The paper's concave lower bound on x y, tight at x = y = 1."""
    return x + y - 1 - cp.square(x - y) / 4


def above_product(x: Expression, y: Expression) -> Expression:
    """The paper's convex upper bound on x y, tight at x = y = 1."""
    return cp.square(x + y) / 4


# Take an answer at which Clarabel stalled. The cvxpy that goes with numpy 1 lacks that option.
_STALLED_ANSWERS = {"accept_unknown": True} if hasattr(CLARABEL, "ACCEPT_UNKNOWN") else {}


class Subproblem:
    """A convex subproblem. Subclasses add variables and constraints, and read the next point."""

    def __init__(self, sessions: int, count: int) -> None:
        self.shape = (sessions, count)
        self.constraints: list[Any] = []
        self.hurrying = False  # looking for a feasible point, by minimising the latency
        self._parameters: list[tuple[Any, Callable[[Point], Any]]] = []
        self._reach = REACH
        self._range = [
            self.parameter((), lambda _: 1 / self._reach),
            self.parameter((), lambda _: self._reach),
        ]
        self.power = [self.relative(self.shape) for _ in range(2)]
        self.frequency = self.relative((count,))
        self.latency = cp.Variable(nonneg=True)  # in deadlines, as all times are
        compute = self.parameter((count,), lambda at: at.compute_s / at.problem.deadline_s)
        self.compute_time = cp.multiply(compute, cp.inv_pos(self.frequency))
        self.below_compute_time = cp.multiply(compute, 2 - self.frequency)
        self.compute_energy = self.cost(
            (count,), lambda at: at.compute_j, cp.square(self.frequency)
        )
        down = self.parameter(self.shape, lambda at: at.power_w[0] / at.problem.bs_power_w)
        up = self.parameter(self.shape, lambda at: at.power_w[1] / at.problem.ue_power_w)
        self.power_share = [cp.multiply(down, self.power[0]), cp.multiply(up, self.power[1])]
        self.constraints += [
            cp.sum(self.power_share[0], axis=1) <= 1,
            self.power_share[1] <= 1,
            cp.multiply(self.parameter((count,), _frequency_share), self.frequency) <= 1,
            self.latency <= self.parameter((), self._latency_limit),
        ]

    def parameter(self, shape: tuple[int, ...], value: Callable[[Point], Any]) -> Expression:
        """A coefficient that isn't negative, and how to get it from the current point."""
        self._parameters.append((cp.Parameter(shape, nonneg=True), value))
        return self._parameters[-1][0]

    def relative(self, shape: tuple[int, ...]) -> Expression:
        """A variable over its current value."""
        variable = cp.Variable(shape)
        self.constraints += [variable >= self._range[0], variable <= self._range[1]]
        return variable

    def cost(
        self, shape: tuple[int, ...], joules: Callable[[Point], Any], term: Expression
    ) -> Expression:
        """A part of the energy, over the current energy. It hardly counts while hurrying."""
        weight = self.parameter(
            shape, lambda at: joules(at) / at.energy_j * (1e-6 if self.hurrying else 1)
        )
        return cp.sum(cp.multiply(weight, term))

    def interference(self, link: int) -> Expression:
        """Interference plus noise, relative to now, as [session, client]."""

        def sources(at: Point) -> Any:
            return at.power_w[link] * (radio.channel_parts(at.problem)[1] if link else 1)

        def exposure(at: Point) -> Any:
            leakage = radio.channel_parts(at.problem)[1]
            leaked = sources(at).sum(axis=1)[:, None] * (np.ones_like(leakage) if link else leakage)
            return leaked / (leaked + 1)

        total, result = cp.Variable((self.shape[0], 1)), cp.Variable(self.shape)
        shares = self.parameter(
            self.shape, lambda at: sources(at) / sources(at).sum(axis=1)[:, None]
        )
        spread = total @ np.ones((1, self.shape[1]))
        self.constraints += [
            total == cp.sum(cp.multiply(shares, self.power[link]), axis=1, keepdims=True),
            result == 1 + cp.multiply(self.parameter(self.shape, exposure), spread - 1),
        ]
        return result

    def rate_from_below(self, link: int, interference: Expression) -> Expression:
        """A relative rate that the powers achieve, by the paper's concave bound."""

        def slope(at: Point) -> Any:
            sinr = np.maximum(at.sinr[link], 1e-12)  # the limit for a client without power
            return sinr / (1 + sinr) / np.log1p(sinr)

        rate, loss = cp.Variable(self.shape), cp.inv_pos(self.power[link]) + interference - 2
        self.constraints.append(rate + cp.multiply(self.parameter(self.shape, slope), loss) <= 1)
        return rate

    def in_turn(self, down: Expression, below_down: Expression, up: Expression) -> None:
        """Add the limits that each client meets the latency, and that uploads follow downloads."""
        turn, (q1, q2) = cp.Variable(), (cp.Variable(self.shape[1]) for _ in range(2))
        self.constraints += [
            down + self.compute_time + up <= self.latency,
            down <= turn,
            turn <= q1 + q2,
            q1 <= below_down,
            q2 <= self.below_compute_time,
        ]

    def finish(self, objective: Expression) -> None:
        """Build the cvxpy program from the constraints so far, and this objective."""
        haste = self.parameter((), lambda at: self.hurrying * at.problem.deadline_s / at.shortest_s)
        self._program = cp.Problem(cp.Minimize(objective + haste * self.latency), self.constraints)

    def solve(self, at: Point) -> float:
        """Solve around this point. Returns the objective, relative to the point's energy."""
        self.hurrying = not at.in_time
        for self._reach in REACHES:
            for parameter, value in self._parameters:
                parameter.value = np.maximum(value(at), 0)
            if (fault := self._attempt()) is None:
                return float(self._program.value)
        raise SolverError(f"Clarabel {fault} on a subproblem of sca.")

    def _attempt(self) -> str | None:
        """Solve once with Clarabel. Returns what went wrong, if anything."""
        with warnings.catch_warnings(action="ignore"):  # inaccurate answers are checked here
            try:
                self._program.solve(
                    cp.CLARABEL, enforce_dpp=True, warm_start=False, **_STALLED_ANSWERS
                )
            except cp.SolverError:
                return "failed"
            if self._program.status == cp.OPTIMAL:
                return None
            if self._program.status != cp.OPTIMAL_INACCURATE:
                return f"ended as {self._program.status}"
            worst = np.max([np.max(each.violation()) for each in self.constraints])
        return None if worst <= TRUSTED_VIOLATION else f"broke a constraint by {worst:.2g}"

    def next_powers_w(self, at: Point) -> Any:
        """The powers of the solution."""
        return at.power_w * np.clip([power.value for power in self.power], 1 / REACH, REACH)

    def step(self, at: Point, penalty: float) -> tuple[Point, dict[str, float]]:
        """The next point, with the subproblem's objective in joules and the penalties V1 to V4."""
        raise NotImplementedError

    def _latency_limit(self, at: Point) -> float:
        shortest = at.shortest_s / at.problem.deadline_s
        return 1.01 * shortest if self.hurrying else max(1 - SAFETY, shortest)


def _frequency_share(at: Point) -> Any:
    clients = client_arrays(at.problem)
    return clients.cycles / at.compute_s / clients.max_cpu_hz
