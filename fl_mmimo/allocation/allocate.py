"""`allocate`: pick the method, enforce its limits, and audit its result."""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, fields, replace
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from fl_mmimo.allocation import heuristic
from fl_mmimo.allocation.audit import audit_schedule
from fl_mmimo.allocation.custom import METHODS, Allocator, OwnMethod
from fl_mmimo.allocation.designs import DESIGNS, OWN, Design, Spatial, design_named
from fl_mmimo.allocation.no_download import with_tokens, without_tokens
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import ANY_ROUND
from fl_mmimo.common import checks
from fl_mmimo.common.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    missed_deadline,
    require,
    unknown_name,
)
from fl_mmimo.physics.energy import fronthaul_j
from fl_mmimo.physics.problem import Array, Ints, Problem, count_of_access_points

MOST_WITH_ACCESS_POINTS = 200  # clients


class _Solver(NamedTuple):
    """The method `newton` for one design. Each function takes the problem, then the design."""

    solve: Callable[[Problem, Any, Ints | None], Allocation]  # the third is any fixed orders
    shortest_deadline_s: Callable[[Problem, Any], float]
    meets_deadline: Callable[[Problem, Any], bool]


def _newton(design: Design, problem: Problem) -> _Solver:
    return _loaded(design, design.sums or problem.access_points > 1)


@cache
def _loaded(design: Design, by_matrix: bool) -> _Solver:
    """A design's solver, loaded when it is first needed: numba and SciPy take seconds."""
    if by_matrix:
        from fl_mmimo.allocation import beams

        return _Solver(beams.solve, beams.shortest_deadline_s, beams.meets_deadline)
    if isinstance(design, Spatial):
        from fl_mmimo.allocation.newton import compiling
        from fl_mmimo.allocation.newton import solve as compiled

        if design.has_orders:
            compiling.before_first_sessions(compile_fixed_rates)
        found = _Solver(compiled.solve, compiled.shortest_deadline_s, compiled.meets_deadline)
    else:
        from fl_mmimo.allocation.orthogonal import solve

        found = {
            "fdma": _Solver(solve.in_bands, solve.shortest_in_bands_s, solve.fits_in_bands),
            "tdma": _Solver(solve.in_slots, solve.shortest_in_slots_s, solve.fits_in_slots),
        }[design.name]
    return _Solver(
        lambda own, *rest: without_tokens(found.solve(with_tokens(own), *rest), own),
        lambda own, design: found.shortest_deadline_s(with_tokens(own), design),
        lambda own, design: found.meets_deadline(with_tokens(own), design),
    )


def compile_fixed_rates() -> None:
    """Compile all that the paper's designs need, but for the solver of sessions."""
    allocate(ANY_ROUND, "async")


def allocate(
    problem: Problem,
    design: str = "sb",
    method: str | Allocator = "newton",
    *,
    orders: tuple[Sequence[int], Sequence[int]] | None = None,
    seed: int = 0,
) -> Allocation:
    """Plan one round: its powers, sessions and CPU frequencies, audited against the model.

    Example:
        >>> from fl_mmimo import Scenario
        >>> problem = Scenario(antennas=64).problem(gain_db=[-98, -107, -116])
        >>> [round(allocate(problem, design).energy_j, 4) for design in ("sync", "sb")]
        [0.0265, 0.0236]

    Args:
        problem: The round.
        design: "sync", "async" or "sb" (session-based), as in Vu et al.; "fdma" or "tdma"; or
            "air", for a problem with `air_values`.
        method: "newton", which minimises the energy; the paper's "sca" or "heuristic"; or your own
            function of the problem and the design's name, which may be given as "file.py:function".
        orders: For "newton" under "sb" or "tdma", fixes two lists of the clients' indices: the
            order in which they leave the downlink, and that in which they join the uplink.
        seed: Decides the start of "sca". The other methods draw nothing.

    Returns:
        The allocation, with its joules, its latency and a lower bound.

    Raises:
        InfeasibleError: If the deadline can't be met. It holds one that can.
        InputError: If the method doesn't apply to this design, cell or number of clients.
        SolverError: If the method fails.
    """
    if not isinstance(problem, Problem):
        raise InputError("allocate takes a Problem. Build one with Problem.from_dict(...).")
    chosen, method = design_named(design), method_named(method)
    check_size(problem.num_clients, problem, design, method)
    chosen.check_problem(problem)
    if orders is not None and not (chosen.has_orders and method == "newton"):
        ordered = " or ".join(f'"{name}"' for name, each in DESIGNS.items() if each.has_orders)
        raise InputError(
            f'orders applies only to design={ordered} with method="newton". Leave it out.'
        )
    if isinstance(method, OwnMethod):
        return _by_own(problem, chosen, method)
    if method == "newton":
        given = None if orders is None else _positions(orders, problem.num_clients)
        allocation = _with_fronthaul(problem, lambda p: _newton(chosen, p).solve(p, chosen, given))
    elif method == "sca":
        seed = checks.whole("seed", seed, lowest=0)
        allocation = _by_sca(problem, cast(Spatial, chosen), seed)
    else:
        allocation = heuristic.solve(problem, chosen)
    audit_schedule(allocation)  # the split among clients is audited where it is made
    return allocation


def method_named(method: str | Allocator) -> str:
    """A built-in method's name, or the user's allocator, loaded."""
    if isinstance(method, str) and (method in METHODS or isinstance(method, OwnMethod)):
        return method
    if callable(method) or ":" in str(method):
        return OwnMethod(method)
    error = unknown_name("method", method, METHODS)
    raise InputError(f"{error} Or give your own as file.py:function.")


def shortest_deadline_s(problem: Problem, design: str, method: str) -> float:
    """The shortest deadline of a scheme. With newton and sca it is the design's own."""
    check_size(problem.num_clients, problem, design, method)
    chosen = design_named(design)
    if method == "heuristic":
        return heuristic.shortest_deadline_s(problem, chosen)
    least_s = _newton(chosen, problem).shortest_deadline_s(problem, chosen)
    if isinstance(method, OwnMethod):
        return method.shortest_deadline_s(problem, chosen, least_s)
    return least_s


def meets_deadline(problem: Problem, design: str, method: str) -> bool:
    """Whether `allocate` would find the round feasible, at a fraction of its cost."""
    check_size(problem.num_clients, problem, design, method)
    chosen = design_named(design)
    if method == "heuristic":
        return shortest_deadline_s(problem, design, method) <= problem.deadline_s
    if isinstance(method, OwnMethod):
        return _attempt(problem, chosen, method) is not None
    return _newton(chosen, problem).meets_deadline(problem, chosen)


def most_clients(design: str, method: str) -> int:
    """The largest round that a method takes under a design. Refuses a pair that doesn't exist."""
    limits = design_named(design).most_clients
    if (most := limits.get(OWN if isinstance(method, OwnMethod) else method)) is None:
        known = " or ".join(name for name in limits if name != OWN)
        raise InputError(f"The method {method} doesn't apply to the design {design}. Use {known}.")
    return most


def check_size(clients: int, cell: Array, design: str, method: str) -> None:
    """Refuse a round that is too large for the base station, or past the method's limit."""
    design_named(design).check_cohort(clients, cell)
    most = most_clients(design, method)
    if count_of_access_points(cell) > 1:
        most = MOST_WITH_ACCESS_POINTS
        if method != "newton":
            raise InputError(f"Several access points need the method newton, not {method}.")
    if clients > most:
        raise InputError(
            f"{method} takes at most {most} clients a round for the "
            f"design {design}, not {clients}. Select fewer, or choose another design or method."
        )


def _with_fronthaul(problem: Problem, solve: Callable[[Problem], Allocation]) -> Allocation:
    """No choice changes what the fronthaul takes for the bits, so solvers needn't know of it."""
    if not problem.fronthaul_j_per_bit:
        return solve(problem)
    found, more_j = solve(replace(problem, fronthaul_j_per_bit=0.0)), np.sum(fronthaul_j(problem))
    energy_j, bound_j = found.energy_j + float(more_j), found.lower_bound_j + float(more_j)
    return replace(found, problem=problem, energy_j=energy_j, lower_bound_j=bound_j)


def _attempt(problem: Problem, design: Design, method: OwnMethod) -> Allocation | None:
    try:
        return method.attempt(problem, design)
    except SolverError:
        if meets_deadline(problem, design.name, "newton"):
            raise
        return None  # an impossible round is no allocator's fault


def _by_own(problem: Problem, design: Design, method: OwnMethod) -> Allocation:
    if (found := _attempt(problem, design, method)) is None:
        try:
            shortest_s = shortest_deadline_s(problem, design.name, method)
        except SolverError:
            allocate(problem, design.name)  # if the round is impossible, that is to be said first
            raise
        raise missed_deadline(f"The allocator {method}", problem.deadline_s, shortest_s)
    try:
        best = allocate(problem, design.name)
    except InfeasibleError:  # it has found orders that our search hasn't
        return found
    own_j, best_j = (
        each.energy_j + problem.time_price_w * each.latency_s for each in (found, best)
    )
    bound_j = min(best.lower_bound_j, found.energy_j)  # the audit allows it 1e-6
    return replace(found, lower_bound_j=bound_j, excess_over_newton=own_j / best_j - 1)


def _by_sca(problem: Problem, design: Spatial, seed: int) -> Allocation:
    require("cvxpy", extra="sca", needed_by="The method sca")
    from fl_mmimo.allocation.sca import solve as sca  # cvxpy is slow to load

    unused = ("precoder", "air_error", "air_share")
    optional = (f for f in fields(problem) if f.default is not MISSING and f.name not in unused)
    overheads = [
        f.name for f in optional if np.any(np.array(getattr(problem, f.name)) != f.default)
    ]
    if isinstance(problem.ue_power_w, tuple):
        overheads.append("ue_power_w for each client")
    if overheads:
        raise InputError(
            f"sca solves the paper's model, which has no {', '.join(overheads)}. Use the "
            "method newton, or leave these at their defaults."
        )
    # A local method can't prove a round infeasible. newton settles that, and supplies nothing else.
    if not meets_deadline(problem, design.name, "newton"):
        shortest_s = shortest_deadline_s(problem, design.name, "newton")
        raise missed_deadline(design.name, problem.deadline_s, shortest_s)
    return without_tokens(sca.solve(with_tokens(problem), design, seed), problem)


def _positions(orders: tuple[Sequence[int], Sequence[int]], count: int) -> Ints:
    if len(orders) != 2 or any(sorted(order) != list(range(count)) for order in orders):
        raise InputError(f"orders must be two lists, each with every client from 0 to {count - 1}.")
    return np.array([orders[0], orders[1][::-1]], dtype=np.int64)
