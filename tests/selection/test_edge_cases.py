"""What the policies do with silent, slow and empty clients, and how their settings are read."""

import math
import sys

import numpy as np
import pytest

from fl_mmimo import InputError, Scenario, SelectionView
from fl_mmimo.compression.costs import MOST_BITS
from fl_mmimo.selection.energy_aware import cohort_lesson
from fl_mmimo.selection.oort import rewards
from fl_mmimo.selection.registry import load_policy
from worked_views import NAN, choose, make_view, priced_view


@pytest.mark.parametrize("name", ["energy-aware", "lyapunov"])
def test_if_all_are_too_slow_the_quickest_is_chosen_alone(name):
    assert choose(name, samples=[9000, 8000, 7000, 9500]) == [2]


def test_energy_aware_needs_one_sample_and_a_battery():
    assert choose("energy-aware", samples=[0, 1, 0, 600], battery_j=[9, 9, 9, 1e-9]) == [1]


@pytest.mark.parametrize(("design", "priced"), [("sb", "async"), ("sync", "sync")])
def test_energy_aware_prices_a_shortlist_and_nobody_twice(monkeypatch, design, priced):
    asked = []
    monkeypatch.setattr(SelectionView, "price", lambda _, *args: asked.append(args) or 1e-9)
    assert choose("energy-aware", size=4, round_=300, design=design) == [0, 1, 2, 3]
    assert [len(set(cohort)) for cohort, _ in asked] == [1, 1, 1, 2, 2, 2, 3, 3, 4]
    assert {each for _, each in asked} == {priced}


def at_fixed_prices(monkeypatch, own_j, name="energy-aware", **view):
    monkeypatch.setattr(SelectionView, "price", lambda _, cohort, __: sum(own_j[k] for k in cohort))
    return choose(name, count=len(own_j), given={"own_energy_j": own_j}, **view)


def test_energy_awares_appeal(monkeypatch):
    # A wait of 4 doubles the appeal, which pays for 2.6 + 0.7 J against 1 + 0.7 J, and no more.
    for dear_j, wanted in ((2.6, [0]), (2.8, [1])):
        case = {"round_": 4, "size": 1, "wait": [4, 1, 1]}
        assert at_fixed_prices(monkeypatch, [dear_j, 1, 1], samples=[9, 9, 8], **case) == wanted
    # At the default fairness, a turn already had divides it by 2**0.6 = 1.52.
    for samples, wanted in ((153, [0]), (151, [1])):
        case = {"size": 1, "times_trained": [1, 0], "samples": [samples, 100]}
        assert at_fixed_prices(monkeypatch, [1, 1], **case) == wanted


def test_energy_aware_adds_a_client_when_the_noise_pays_for_it(monkeypatch):
    # Two beat one once 2 / (2 + n) / 2.7 > 1 / (1 + n) / 1.7: at n = 2 / 0.7, or round 50.7.
    sizes = [len(at_fixed_prices(monkeypatch, [1, 1], round_=r, wait=4)) for r in (50, 51)]
    assert sizes == [1, 2]
    assert cohort_lesson([0], np.array([1.0, 3.0]), 1.6)[1] == pytest.approx(2.5 / 2)


def test_power_of_choice_puts_the_silent_last_and_needs_one_answer_ever():
    def probe(losses):
        return lambda clients: np.array(losses)[clients]

    state, silence = {}, probe([NAN] * 4)
    with pytest.raises(InputError, match=r"losses and got none. Give the clients an evaluate"):
        choose("power-of-choice:pool=1", probe=silence)
    assert len(choose("power-of-choice:pool=0.1", probe=silence)) == 1
    assert choose("power-of-choice", probe=probe([NAN, -2, NAN, -1]), state=state) == [1, 3]
    assert len(choose("power-of-choice", probe=silence, state=state)) == 2


@pytest.mark.parametrize("name", ["power-of-choice:fresh=false", "oort", "eafl"])
def test_policies_that_need_losses_say_so(name):
    with pytest.raises(InputError, match=f"policy {name.split(':')[0]} needs .* Report it as"):
        choose(name, times_trained=1)


@pytest.mark.parametrize("name", ["power-of-choice:fresh=false,pool=1", "oort"])
def test_clients_without_data_are_drawn_last(name):
    drawn = {choose(name, size=1, samples=[0, 0, 1, 0], seed=seed)[0] for seed in range(9)}
    assert drawn == {2}


def test_oort_takes_a_client_without_a_loss_for_an_average_one():
    losses = {"loss": [NAN, 1, 5, 2], "loss_rms": [NAN, 1, 5, 2]}
    assert rewards(make_view(round_=90, wait=1, **losses))[0].tolist() == [1600, 600, 3000, 1200]


def test_proportional_fair_starts_a_client_at_its_first_rate():
    state = {}
    choose(
        "proportional-fair",
        count=2,
        size=1,
        gain_db=[-90, NAN],
        available=[True, False],
        state=state,
    )
    choose("proportional-fair", count=2, size=1, available=[True, False], state=state)
    assert state["mean_bps"][1] == pytest.approx(0.98 * make_view(size=1).rate_bps[1])


def test_fedcs_asks_about_its_own_design():
    # One is slow on the air and the other at computing, which only async can overlap.
    case = {"count": 2, "samples": [10, 2800], "gain_db": [-124, -95]}
    assert choose("fedcs:share=1", design="sb", **case) == [0, 1]
    assert choose("fedcs:share=1", design="sync", **case) == [0]


def test_fedcs_allows_a_quarter_more_than_a_first_client_that_is_late():
    case = {"samples": [4000, 4500, 5500, 6000], "gain_db": -90, "size": 4}
    assert choose("fedcs:share=1", **case) == [0, 1]


def test_lyapunovs_defaults_and_its_slow_clients():
    state = {"queue": [0.4, 1.1, 0, 0], "unit_j": 1}  # less the budget of 0.3: 0.1 and 0.8
    case = {"size": 4, "state": state, "given": {"own_energy_j": [11, 1.2, math.inf, 1]}}
    assert choose("lyapunov", **case) == [1, 3]
    assert state["queue"] == pytest.approx([0.1, 0.8, 0, 0])
    in_debt = {"state": {"queue": [9, 9]}, "given": {"own_energy_j": [math.inf, 1]}}
    assert choose("lyapunov", count=2, **in_debt) == [1]
    assert len(choose("lyapunov", samples=0, scenario=Scenario(devices="phone"))) == 1


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("age:step=1", "policy age has no settings. Leave out 'step'"),
        ("fedcs:part=1", "setting of the policy fedcs"),
        ("fedcs:share=2", "^share must be from"),
        ("power-of-choice:fresh=2", "^fresh must be true or false"),
        ("lyapunov:v=0", "^v must be above zero"),
    ],
)
def test_a_wrong_setting_is_named(name, said):
    with pytest.raises(InputError, match=said):
        load_policy(name)


def test_a_policy_is_found_by_its_file_or_in_the_working_folder(tmp_path, monkeypatch):
    for folder, name in (("here", "by_module"), ("there", "by_path")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{name}.py").write_text(f"def pick(view):\n    return {name!r}\n")
    monkeypatch.chdir(tmp_path / "here")
    before = list(sys.path)
    assert load_policy("by_module:pick")[1](None) == "by_module"
    assert load_policy("../there/by_path.py:pick")[1](None) == "by_path"
    assert sys.path == before


def test_a_fixed_pool_stays_until_none_of_it_can_be_reached():
    def pool(**case):
        orders = load_policy("fixed-pool")[1](make_view(state=state, **case))
        assert {order.samples for order in orders} == {64}
        return sorted(order.client for order in orders)

    state = {}
    assert pool(samples=[9, 8, 1, 2]) == pool(samples=[1, 1, 9, 9]) == [0, 1]
    assert pool(available=[False, True, True, True]) == [1]
    assert pool(available=[False, False, True, True]) == [2, 3]


@pytest.mark.parametrize("name", ["joint", "adaptive"])
@pytest.mark.parametrize(
    ("case", "chosen"),
    [
        ({"samples": [0, 1, 0], "turn_j": [0.1, 1e9, 0.1]}, 1),  # only it has data
        ({"samples": 0, "turn_j": [9, 0.1, 9]}, 1),
        ({"turn_s": [3, 2, 3], "turn_j": [0.1, 9, 0.1]}, 1),  # nobody is in time
        ({"turn_s": [0.85, 0.1, 0.1], "turn_j": [0.1, 1, 9]}, 1),
        # A client whose turn can't be shortened may use all of the deadline.
        ({"turn_s": [0.85, 0.1, 1.1], "turn_j": [0.5, 9, 0.1], "sample_s": [0, 1e-6, 0]}, 0),
    ],
)
def test_who_gets_a_short_turn(name, case, chosen):
    assert [order.client for order in load_policy(name)[1](priced_view(3, **case))] == [chosen]


def test_joints_bits_stay_between_what_the_law_of_harm_and_the_coder_allow():
    for bit_j, bits in ((1e3, (1.5, 0.5)), (1e-30, (MOST_BITS, MOST_BITS))):
        (order,) = load_policy("joint")[1](priced_view(bits=True, bit_j=bit_j))
        assert (order.downlink_bits_per_value, order.uplink_bits_per_value) == bits
