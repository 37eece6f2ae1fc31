"""The one way to an allocation: pick the method, hold its limits, audit its result."""

from collections.abc import Sequence
from dataclasses import MISSING, fields

import numpy as np

from fl_mmimo.allocation import heuristic
from fl_mmimo.model import checks
from fl_mmimo.model.allocation import Allocation, design_name
from fl_mmimo.model.audit import audit_schedule
from fl_mmimo.model.errors import InputError, missed_deadline, unknown_name
from fl_mmimo.model.problem import Ints, Problem

MAX_CLIENTS = {
    "newton": {"sync": 5000, "async": 5000, "sb": 200},
    "heuristic": {"sync": 5000, "async": 5000, "sb": 200},
    "sca": {"sync": 50, "async": 50, "sb": 15},
}
METHODS = tuple(MAX_CLIENTS)


def allocate(
    problem: Problem,
    design: str = "sb",
    method: str = "newton",
    *,
    orders: tuple[Sequence[int], Sequence[int]] | None = None,
    seed: int = 0,
) -> Allocation:
    """The powers, sessions and CPU frequencies of a round, audited against the model.

    `orders` fixes the sessions of `sb` for `newton`: the clients' indices in the order in which
    they leave the downlink, and in the order in which they join the uplink. `seed` chooses the
    start of `sca`; the other methods draw nothing.

    Raises `InfeasibleError` if the deadline can't be met, and `SolverError` if the method fails.
    """
    if not isinstance(problem, Problem):
        raise InputError("allocate takes a Problem. Build one with Problem.from_dict(...).")
    design = design_name(design)
    check_size(problem.num_clients, design, method)
    if orders is not None and (design, method) != ("sb", "newton"):
        raise InputError('orders applies only to design="sb" with method="newton". Leave it out.')
    # numba and cvxpy take a while to load, so each is imported when its method is first used.
    if method == "newton":
        from fl_mmimo.allocation.newton import solve as newton

        given = None if orders is None else _positions(orders, problem.num_clients)
        allocation = newton.solve(problem, design, given)
    elif method == "sca":
        allocation = _by_sca(problem, design, checks.whole("seed", seed, lowest=0))
    else:
        allocation = heuristic.solve(problem, design)
    audit_schedule(allocation)  # the split among clients is audited where it is made
    return allocation


def shortest_deadline_s(problem: Problem, design: str, method: str) -> float:
    """The shortest deadline of a scheme. It is the design's, except for a heuristic."""
    check_size(problem.num_clients, design, method)
    if method == "heuristic":
        return heuristic.shortest_deadline_s(problem, design)
    from fl_mmimo.allocation.newton import solve as newton

    return newton.shortest_deadline_s(problem, design)


def meets_deadline(problem: Problem, design: str, method: str) -> bool:
    """Whether `allocate` would find the round feasible, at a fraction of its cost."""
    check_size(problem.num_clients, design, method)
    if method == "heuristic":
        return heuristic.shortest_deadline_s(problem, design) <= problem.deadline_s
    from fl_mmimo.allocation.newton import solve as newton

    return newton.meets_deadline(problem, design)


def size_limits(method: str) -> dict[str, int]:
    """The most clients, by design."""
    if method not in MAX_CLIENTS:
        raise unknown_name("method", method, METHODS)
    return MAX_CLIENTS[method]


def check_size(clients: int, design: str, method: str) -> None:
    """Refuse an unknown method, or a round past its limit."""
    if clients > (most := size_limits(method)[design]):
        raise InputError(
            f"{method} takes at most {most} clients a round for the "
            f"design {design}, not {clients}. Select fewer, or choose another design or method."
        )


def _by_sca(problem: Problem, design: str, seed: int) -> Allocation:
    from fl_mmimo.allocation.sca import solve as sca

    optional = (f for f in fields(problem) if f.default is not MISSING and f.name != "precoder")
    if overheads := [
        f.name for f in optional if np.any(np.array(getattr(problem, f.name)) != f.default)
    ]:
        raise InputError(
            f"sca minimises the paper's energy, which has no {', '.join(overheads)}. Use the "
            "method newton, or leave these at their defaults."
        )
    # A local method can't prove a round infeasible. newton settles that, and supplies nothing else.
    if not meets_deadline(problem, design, "newton"):
        raise missed_deadline(
            design, problem.deadline_s, shortest_deadline_s(problem, design, "newton")
        )
    return sca.solve(problem, design, seed)


def _positions(orders: tuple[Sequence[int], Sequence[int]], count: int) -> Ints:
    if len(orders) != 2 or any(sorted(order) != list(range(count)) for order in orders):
        raise InputError(f"orders must be two lists, each with every client from 0 to {count - 1}.")
    return np.array([orders[0], orders[1][::-1]], dtype=np.int64)
