"""The least energy of given rounds within a total time. docs/comparing.md explains the score."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fl_mmimo.allocation.allocate import allocate, shortest_deadline_s
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.common.errors import SolverError
from fl_mmimo.physics.problem import Problem

CURVE = (1 / 64, 1 / 8, 8, 64, 512)  # prices, over the one that fills the budget
HASTE = 1e5  # a price, over the first guess, at which rounds are as short as they can be
NEAR = 1e-3  # a plan this close to the budget fills it
Orders = tuple[Sequence[int], Sequence[int]]


class Point(NamedTuple):
    """All rounds, planned at one price of time."""

    energy_j: float
    time_s: float
    price_w: float


class Rounds(NamedTuple):
    """A run's exchanges in their order, and its lasting costs before the first."""

    problems: Sequence[Problem]
    cohorts: Sequence[Sequence[int]]
    clock: Clock


class _Planner:
    """Plans all rounds under one design at a price of time, and keeps each plan that it makes."""

    def __init__(self, rounds: Rounds, design: str, orders: Sequence[Orders] | None = None) -> None:
        self._rounds, self._design = rounds, design
        self._orders: Sequence[Orders | None] = orders or [None] * len(rounds.problems)
        self.points: dict[float, Point] = {}

    def __call__(self, price_w: float) -> Point:
        if price_w not in self.points:
            (problems, cohorts, clock), energy_j, time_s = self._rounds, 0.0, 0.0
            for problem, cohort, orders in zip(problems, cohorts, self._orders, strict=True):
                found = allocate(
                    replace(problem, time_price_w=price_w), self._design, orders=orders
                )
                extra, clock = clock.advanced(cohort, found)
                energy_j += found.energy_j + extra.energy_j
                time_s += found.latency_s + extra.wait_s
            self.points[price_w] = Point(energy_j, time_s, price_w)
        return self.points[price_w]


class Frontier(NamedTuple):
    """Least energy against total time. `within` is None if no energy would meet the budget."""

    within: Point | None
    curve: list[Point]  # by time
    shortest_s: float | None  # known if they can't


def frontier(rounds: Rounds, design: str, budget_s: float, energy_j: float) -> Frontier:
    """The least energy of these rounds within the budget, and at other total times.

    `energy_j` is what the rounds cost as they ran; it only gives the search its scale.
    """
    if not (problems := rounds.problems):
        return Frontier(Point(0.0, 0.0, 0.0), [], None)
    guess_w = energy_j / budget_s
    for quick in dict.fromkeys([design_named(design).stand_in.name, design]):
        shortest_s = _shortest_s(problems, quick)
        # No round has a deadline of its own any more.
        free = [replace(each, deadline_s=max(budget_s, shortest_s)) for each in problems]
        plan = _Planner(rounds._replace(problems=free), quick)
        if rounds.clock:  # the waits come on top
            shortest_s = max(shortest_s, 1.0001 * plan(HASTE * guess_w).time_s)
        if shortest_s < budget_s:
            break
    else:
        return Frontier(None, _curve(plan, 8 * guess_w), shortest_s)
    price_w = _filling_price_w(plan, budget_s, guess_w, 4.0)
    # The best orders hardly depend on the price, and are slow to find.
    if design_named(design).has_orders:
        priced = (replace(each, time_price_w=price_w) for each in free)
        orders = [_orders_of(allocate(each, design)) for each in priced]
        plan = _Planner(rounds._replace(problems=free), design, orders)
        price_w = _filling_price_w(plan, budget_s, price_w or guess_w, 1.2)
    found, others = plan(price_w), _curve(plan, price_w or guess_w)
    if rounds.clock:
        found = _cheapest_within(plan, budget_s, price_w, guess_w)
        # A plan that is both slower and dearer is no use to anyone.
        others = [p for p in others if p.time_s < found.time_s or p.energy_j < found.energy_j]
    if price_w and abs(found.time_s / budget_s - 1) < NEAR:  # the price is the curve's slope
        shift_j = found.price_w * (found.time_s - budget_s)
        found = Point(found.energy_j + shift_j, budget_s, found.price_w)
    curve = [found, found._replace(time_s=budget_s), *others]
    return Frontier(found, sorted(curve, key=_by_time), None)


def _cheapest_within(plan: _Planner, budget_s: float, filling_w: float, guess_w: float) -> Point:
    """The cheapest plan that fits. Under a lasting cost, one that hurries may be the cheaper.

    The waits make the time jump with the price, so every plan that was tried is a candidate.
    """
    from scipy.optimize import minimize_scalar  # scipy is slow to load

    minimize_scalar(
        lambda log_price: plan(math.exp(log_price)).energy_j,
        bounds=(math.log(filling_w or guess_w / 1000), math.log(max(filling_w, guess_w) * 100)),
        options={"xatol": 0.1},
    )
    longest_s = budget_s * (1 + NEAR * bool(filling_w) + 1e-9)
    return min(each for each in plan.points.values() if each.time_s <= longest_s)


def _shortest_s(problems: Sequence[Problem], design: str) -> float:
    """The least total time of these rounds, with the margin that a solver needs."""
    return 1.0001 * sum(shortest_deadline_s(each, design, "newton") for each in problems)


def _orders_of(allocation: Allocation) -> Orders:
    last_download = allocation.downlink.active[::-1].argmax(axis=0)  # counted from the end
    first_upload = allocation.uplink.active.argmax(axis=0)
    return (-last_download).argsort().tolist(), first_upload.argsort().tolist()


def _filling_price_w(plan: _Planner, budget_s: float, guess_w: float, factor: float) -> float:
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


def _curve(plan: _Planner, price_w: float) -> list[Point]:
    return sorted((plan(price_w * factor) for factor in CURVE), key=_by_time)


def _by_time(point: Point) -> float:
    return point.time_s
