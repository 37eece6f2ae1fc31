"""Each baseline on a case small enough to work out on paper."""

import dataclasses
import math
from collections import Counter

import numpy as np
import pytest

from fl_mmimo import InputError, Scenario, allocate
from fl_mmimo.report.scores import jain_index
from fl_mmimo.selection.oort import rewards, utility
from fl_mmimo.selection.registry import POLICIES, load_policy
from ledgers import clients_with
from toy_clients import Clients, samples_of
from toy_loop import Loop, train
from worked_views import NAN, choose, make_view


def test_random_is_uniform_over_the_available():
    counts = Counter(
        c
        for seed in range(600)
        for c in choose("random", seed=seed, available=[True, False, True, True])
    )
    assert counts.keys() == {0, 2, 3}
    assert all(abs(count - 400) < 40 for count in counts.values())


def test_round_robin():
    state = {}
    assert [choose("round-robin", count=5, state=state) for _ in range(4)] == [
        [0, 1],
        [2, 3],
        [0, 4],
        [1, 2],
    ]


def test_best_channel_and_age():
    assert choose("best-channel", gain_db=[-110, -90, -120, -100]) == [1, 3]
    assert choose("age", round_=9, wait=[7, 1, 9, 3]) == [0, 2]


def test_proportional_fair():
    rate = make_view(count=2, size=1, gain_db=[-90, -120]).rate_bps
    state = {"mean_bps": [rate[0] / 2, rate[1] / 3]}  # ratios of 2 and 3
    assert choose("proportional-fair", count=2, size=1, gain_db=[-90, -120], state=state) == [1]
    assert state["mean_bps"] == pytest.approx([0.49 * rate[0], (0.98 / 3 + 0.02) * rate[1]])


def test_fedcs_adds_the_quickest_while_the_deadline_holds():
    # Computing takes 0.3 ms a sample: 0.6, 0.06, 1.2 and 0.3 s. The radio adds about 0.1 s.
    case = {"samples": [2000, 200, 4000, 1000], "gain_db": -95}
    assert choose("fedcs:share=1", size=2, **case) == [1, 3]
    assert choose("fedcs:share=1", size=4, **case) == [0, 1, 3]
    assert (
        len(
            {
                choose("fedcs", count=10, size=1, samples=np.arange(1, 11) * 99, seed=s)[0]
                for s in range(30)
            }
        )
        > 2
    )


def test_power_of_choice():
    losses = np.array([0.1, 0.9, 0.5, 0.7])
    assert choose("power-of-choice", probe=lambda clients: losses[clients]) == [1, 3]
    assert choose("power-of-choice:fresh=false", loss=[0.1, 0.9, NAN, 0.7]) == [1, 2]
    drawn = Counter(
        choose("power-of-choice:pool=1,fresh=false", count=2, size=1, samples=[900, 100], seed=s)[0]
        for s in range(500)
    )
    assert drawn[0] == pytest.approx(450, abs=25)


OORT = {
    "round_": 100,
    "wait": [99, 96, 75, 1],  # last seen in rounds 1, 4, 25 and 99
    "samples": 100,
    "loss": 1.0,
    "loss_rms": [1.0, 2.0, 3.0, 13.0],
    "given": {"fastest_s": [1, 1, 1, 2]},
}


def test_oort_has_one_rule():
    assert draws("oort:fedscale=true", **OORT) == draws("oort", **OORT)
    with pytest.raises(InputError, match="oort has no settings"):
        load_policy("oort:fedscale=false")


def test_fedscales_utility():
    # Of eleven rewards the tenth is the clip. The scale runs from 99.9 to the unclipped top.
    reward = np.array([100.0] * 8 + [300, 500, 1100])
    view = make_view(count=11, round_=100, wait=[99] * 8 + [96, 75, 1])
    bonus = np.sqrt(0.1 * math.log(100) / np.array([1, 4, 25, 99]))
    wanted = (np.array([0.1, 200.1, 400.1, 400.1]) / 1000.1 + bonus) * [1, 1, 1, 0.25]
    assert utility(view, reward, np.array([1] * 10 + [0.25]))[7:] == pytest.approx(wanted)


def draws(name, **case):
    """How often each client is the one chosen in 1,500 first calls."""
    policy, view, drawn = load_policy(name)[1], make_view(size=1, **case), Counter()
    for _ in range(1500):
        view.state.clear()
        drawn.update(policy(view))
    return drawn


def test_oort_draws_in_proportion_to_its_scores():
    scores = np.array([0.679, 0.423, 0.303, 0.267])  # by the formula of the test above
    drawn = draws("oort", **OORT)
    assert [drawn[c] / 1500 for c in range(4)] == pytest.approx(scores / scores.sum(), abs=0.04)


def test_a_lost_turn_gets_the_mean_reward_of_its_round():
    state = {"cohort": [0, 1, 2], "turns": [0, 0, 0]}
    case = {"loss_rms": [1, 3, NAN, 9], "loss": [1, 3, NAN, 9], "times_trained": [1, 1, 0, 1]}
    reward, _ = rewards(make_view(round_=3, size=3, wait=1, state=state, **case))
    assert (reward.tolist(), state["lost"]) == ([600, 1800, 1200, 5400], [(2, 1200)])


@pytest.mark.parametrize(
    ("since", "round_", "before", "after"),
    [
        *((1.1, 40, 50, 55), (0.8, 40, 50, 50), (1, 41, 50, 50), (1, 40, 98, 100)),
        *((6, 40, 50, 45), (5.9, 40, 50, 50), (6, 40, 7, 5)),
    ],
)
def test_oorts_pacer_lets_slower_clients_in_when_rewards_are_flat(since, round_, before, after):
    # Rewards are compared over two windows of 20 rounds, and this round adds none.
    state = {"recent": [10.0] * 21 + [0.0] * 18 + [round(200 * since)], "percentile": before}
    choose("oort", state=state, **OORT | {"round_": round_})
    assert (state["percentile"], len(state["recent"]), state["recent"][-1]) == (after, 40, 0)


def test_oorts_pacer_counts_the_rewards_of_the_exploited_clients_alone():
    state, case = {}, {"count": 8, "size": 4, "round_": 40, "wait": [1] * 4 + [40] * 4}
    choose("oort", state=state, loss=1, loss_rms=[1] * 4 + [NAN] * 4, **case)
    choose("oort", state=state, loss=1, loss_rms=[2] * 4 + [9] * 4, times_trained=1, **case)
    assert state["recent"] == [0, 2 * 600]


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize("name", ["oort", "eafl"])
def test_clients_whose_first_turn_was_lost_are_chosen_again(name):
    options = {"design": "async", "selection": name, "scenario": Scenario(dropout=0.5)}
    ledger = train(Loop(0.25), Clients(), 40, **options)
    turns = [[r["outcome"] for r in ledger.clients if r["client"] == c] for c in range(12)]
    unlucky = [each for each in turns if each[0] == "dropout"]
    assert len(unlucky) > 2
    assert all(len(each) > 1 for each in unlucky)


def test_the_one_line_rule():
    case = {"samples": [100, 200, 100, 100], "wait": [1, 1, 3, 5]}  # 1, 4, 3 and 2.5
    assert choose("one-line", given={"own_energy_j": [1, 1, 1, 2]}, **case) == [1, 2]


@pytest.mark.parametrize(
    ("name", "round_", "unseen"),
    [("oort", 2, 8), ("oort", 30, 5), ("oort", 31, 4), ("oort", 200, 3)],  # it rounds down
)
def test_oort_explores_less_and_less(name, round_, unseen):
    seen = np.arange(40) < 20
    case = {
        "wait": np.where(seen, 1, round_),
        "loss": np.where(seen, 1, NAN),
        "loss_rms": np.where(seen, 1, NAN),
    }
    assert sum(c >= 20 for c in choose(name, count=40, size=10, round_=round_, **case)) == unseen


def test_eafl():
    # A quarter of the battery's share gives rewards of 0.06, 0.14, 0.42 and 1, and so these scores.
    scores, case = np.array([0.68, 0.43, 0.52, 0.27]), OORT | {"battery_share": [0, 0.1, 1, 1]}
    drawn = draws("eafl", **case)
    assert [drawn[c] / 1500 for c in range(4)] == pytest.approx(scores / scores.sum(), abs=0.03)


def test_lyapunov():
    # In units of 2 J, spending of 0, 1, 2 and 0 meets a budget of 1/2, so the queues become
    # 0, 1/2, 3/2 and 5/2. With costs of 1, 1, 1 and 1/2 the scores are 1, 1/2, -1/2 and -1/4.
    state = {"queue": [0, 0, 0, 3]}
    case = {"given": {"own_energy_j": [2, 2, 2, 1]}, "spent_j": [0, 2, 4, 0]}
    assert choose("lyapunov:budget=1", state=state, **case) == [0, 1]
    assert state["queue"] == [0, 0.5, 1.5, 2.5]
    assert choose("lyapunov:budget=1", state={"queue": [0, 9, 9, 9]}, **case) == [0]


def test_energy_aware_weighs_lesson_energy_and_wait():
    assert choose("energy-aware", gain_db=[-125, -100, -125, -125]) == [1]
    assert choose("energy-aware", samples=[50, 50, 500, 3000]) == [2]
    assert choose("energy-aware", round_=3, size=1, wait=[1, 3, 1, 1]) == [1]
    unfair = {"gain_db": [-100, -120, -100, -100], "times_trained": [1, 0, 1, 1], "size": 1}
    assert choose("energy-aware:fairness=1", **unfair) == [1]
    assert choose("energy-aware:fairness=0", **unfair) != [1]


def test_fairness_evens_out_participation_at_a_price():
    ledgers = [run(f"energy-aware:fairness={fairness}", 48) for fairness in (0, 1)]
    assert jain_index(ledgers[0].participation()) < 0.8 < jain_index(ledgers[1].participation())
    assert ledgers[0].energy_j < ledgers[1].energy_j


def test_energy_aware_widens_the_cohort_later_and_when_circuits_count():
    def size(round_, **scenario):
        cell = Scenario(devices="phone", **scenario)
        return len(choose("energy-aware", count=20, size=10, round_=round_, scenario=cell))

    assert 1 == size(1) < size(60) < size(60, bs_circuit_w=2)


def test_the_view_is_frozen_and_prices_with_the_allocator():
    view = make_view(gain_db=[-100, -110, -170, -105])
    problem = Scenario(devices="phone").problem(
        [-100, -110], cycles=[3.6e8] * 2, downlink_bits=6e6, uplink_bits=6e6
    )
    assert view.price([1, 0]) == allocate(problem, "sb").energy_j
    assert view.price([0, 2]) == view.own_energy_j[2] == math.inf
    assert view.own_energy_j[:2].sum() == pytest.approx(view.price([0, 1]), rel=0.15)
    with pytest.raises(ValueError, match="read-only"):
        view.gain_db[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        view.cohort_size = 3


def run(selection, rounds=1, toy=None, **keys):
    scenario = Scenario(local_epochs=2, **keys)
    return train(
        Loop(0.34),
        toy or Clients(),
        rounds,
        selection=selection,
        scenario=scenario,
        samples=[samples_of(c) for c in range(12)],
    )


@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize("name", POLICIES)
def test_exactly_the_chosen_train_and_only_asking_costs_extra(name):
    chosen = []

    def watched(view):
        choice = POLICIES[name](view)
        chosen.append(sorted(getattr(each, "client", each) for each in choice))
        return choice

    ledger = run(watched, 4, toy := Clients(), availability=0.8)
    assert chosen == [clients_with(ledger, "trained", r) for r in (1, 2, 3, 4)]
    assert sorted(c for c, _ in toy.configs) == sorted(c for cohort in chosen for c in cohort)
    assert all((row["extra_j"] > 0) == (name == "power-of-choice") for row in ledger.rounds)


@pytest.mark.parametrize(
    "choice", [[], [0, 0], [99], [-1], [0, 1, 2, 3, 4], [0.5], None, [True], "01"]
)
def test_an_invalid_choice_names_the_policy(choice):
    def careless(view):
        return choice

    with pytest.raises(InputError, match="policy 'careless'"):
        run(careless)


def test_state_must_be_json():
    with pytest.raises(InputError, match="tolist"):
        run(lambda view: view.state.update(a=view.gain_db) or [0])


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("ort", "Did you mean 'oort'"),
        ("energy-aware:fair=1", "'fairness'"),
        ("energy-aware:fairness=7", "from 0 to 1"),
        ("nowhere:f", "Can't load"),
        ("math:pi", "isn't a function"),
    ],
)
def test_a_wrong_name_is_explained(name, said):
    with pytest.raises(InputError, match=said):
        load_policy(name)
