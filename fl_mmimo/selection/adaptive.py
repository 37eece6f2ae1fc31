"""A policy that keeps a small cohort awake until its data is used up. docs/adaptive.md has it."""

import math

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.prices import Linear, Tariff
from fl_mmimo.selection import adaptive_schedule, adaptive_utility
from fl_mmimo.selection.turn_terms import (
    ROOM,
    TurnTerms,
    able,
    clients_with_data,
    of_median_client,
    terms_for,
)
from fl_mmimo.selection.view import SelectionView

FEWEST_STEPS = 2  # a single step shows nothing of the optimiser, and takes too many rounds
PATIENCE_ROUNDS = 100.0  # a run that is longer needs more steps, so its turns grow with it
STAY_PASSES = 3.0  # a newcomer is expected to stay for so many passes over its data,
PAYBACK = 5.0  # or until its turns have cost so many times its waking


def adaptive(
    view: SelectionView, batch: int = 32, breadth: float = 0.0, bits: bool = True
) -> list[Order]:
    """Short turns for the clients whose data teaches most for its joules, waking included."""
    batch, breadth = checks.whole("batch", batch), checks.within("breadth", breadth, 0, 1)
    pool, bits = clients_with_data(view), bits and view.bits_per_value is not None
    seen = adaptive_schedule.read(view)
    first_size = _first_size(view, pool, batch, bits)
    # The cohort doubles rather than creeps, as each waking makes the whole round wait.
    doublings = int(math.log2(1 + seen.growth / first_size))
    size = min(int(first_size) << doublings, view.cohort_size, pool.size)
    tariff = view.tariff(view.time_price_w / size, size)
    awake_j = _once_awake(view, tariff, size)
    steps = _cheapest_steps(view, of_median_client(awake_j, pool), batch, bits)
    steps = max(round(steps * max(view.round / PATIENCE_ROUNDS, 1)), seen.steps)
    steps *= 2 if seen.tries_longer else 1
    turn = terms_for(view, awake_j, _in_time(view, tariff, pool, steps, batch, bits), bits)
    lesson = adaptive_utility.read(view) / (1 + view.times_trained) ** breadth
    # A turn that is longer than a client's data repeats it, unless the client ignores orders.
    lesson *= np.where(awake_j.sample > 0, np.clip(view.samples / turn.samples, 1e-9, 1), 1)
    pool = able(view, pool, tariff, size, turn)
    turn_j = awake_j.of(*turn)
    cohort = _best_cohort(view, pool, size, lesson, turn_j, turn)
    view.state.update(cohort=cohort, ordered_steps=int(turn.samples) // batch)
    view.state["turn_j"] = float(turn_j[cohort].mean())
    return turn.orders(cohort, bits)


def _once_awake(view: SelectionView, tariff: Tariff, size: int) -> Linear:
    """What turns cost a client that is already listening."""
    reach_j = view.reach_j + view.time_price_w / size * view.reach_s
    return tariff.cost_j._replace(turn=tariff.cost_j.turn - reach_j)


def _first_size(view: SelectionView, pool: Ints, batch: int, bits: bool) -> float:
    """The first cohort's size. The dearer waking is, the longer it stays, and the larger it is."""
    if "first_size" not in view.state:
        size = view.cohort_size
        typical_j = of_median_client(
            _once_awake(view, view.tariff(view.time_price_w / size), size), pool
        )
        turn_j = typical_j.of(*terms_for(view, typical_j, FEWEST_STEPS * batch, bits)).item()
        view.state["first_size"] = 2 + math.sqrt(np.median(view.reach_j[pool]) / turn_j)
    return float(view.state["first_size"])


def _cheapest_steps(view: SelectionView, typical_j: Linear, batch: int, bits: bool) -> int:
    """The number of SGD steps that costs as much as the rest of a turn.

    That is the cheapest way forward if an update grows with the root of its steps, as noise does.
    """
    if not (step_j := batch * typical_j.sample.item()):
        return FEWEST_STEPS
    _, down, up = terms_for(view, typical_j, FEWEST_STEPS * batch, bits)
    return min(
        max(round(typical_j.of(0, down, up).item() / step_j), FEWEST_STEPS),
        adaptive_schedule.MOST_STEPS,
    )


def _in_time(
    view: SelectionView, tariff: Tariff, pool: Ints, steps: int, batch: int, bits: bool
) -> int:
    """The samples of so many steps, or of as many as the median client has the time for."""
    fastest_s, typical_j = (
        of_median_client(each, pool) for each in (tariff.fastest_s, tariff.cost_j)
    )
    if (step_s := batch * fastest_s.sample.item()) and not view.extends:
        _, down, up = terms_for(view, typical_j, steps * batch, bits)
        spare_s = ROOM * view.deadline_s - fastest_s.of(0, down, up).item()
        steps = max(int(min(steps, spare_s / step_s)), 1)
    return steps * batch


def _best_cohort(
    view: SelectionView, pool: Ints, size: int, lesson: Floats, turn_j: Floats, turn: TurnTerms
) -> list[int]:
    """The clients that teach most for their joules, with each waking spread over a stay.

    Newcomers share one wait. So each possible wait gives a cohort, and the best of those is taken.
    """
    wake_j, wait_s = view.reach_j[pool], view.reach_s[pool]
    stay = np.minimum(
        STAY_PASSES * view.samples[pool] / turn.samples, PAYBACK * wake_j / turn_j[pool]
    )
    stay = np.maximum(stay, 1)
    # A change of clients doubles a turn's lesson, but only that of a stay's first turn.
    lesson = lesson[pool] * (1 + (1 - 1 / view.wait[pool]) / stay)
    cost_j = turn_j[pool] + wake_j / stay
    ranked, size = (-lesson / cost_j).argsort(kind="stable"), min(size, pool.size)

    def merit(cohort: Ints) -> float:
        waiting_j = view.time_price_w * wait_s[cohort].max() / stay[cohort].max()
        return float(lesson[cohort].sum() / (cost_j[cohort].sum() + waiting_j))

    cohorts = (ranked[wait_s[ranked] <= longest_s][:size] for longest_s in np.unique(wait_s))
    chosen: list[int] = pool[max((c for c in cohorts if c.size == size), key=merit)].tolist()
    return chosen
