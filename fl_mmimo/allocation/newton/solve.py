"""From a problem to an allocation by the Newton method."""

import math

import numpy as np

from fl_mmimo.allocation.designs import Spatial
from fl_mmimo.allocation.newton import fixed, orders
from fl_mmimo.allocation.newton.kernels.fixed_terms import ASYNC, SYNC
from fl_mmimo.allocation.newton.kernels.readout import read_out
from fl_mmimo.allocation.newton.tables import NO_TIME_S, Tables, make_tables
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import closed_form_bound_j
from fl_mmimo.common.errors import SolverError, missed_deadline
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Ints, Problem

MARGIN = 1 + 1e-6  # puts a reported shortest deadline safely on the feasible side
_NO_SESSIONS = np.zeros((2, 0), np.int64), np.zeros((2, 0, 0))  # orders and rates


class _TooSlowError(Exception):
    """The deadline can't be met. The argument is the shortest latency, without the access."""


def solve(problem: Problem, design: Spatial, given_orders: Ints | None = None) -> Allocation:
    """The allocation, or `InfeasibleError`. `given_orders` is [link, position], for `sb`."""
    try:
        return _solved(problem, design, given_orders)
    except _TooSlowError as error:
        shortest_s = _as_deadline_s(problem, error.args[0])
        raise missed_deadline(design.name, problem.deadline_s, shortest_s) from None


def _mode(design: Spatial) -> int:
    return SYNC if design.in_phases else ASYNC


def _as_deadline_s(problem: Problem, shortest_s: float) -> float:
    return shortest_s * MARGIN + 2 * problem.access_s


def _solved(problem: Problem, design: Spatial, given_orders: Ints | None) -> Allocation:
    tables = make_tables(problem)
    if design.has_orders:
        bound_j = fixed.bound_for_any_order_j(tables)
        if given_orders is None:
            best = _best_orders(tables, bound_j)
        else:
            best = _given_orders(tables, tables.source.argsort()[given_orders])
        schedule, steps = (best.orders, best.rate, best.time_s), best.steps
    else:
        found = fixed.optimum(tables, _mode(design))
        if not found.feasible:
            raise _TooSlowError(found.objective)
        schedule, bound_j, steps = (*_NO_SESSIONS, found.time_s), found.bound, found.steps
    shape, cpu_hz = (2, design.sessions(tables.count), tables.count), np.zeros(tables.count)
    power_w, duration_s, active = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    latency_s, energy_j = read_out(
        *(tables.clients, tables.cell, tables.source, *schedule, design.in_phases),
        *(power_w, duration_s, active, cpu_hz),
    )
    if access_s := 2 * problem.access_s:
        drawn_w = tables.cell["latency_w"].item() + tables.clients["served_w"].sum().item()
        latency_s, energy_j = latency_s + access_s, energy_j + drawn_w * access_s
        bound_j += drawn_w * access_s
    if price_w := problem.time_price_w:  # it has been weighed, and isn't charged
        energy_j -= price_w * latency_s
        bound_j = max(bound_j - price_w * problem.deadline_s, closed_form_bound_j(problem))
    return Allocation(
        problem=problem,
        design=design.name,
        method="newton",
        energy_j=energy_j,
        latency_s=latency_s,
        lower_bound_j=bound_j,
        cpu_hz=cpu_hz,
        downlink=Link(power_w[0], duration_s[0], active[0]),
        uplink=Link(power_w[1], duration_s[1], active[1]),
        iterations=steps,
    )


def shortest_deadline_s(problem: Problem, design: Spatial) -> float:
    """The shortest deadline that `solve` meets, whatever the problem's own."""
    tables = make_tables(problem).with_deadline(NO_TIME_S)
    found = fixed.optimum(tables, _mode(design))
    shortest_s = found.objective
    if design.has_orders:
        shortest_s = min(shortest_s, _quickest(tables, found).objective)
    return _as_deadline_s(problem, shortest_s)


def meets_deadline(problem: Problem, design: Spatial) -> bool:
    """Whether `solve` would succeed."""
    tables = make_tables(problem)
    if fixed.rough(tables, _mode(design)).feasible:
        return True
    if not design.has_orders or fixed.bound_for_any_order_j(tables) == math.inf:
        return False
    return shortest_deadline_s(problem, design) <= problem.deadline_s


def _best_orders(tables: Tables, bound_j: float) -> orders.Sessions:
    found = fixed.optimum(tables, ASYNC)
    if not found.feasible:
        quickest = _quickest(tables, found)
        slowed = _slowed_down(tables, quickest, found.objective)
        return orders.search(tables, slowed, bound_j, math.inf)
    best = orders.at_orders(tables, *_sessions_of(found))
    if best.objective < math.inf:
        best = orders.search(tables, best, bound_j, found.objective)
    return best if best.objective <= found.objective else _steady(tables, found)


def _given_orders(tables: Tables, given: Ints) -> orders.Sessions:
    _, guess_s = _sessions_of(fixed.rough(tables, ASYNC))
    best = orders.at_orders(tables, given, guess_s)
    if best.objective < math.inf:
        return best
    quickest = orders.at_orders(tables.with_deadline(math.inf), given, guess_s)
    return _slowed_down(tables, quickest, math.inf)


def _sessions_of(found: fixed.FixedRates) -> tuple[Ints, Floats]:
    """The orders and session lengths that the asynchronous times imply."""
    length_s = found.link_s.copy()
    length_s.sort()
    length_s[:, 1:] = length_s[:, 1:] - length_s[:, :-1]
    return found.link_s.argsort(kind="stable"), length_s.ravel()


def _quickest(tables: Tables, shortest: fixed.FixedRates) -> orders.Sessions:
    """The shortest session-based round, from the shortest asynchronous one."""
    unhurried = tables.with_deadline(math.inf)
    first = orders.at_orders(unhurried, *_sessions_of(shortest))
    return orders.search(unhurried, first, 0.0, shortest.objective)


def _slowed_down(tables: Tables, quickest: orders.Sessions, async_s: float) -> orders.Sessions:
    """The cheapest round at the orders of the quickest, if that one meets the deadline."""
    if quickest.objective * (1 + 2e-7) > tables.deadline_s:
        raise _TooSlowError(min(quickest.objective, async_s))
    slowed = orders.at_orders(tables, quickest.orders, quickest.time_s)
    if slowed.objective == math.inf:
        raise SolverError(
            "newton lost a barely feasible session-based round. Allow 0.1% more time."
        )
    return slowed


def _steady(tables: Tables, found: fixed.FixedRates) -> orders.Sessions:
    """The asynchronous optimum cut into sessions, for rounds in which they gain nothing."""
    first, length_s = _sessions_of(found)
    rate = tables.nats / found.link_s
    rate = np.take_along_axis(rate, first, axis=1)[:, None, :].repeat(tables.count, axis=1)
    time_s, no_prices = np.append(length_s, found.time_s[-1]), np.zeros(0)
    return orders.Sessions(first, found.objective, found.steps, time_s, rate, no_prices, no_prices)
