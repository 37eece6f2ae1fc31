"""The joint policy, in whole runs."""

import itertools
import json
import math

import numpy as np
import pytest

from fl_mmimo import InputError, Scenario
from fl_mmimo.report.scores import jain_index
from fl_mmimo.selection.joint import joint
from fl_mmimo.selection.registry import load_policy
from ledgers import column, table
from toy_clients import Clients
from toy_loop import Loop, train
from worked_views import priced_view

MODEL = [np.random.default_rng(0).normal(size=(100, 200)).astype("f4")]
CELL = Scenario(cycles_per_sample=3e4, local_epochs=2, samples=600, deadline_s=0.1)


def run(rounds=1, clients=4, selection="joint", losses=None, pool=None, **keys):
    toy = Clients(clients)
    toy.count = lambda _: toy.configs[-1][1]["mmimo-samples"]
    toy.metrics = lambda client: {"train_loss": losses[client] if losses else 1.0}
    options = {"scenario": CELL.replace(**keys), "selection": selection, "design": "async"}
    loop = Loop(model=MODEL, fraction=min(10 / clients, 1))
    return train(loop, toy, rounds, clients=pool, **options)


def bits_per_value(ledger, link):
    return np.array(column(ledger, f"{link}_bits")) / MODEL[0].size


def after(steps, **settings):
    """The policy, as it chooses once the run has made so many steps."""

    def policy(view):
        view.state["steps"] = steps
        return load_policy("joint")[1](view, **settings)

    return policy


def test_it_switches_compression_on_and_orders_short_turns_of_whole_batches():
    ledger = run(rounds=3)
    assert ledger.settings["compression"] == "auto"
    assert all(each % 32 == 0 and each < 600 for each in column(ledger, "samples"))
    assert (bits_per_value(ledger, "uplink") < bits_per_value(ledger, "downlink")).all()
    assert bits_per_value(ledger, "downlink").max() < 8
    assert not ledger.settings["notes"]


def test_dear_computing_shortens_turns_and_buys_bits():
    cheap, dear = (run(cycles_per_sample=each, time_price_w=0.01) for each in (3e3, 3e5))
    assert column(dear, "samples")[0] < column(cheap, "samples")[0] / 3
    assert bits_per_value(dear, "downlink") > bits_per_value(cheap, "downlink") + 0.5


def test_a_weak_channel_gets_fewer_bits_and_fewer_turns(tmp_path):
    pool = table(tmp_path, gain_db=[-90, -90, -90, -119])
    ledger = run(rounds=40, pool=pool, deadline_s=1, time_price_w=0.01)
    weak, bits = np.array(column(ledger, "client")) == 3, bits_per_value(ledger, "downlink")
    assert 0 < weak.mean() < 0.25
    assert bits[weak].max() < bits[~weak].min()


def test_noise_widens_cohorts_and_shortens_turns_most_where_time_is_dear():
    def last(steps, **keys):
        ledger = run(rounds=10, clients=10, selection=after(steps, bits=False), **keys)
        return ledger.rounds[-1]["trained"], column(ledger, "samples")[-1]

    (early, long), (late, short) = last(0), last(2000)
    assert early == 1 < late
    assert short < long
    assert last(1200, devices="pixel-3", bs_circuit_w=20)[0] > last(1200)[0]


def test_it_adds_up_its_steps_so_that_the_cohort_grows_by_itself():
    ledger = run(rounds=12, clients=10, selection="joint:horizon=10", time_price_w=1)
    sizes = [row["trained"] for row in ledger.rounds]
    assert (sizes[0], sizes) == (1, sorted(sizes))
    assert sizes[-1] >= 6


def test_a_client_whose_battery_cant_pay_for_the_turn_isnt_asked(tmp_path):
    pool = table(tmp_path, gain_db=[-80, -110, -110], battery_j=[1e-9, 99, 99])
    ledger = run(rounds=3, clients=3, pool=pool)
    assert set(column(ledger, "client")) == {1, 2}


def test_turns_fit_the_deadline_and_who_cannot_is_passed_over(tmp_path):
    pool = table(tmp_path, cycles_per_sample=[3e5, 3e5, 3e5, 3e7])
    free, tight = (run(rounds=8, pool=pool, deadline_s=s, time_price_w=1) for s in (0.1, 0.01))
    assert max(column(tight, "samples")) < min(column(free, "samples"))
    assert set(column(tight, "outcome")) == {"trained"}
    assert set(column(tight, "client")) == {0, 1, 2}


@pytest.mark.notes("idle-round", "unknown-samples")
def test_a_client_without_data_is_tried_once():
    toy = Clients(4)
    toy.count = lambda client: toy.configs[-1][1]["mmimo-samples"] * (client != 1)
    scenario = CELL.replace(samples=None)
    ledger = train(Loop(model=MODEL), toy, 20, scenario=scenario, selection="joint")
    assert column(ledger, "client").count(1) == 1


def test_high_losses_get_more_turns_but_all_get_some():
    turns = run(rounds=60, clients=6, losses=[3, 3, 3, 1, 1, 1]).participation()
    assert min(turns[:3]) > max(turns[3:]) > 0


@pytest.mark.parametrize("loss", [1.0, 0.0, -2.0, float("nan")])
def test_without_a_useful_loss_turns_are_spread_evenly(loss):
    assert jain_index(run(rounds=40, clients=8, losses=[loss] * 8).participation()) > 0.9


def test_its_memory_is_of_the_clients_that_it_has_heard():
    sizes = []

    def policy(view):
        orders = load_policy("joint")[1](view)
        sizes.append(len(json.dumps(view.state)))
        return orders

    run(rounds=3, clients=2000, selection=policy)
    assert max(sizes) < 300


@pytest.mark.parametrize(
    ("case", "appeal"),
    [
        ({"wait": [1, 4]}, 2),
        ({"samples_trained": [3e6, 0]}, 2),
        ({"samples": [1e6, 1]}, None),
        ({"samples": [1e6, 1], "sample_j": [0.004, 0], "wait": [1, 4]}, 2),  # it ignores orders
        ({"loss": [1, 3]}, 3),
    ],
)
def test_a_client_may_cost_more_by_the_cube_root_of_its_appeal(case, appeal):
    def order(turn_j):
        view = priced_view(3, state={"cohort": [0, 1, 2]}, turn_j=[0.64, turn_j, 0.64], **arrays)
        return joint(view)[0]

    arrays = {key: [*values, values[0]] for key, values in case.items()}
    samples = order(0.64).samples
    most_j = (0.64 + 0.004 * samples) * (appeal or 1 / samples) ** (1 / 3)
    most_j -= case.get("sample_j", [0, 0.004])[1] * samples
    assert (order(most_j - 0.01).client == 1, order(most_j + 0.01).client == 1) == (True, False)


def test_a_loss_counts_against_the_running_level_of_all_losses():
    state = {"cohort": [0, 1, 2]}
    joint(priced_view(3, state=state, loss=[math.exp(-1), math.exp(3), math.inf]))
    assert state["cohort"] == [1]
    joint(priced_view(3, state=state, loss=math.exp(8)))
    assert state["surprise"] == pytest.approx({"0": -2, "1": (2 + 6) / 2})  # the level is now 2


def test_its_settings():
    plain = run(rounds=30, selection="joint:bits=false,clients=false,batch=10")
    assert plain.settings["compression"] is None
    assert set(bits_per_value(plain, "uplink")) == {32}
    assert all(each % 10 == 0 for each in column(plain, "samples"))
    assert any(a == b for a, b in itertools.pairwise(column(plain, "client")))
    with pytest.raises(InputError, match="batch"):
        load_policy("joint:batch=2.5")
