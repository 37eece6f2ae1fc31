"""Each part of docs/adaptive.md's rule, on a case that can be worked out on paper."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from fl_mmimo import InputError
from fl_mmimo.selection import adaptive_schedule, adaptive_utility
from fl_mmimo.selection.adaptive import adaptive
from worked_views import priced_view


def updates(cosines=((1,),), norms=1.0, persistence=1.0):
    count = len(cosines)
    found = {"cosines": np.array(cosines, float), "norms": np.full(count, norms)}
    return SimpleNamespace(clients=np.arange(count), persistence=persistence, **found)


def lessons_after(state, passes, cosines=None, **arrays):
    arrays = {"samples": 1, "samples_trained": passes, "times_trained": 2} | arrays
    view = priced_view(len(passes), state=state, **arrays)
    view.updates = cosines and updates(cosines)
    return adaptive_utility.read(view).tolist()


def test_without_losses_a_lesson_falls_with_the_root_of_the_passes():
    found = lessons_after({"cohort": [3]}, [0, 2, 8, 50], samples=[0, 1, 1, 2], loss=math.inf)
    assert found == pytest.approx([1, 1, 0.5, 0.08**0.5])
    assert lessons_after({"cohort": [0]}, [8], loss=1.0) == [0.5]  # no fresh data to compare with


def test_a_lesson_follows_the_loss_over_that_of_fresh_data_and_then_recovers():
    state = {"cohort": [0, 1]}
    assert lessons_after(state, [1, 1, 0], loss=[1, 3, math.nan]) == [1, 1, 1]
    share, fresh = 1 + (1 / 2 - 1) / 6, 2 + (5 - 2) / 2 / 6  # half of the cohort is still fresh
    share += (0.5 / fresh - share) / 6
    surprise = 1 + (3 / 2 - 1) / 6
    surprise += (1.5 - surprise) / 6  # 5 over the fresh loss counts as 1.5
    turns = {"times_trained": [2, 1, 2], "loss": [0.5, 5, math.nan]}
    assert lessons_after(state, [50, 1.5, 50], **turns) == pytest.approx(
        [share, surprise, (2 / 50) ** 0.5]
    )
    state["cohort"] = []
    assert lessons_after(state, [50, 1, 0], loss=0)[:2] == pytest.approx(
        [share + (1 - share) / 150, 1]
    )
    for _ in range(550):
        found = lessons_after(state, [50, 50, 50], loss=[0, 0, -1])
    assert (found, state["shares"]) == ([1, 1, 0.2], {})


def test_a_lone_fresh_client_still_moves_the_fresh_loss():
    state = {"cohort": list(range(5)), "fresh": 1.0}
    lessons_after(state, [1, 1.5, 9, 9, 9], loss=3)
    assert state["fresh"] == pytest.approx(1 + (3 - 1) * 0.3 / 6)


def test_of_two_that_are_alike_the_more_used_one_is_rated_low():
    def rarities(cosine):
        weights = np.array([1 / (1.3 + cosine), 1 / 1.3])
        return (weights / np.average(weights, weights=[2, 1])) ** 1.5

    state, cosines = {}, [[1, 1, -1], [1, 1, 0], [-1, 0, 1]]
    twin, rare = rarities(1)
    assert lessons_after(state, [0, 8, 0, 0], cosines) == pytest.approx([rare, twin / 2, rare, 1])
    twin, rare = rarities(5 / 6)  # cosines are running means
    found = lessons_after(state, [8, 0, 0, 0], np.eye(3).tolist())
    assert found == pytest.approx([twin / 2, rare, rare, 1])
    faded = [each + (1 - each) / 150 for each in (twin, twin, rare, 1)]
    assert lessons_after(state, [0] * 4) == pytest.approx(faded)


def test_the_second_of_three_that_are_alike_is_rated_against_the_one_that_stays():
    mean = (3 / 3.3 + 1 / 1.3) / 4
    cosines = [[1, 1, 1, 0]] * 3 + [[0, 0, 0, 1]]
    wanted = (1 / np.array([3.3, 2.3, 1.3, 1.3]) / mean) ** 1.5
    assert lessons_after({}, [0] * 4, cosines) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("case", "steps"),
    [
        ({}, 5),  # they cost as much as the rest of the turn
        ({"reach_j": 9, "reach_s": 1, "time_price_w": 4}, 5),
        ({"round_": 200}, 10),
        ({"turn_j": 0.01}, 2),
        ({"turn_j": 99}, 64),
        ({"sample_j": 0}, 2),
        ({"state": {"steps": 7}}, 7),
        ({"turn_s": 0.15, "sample_s": 0.2 / 32}, 3),  # 80% of the deadline
        ({"turn_s": 0.9}, 1),
    ],
)
def test_a_turns_steps(case, steps):
    assert {order.samples for order in adaptive(priced_view(size=2, **case))} == {32 * steps}


def test_dear_bits_lengthen_a_turn_and_each_client_gets_its_cheapest():
    def cheapest(harm):
        bits = np.linspace(0.5, 8, 751)
        return bits[((0.64 + 0.004 * 192 + 0.01 * (bits + 2.7)) / np.exp(-harm / 4**bits)).argmin()]

    (order,) = adaptive(priced_view(bits=True, turn_j=0.68))
    assert order.samples == 192
    assert (order.downlink_bits_per_value, order.uplink_bits_per_value) == pytest.approx(
        (cheapest(1), cheapest(0.05)), abs=0.04
    )
    assert adaptive(priced_view(bits=True), bits=False)[0].uplink_bits_per_value is None


@pytest.mark.parametrize(
    ("growth", "most", "size"),
    [(5, 30, 5), (5.1, 30, 10), (15, 30, 10), (15.1, 30, 20), (99, 7, 7)],
)
def test_a_cohorts_size(growth, most, size):
    # A turn of two steps costs 0.896 J, so the first cohort is 2 + sqrt(8.2 / 0.896) = 5.03.
    state = {"growth": growth}
    assert len(adaptive(priced_view(30, most, state=state, reach_j=8.2))) == size
    assert len(adaptive(priced_view(30, most, state=state, reach_j=0))) == size


@pytest.mark.parametrize(
    ("newcomer", "stay", "lesson"),
    [
        ({"samples": 320, "reach_j": 8}, 6, 1),  # three passes
        ({"samples": 1e6, "reach_j": 1.024}, 4, 1),  # five times the waking
        ({"samples": 40, "reach_j": 0.1}, 1, 0.25),  # a turn repeats its data
    ],
)
@pytest.mark.parametrize("breadth", [0, 1])
def test_a_newcomer_is_woken_once_it_teaches_more_for_its_joules(newcomer, stay, lesson, breadth):
    def chosen(passes):
        arrays = {"samples": [1e3, newcomer["samples"]], "reach_j": [0, newcomer["reach_j"]]}
        arrays |= {"samples_trained": [1e3 * passes, 0], "times_trained": [0.1, 0], "wait": [1, 4]}
        view = priced_view(time_price_w=2, reach_s=[0, 0.8], **arrays)
        return adaptive(view, breadth=breadth)[0].client

    turn_j = 0.64 + 0.004 * 160
    merit = lesson * (1 + 0.75 / stay) / (turn_j + (newcomer["reach_j"] + 2 * 0.8) / stay)
    passes = 2 / (merit * turn_j * 1.1**breadth) ** 2
    assert (chosen(0.99 * passes), chosen(1.01 * passes)) == (0, 1)


def test_among_equal_lessons_the_cheaper_client_trains_unless_it_lacks_the_battery():
    case = {"count": 3, "turn_j": [0.64, 0.3, 0.64], "reach_s": 1, "time_price_w": 2}
    chosen = [adaptive(priced_view(battery_j=each, **case))[0] for each in (0.95, [9, 0.93, 0])]
    assert [order.client for order in chosen] == [1, 0]  # it needs 0.3 + 0.64 J


def test_the_cohort_grows_while_the_running_mean_of_the_cosines_is_low():
    view, grown = priced_view(state={"turn_j": 1, "ordered_steps": 2}), []
    for view.round, cosine in enumerate([0.29, math.nan, 0.29, 0.36, 0.2], 1):
        view.updates = updates(persistence=cosine)
        grown.append(adaptive_schedule.read(view).growth)
    assert grown == pytest.approx([0, 0, 0.15, 0.15, 0.3])


@pytest.mark.parametrize(
    ("norm", "ordered", "kept"), [(2.9, 8, 8), (2.9, 128, 64), (2.7, 8, 4), (2, 8, 4), (1.9, 8, 2)]
)
def test_longer_turns_are_kept_by_their_updates_length_for_a_joule(norm, ordered, kept):
    view = priced_view(round_=6, state={"turn_j": 0.25, "ordered_steps": 4, "steps": 4})
    view.updates = updates(norms=0.5)
    assert adaptive_schedule.read(view) == (0, 4, True)
    view.round, view.updates = 7, updates(norms=0.5 * norm)
    view.state.update(turn_j=0.5, ordered_steps=ordered)
    assert adaptive_schedule.read(view) == (0, kept, False)


@pytest.mark.parametrize("wrong", [{"batch": 0}, {"breadth": 1.5}])
def test_a_bad_setting_is_named(wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))} must"):
        adaptive(priced_view(), **wrong)
