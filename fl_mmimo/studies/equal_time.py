"""The least energy of given rounds within a total time. docs/comparing.md explains the score."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from fl_mmimo.allocation.allocate import allocate, shortest_deadline_s
from fl_mmimo.model.allocation import Allocation
from fl_mmimo.model.errors import SolverError
from fl_mmimo.model.problem import Problem

CURVE = (1 / 64, 1 / 8, 8, 64, 512)  # prices, over the one that fills the budget
Orders = tuple[Sequence[int], Sequence[int]]


class Point(NamedTuple):
    """All rounds, planned at one price of time."""

    energy_j: float
    time_s: float
    price_w: float


Plan = Callable[[float], Point]


class Frontier(NamedTuple):
    """`within` is None if the rounds can't be done in the budget at any energy."""

    within: Point | None
    curve: list[Point]  # by time
    shortest_s: float | None  # known if they can't


def frontier(
    problems: Sequence[Problem], design: str, budget_s: float, energy_j: float
) -> Frontier:
    """`energy_j` is what the rounds cost as they ran; it only gives the search its scale."""
    if not problems:
        return Frontier(Point(0.0, 0.0, 0.0), [], None)
    guess_w, quick = energy_j / budget_s, "sync" if design == "sync" else "async"
    shortest_s = _shortest_s(problems, quick)
    if design == "sb" and shortest_s >= budget_s:
        shortest_s, quick = _shortest_s(problems, design), design
    # No round has a deadline of its own any more.
    free = [replace(each, deadline_s=max(budget_s, shortest_s)) for each in problems]
    plan: Plan = cache(partial(_plan, free, quick, None))
    if shortest_s >= budget_s:
        return Frontier(None, _curve(plan, 8 * guess_w), shortest_s)
    price_w = _filling_price_w(plan, budget_s, guess_w, 4.0)
    if design != quick:  # the best orders hardly depend on the price, and are slow to find
        orders = [_orders_of(allocate(replace(each, time_price_w=price_w))) for each in free]
        plan = cache(partial(_plan, free, design, orders))
        price_w = _filling_price_w(plan, budget_s, price_w or guess_w, 1.2)
    found = plan(price_w)
    if price_w and abs(found.time_s / budget_s - 1) < 1e-3:  # the price is the curve's slope
        found = Point(found.energy_j + price_w * (found.time_s - budget_s), budget_s, price_w)
    curve = [found, found._replace(time_s=budget_s), *_curve(plan, price_w or guess_w)]
    return Frontier(found, sorted(curve, key=_by_time), None)


def _shortest_s(problems: Sequence[Problem], design: str) -> float:
    """With the room that a solver needs."""
    return 1.0001 * sum(shortest_deadline_s(each, design, "newton") for each in problems)


def _plan(
    problems: Sequence[Problem], design: str, orders: Sequence[Orders] | None, price_w: float
) -> Point:
    found = [
        allocate(replace(each, time_price_w=price_w), design, orders=orders[at] if orders else None)
        for at, each in enumerate(problems)
    ]
    return Point(
        sum(each.energy_j for each in found), sum(each.latency_s for each in found), price_w
    )


def _orders_of(allocation: Allocation) -> Orders:
    down, up = (link.active.sum(axis=0) for link in (allocation.downlink, allocation.uplink))
    return down.argsort().tolist(), (-up).argsort().tolist()


def _filling_price_w(plan: Plan, budget_s: float, guess_w: float, factor: float) -> float:
    """The lowest price at which the rounds fit. Steps grow until they pass it."""
    from scipy.optimize import brentq  # scipy is slow to load

    def overrun(log_price: float) -> float:
        return math.log(plan(math.exp(log_price)).time_s / budget_s)

    near = math.log(guess_w)
    late = overrun(near) > 0
    if not late and plan(0.0).time_s <= budget_s * (1 + 1e-9):
        return 0.0
    step = math.log(factor) * (1 if late else -1)
    while (overrun(far := near + step) > 0) == late:
        if abs(far - math.log(guess_w)) > 25:
            if late:
                raise SolverError("The rounds barely fit the time budget. Allow 1% more.")
            return math.exp(far)  # they fit at any price above zero
        near, step = far, math.copysign(min(2 * abs(step), 3), step)
    return math.exp(brentq(overrun, near, far, xtol=1e-3))


def _curve(plan: Plan, price_w: float) -> list[Point]:
    return sorted((plan(price_w * factor) for factor in CURVE), key=_by_time)


def _by_time(point: Point) -> float:
    return point.time_s
