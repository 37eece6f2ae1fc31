"""The synchronous and the asynchronous design: one rate per client and link."""

import math
from typing import NamedTuple

from fl_mmimo.allocation.newton.kernels import fixed_solver
from fl_mmimo.allocation.newton.kernels.fixed_step import BORDER
from fl_mmimo.allocation.newton.kernels.fixed_terms import ALONE
from fl_mmimo.allocation.newton.tables import Tables
from fl_mmimo.common.errors import SolverError
from fl_mmimo.physics.problem import Floats

TARGET_GAP = 1e-8
PROMISED_GAP = 1e-5
ROUGH_GAP = 1e-3


class FixedRates(NamedTuple):
    """The cheapest round or, if none is feasible, the shortest with its latency as objective."""

    feasible: bool
    objective: float
    bound: float
    steps: int
    time_s: Floats  # as in fixed_terms.py

    @property
    def link_s(self) -> Floats:
        """Each client's time on each link, as [link, client]."""
        return self.time_s[:-BORDER].reshape(2, -1)


def optimum(tables: Tables, mode: int) -> FixedRates:
    """The optimum, proved by its duality gap."""
    found = _solved(tables, mode, TARGET_GAP)
    gap = found.objective - found.bound
    if not gap <= PROMISED_GAP * found.bound and not (
        gap <= ROUGH_GAP * found.bound and _at_the_limit(tables, mode)
    ):
        raise SolverError(
            f"newton stopped before it had proved the optimum: it reached "
            f"{found.objective:.6g} against a bound of {found.bound:.6g}. Check the problem's "
            "units; if they are right, please report it with the output of Problem.to_dict()."
        )
    return found


def _at_the_limit(tables: Tables, mode: int) -> bool:
    """Whether the deadline is within 0.01% of the shortest, where rounding loosens the bound."""
    sooner = tables.with_deadline(tables.deadline_s * (1 - 1e-4))
    return not rough(sooner, mode).feasible


def rough(tables: Tables, mode: int) -> FixedRates:
    """The optimum to a looser gap, for a starting point or a lower bound."""
    return _solved(tables, mode, ROUGH_GAP)


def _solved(tables: Tables, mode: int, gap: float) -> FixedRates:
    work = fixed_solver.clean_workspace(tables.count)
    return FixedRates(
        *fixed_solver.solve(tables.clients, tables.cell, mode, gap, work), work.time_s.copy()
    )


def bound_for_any_order_j(tables: Tables) -> float:
    """A bound for the session-based design: each client with the array to itself."""
    # The slightly later deadline keeps an interior where the relaxation is exact, at K = 1.
    found = rough(tables.with_deadline(tables.deadline_s * (1 + 1e-6)), ALONE)
    return found.bound if found.feasible else math.inf
