"""The subproblem of Algorithm 1, for the session-based design."""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fl_mmimo.allocation.sca.point import Point
from fl_mmimo.allocation.sca.subproblem import (
    REACH,
    Expression,
    Subproblem,
    above_product,
    below_product,
)

LEAST_ASSIGNED = 1e-6  # the paper's bound on the rate divides by a client's power
LEAST_LENGTH = 1e-5  # of the longest session's
GAMMA = 0.01  # the paper's weight of V2, V3 and V4
RATE_UNIT_FLOOR = 0.1  # nats; scaling by a vanishing rate would blow its upper bound up


class _Link(NamedTuple):
    assigned: Expression  # relative, as is the next
    length: Expression
    time_below: Expression  # per client, in deadlines, as is the next
    time_above: Expression
    objective: Expression
    surplus: Expression  # V2 or V3 itself, in payloads


class Sessions(Subproblem):
    """Algorithm 1's subproblem. Its assignments are fixed, or range over [0, 1] if `relaxed`."""

    def __init__(self, count: int, relaxed: bool) -> None:
        super().__init__(count, count)
        self._relaxed, self._penalty = relaxed, 0.0
        down, up = self._links = self._link(0), self._link(1)
        self.in_turn(down.time_above, down.time_below, up.time_above)
        self._idle = self.latency - down.time_below - up.time_below
        v4 = cp.sum(self._idle - self.below_compute_time)
        self.finish(down.objective + self.compute_energy + up.objective + GAMMA / count * v4)

    def _link(self, link: int) -> _Link:
        shape, count = self.shape, self.shape[1]
        length = self.relative((count, 1))
        lengths = length @ np.ones((1, count))
        least = self.parameter((count, 1), lambda at: _least_length(at, link))
        self.constraints.append(length >= least)
        assigned, v1, time_below, time_above = None, 0, lengths, lengths
        if self._relaxed:
            assigned, v1 = self._assignment(link)
            time_below, time_above = cp.Variable(shape), cp.Variable(shape)
            self.constraints += [
                time_below <= below_product(assigned, lengths),
                time_above >= above_product(assigned, lengths),
            ]

        interference, data, spent = self.interference(link), cp.Variable(shape), cp.Variable(shape)
        moved = self.parameter(shape, lambda at: (at.payloads_per_s * at.duration_s)[link])
        self.constraints += [
            data <= below_product(self.rate_from_below(link, interference), time_below),
            data >= 0,
            cp.sum(cp.multiply(moved, data), axis=0) == 1,
            spent >= above_product(self.power[link], time_above),
        ]
        energy = self.cost(shape, lambda at: (at.power_w * at.duration_s)[link], spent)
        above, exact = self._data_from_above(link, interference, time_above)
        now = self.parameter(shape, lambda at: at.duration_s[link] / at.problem.deadline_s)
        return _Link(
            assigned,
            length,
            cp.sum(cp.multiply(now, time_below), axis=0),
            cp.sum(cp.multiply(now, time_above), axis=0),
            energy + v1 + GAMMA / count * (above - count),
            exact - count,
        )

    def _assignment(self, link: int) -> tuple[Expression, Expression]:
        """The relaxed assignment, and the weighted tangent above V1."""
        shape, count = self.shape, self.shape[1]

        def now(at: Point) -> Any:
            assert at.assigned is not None
            return at.assigned[link]

        relative = self.relative(shape)
        assigned = cp.multiply(self.parameter(shape, now), relative)
        # The sums as they are, with the solver's residuals: staying put must remain feasible.
        served = self.parameter((count - 1,), lambda at: now(at)[1:].sum(axis=1))
        self.constraints += [
            relative[0] == 1,
            cp.sum(assigned[1:], axis=1) == served,
            assigned[1:] <= assigned[:-1],
            relative >= self.parameter(shape, lambda at: np.minimum(LEAST_ASSIGNED / now(at), 1)),
            self.power_share[link] <= assigned,
        ]
        rising = self.parameter(shape, lambda at: self._penalty * now(at))
        falling = self.parameter(shape, lambda at: self._penalty * now(at) ** 2)
        return relative, cp.sum(
            cp.multiply(rising, relative) - cp.multiply(falling, 2 * relative - 1)
        )

    def _data_from_above(
        self, link: int, interference: Expression, time: Expression
    ) -> tuple[Expression, Expression]:
        """The sum of upper rates times upper times, in payloads: its convex bound, and itself."""
        shape = self.shape

        def nats(at: Point) -> Any:
            return np.log1p(at.sinr[link])

        def unit(at: Point) -> Any:
            return nats(at) + RATE_UNIT_FLOOR

        def weight(at: Point) -> Any:
            per_nat = at.payloads_per_s[link].sum(axis=0) / nats(at).sum(axis=0)
            return unit(at) * per_nat * at.duration_s[link]

        signal = self.parameter(shape, lambda at: at.sinr[link] / (1 + at.sinr[link]))
        growth = cp.multiply(signal, self.power[link] - interference) + interference - 1
        rate = cp.Variable(shape)
        self.constraints.append(
            cp.multiply(self.parameter(shape, unit), rate)
            >= self.parameter(shape, nats) + growth - cp.log(interference)
        )
        # The bound is ((x + y)^2 - 2 d (x - y) + d^2) / 4, with d = x - y at the current point.
        weights = self.parameter(shape, weight)
        tilt = self.parameter(shape, lambda at: weight(at) * RATE_UNIT_FLOOR / unit(at))
        offset = self.parameter(
            (), lambda at: (weight(at) * (RATE_UNIT_FLOOR / unit(at)) ** 2).sum()
        )
        bound = cp.multiply(weights, above_product(rate, time)) + cp.multiply(tilt, rate - time) / 2
        return cp.sum(bound) + offset / 4, cp.sum(cp.multiply(weights, cp.multiply(rate, time)))

    def step(self, at: Point, penalty: float) -> tuple[Point, dict[str, float]]:
        """Solve the subproblem once. `penalty` weighs V1 against the current energy."""
        self._penalty = penalty
        objective = self.solve(at)
        assert at.length_s is not None
        assert at.assigned is not None
        lengths = np.clip([link.length.value[:, 0] for link in self._links], 1 / REACH, REACH)
        assigned = at.assigned
        if self._relaxed:
            assigned = assigned * [link.assigned.value for link in self._links]
            assigned = np.minimum.accumulate(np.clip(assigned, LEAST_ASSIGNED, 1), axis=1)
        limit_w = np.array([at.problem.bs_power_w, at.problem.ue_power_w])[:, None, None]
        power_w = np.minimum(self.next_powers_w(at), assigned * limit_w)
        moved = replace(at, power_w=power_w, assigned=assigned, length_s=at.length_s * lengths)
        return moved.repaired(), {
            "objective": objective * at.energy_j,
            "v1": float((assigned - assigned**2).sum()),
            "v2": float(self._links[0].surplus.value),
            "v3": float(self._links[1].surplus.value),
            "v4": float((self._idle.value - self.compute_time.value).sum()),
        }


def _least_length(at: Point, link: int) -> Any:
    assert at.length_s is not None
    return np.minimum(LEAST_LENGTH * at.length_s[link].max() / at.length_s[link], 1)[:, None]
