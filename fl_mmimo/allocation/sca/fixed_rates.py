"""The subproblem of Algorithm 2, for the asynchronous and the synchronous design."""

from dataclasses import replace

import cvxpy as cp

from fl_mmimo.allocation.designs import Spatial
from fl_mmimo.allocation.sca.point import Point
from fl_mmimo.allocation.sca.subproblem import Expression, Subproblem, below_product


class FixedRates(Subproblem):
    """Algorithm 2's subproblem, in the powers, rates r, energies per bit omega and frequencies."""

    def __init__(self, design: Spatial, count: int) -> None:
        super().__init__(1, count)
        (down, below_down, down_energy), (up, _, up_energy) = self._link(0), self._link(1)
        if design.in_phases:
            phases = cp.Variable(3)
            self.constraints += [down <= phases[0], self.compute_time <= phases[1], up <= phases[2]]
            self.constraints.append(cp.sum(phases) <= self.latency)
        else:
            self.in_turn(down, below_down, up)
        self.finish(down_energy + self.compute_energy + up_energy)

    def _link(self, link: int) -> tuple[Expression, Expression, Expression]:
        """Each client's time, the tangent below it, and the link's energy."""
        rate, per_bit = self.rate_from_below(link, self.interference(link)), cp.Variable(self.shape)
        self.constraints.append(self.power[link] <= below_product(rate, per_bit))
        now = self.parameter(
            self.shape[1:], lambda at: at.duration_s[link, 0] / at.problem.deadline_s
        )
        energy = self.cost(self.shape, lambda at: (at.power_w * at.duration_s)[link], per_bit)
        return cp.multiply(now, cp.inv_pos(rate[0])), cp.multiply(now, 2 - rate[0]), energy

    def step(self, at: Point, penalty: float) -> tuple[Point, dict[str, float]]:
        """Solve the subproblem once. Algorithm 2 has no penalties, so `penalty` is unused."""
        figures = {
            "objective": self.solve(at) * at.energy_j,
            "v1": 0.0,
            "v2": 0.0,
            "v3": 0.0,
            "v4": 0.0,
        }
        return replace(at, power_w=self.next_powers_w(at)).repaired(), figures
