"""A client that hasn't had a turn is judged by the least that any other was asked or has sent."""

import numpy as np
import pytest

from either_api import Server, column, table, train
from fl_mmimo import Scenario, load_run
from toy_flower import Toy

pytestmark = pytest.mark.filterwarnings("ignore::fl_mmimo.FlMmimoWarning")
MODEL = [np.ones((1000, 100), np.float32)]


def sized(share):
    return [MODEL[0][: round(1000 * share)]]


# What makes client 0 dear and client 1 cheap. Client 2's battery pays for a round like 1's, and
# client 3's doesn't.
CASES = {
    "epochs": ({}, lambda dear: (MODEL, {"epochs": 10 if dear else 1}), lambda dear: sized(0.01)),
    "parameters": ({}, lambda dear: (sized(1 if dear else 0.1), {}), lambda dear: sized(0.01)),
    "download": (
        {"ue_circuit_w": 1, "cycles_per_sample": 1},
        lambda dear: (sized(1 if dear else 0.1), {}),
        lambda dear: sized(0.001),
    ),
    "upload": (
        {"cycles_per_sample": 1},
        lambda dear: (MODEL, {}),
        lambda d: sized(1 if d else 0.1),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_battery_is_flat_only_below_the_cheapest_turn_so_far(case, tmp_path):
    scenario, order, reply = CASES[case]
    server = Server(model=MODEL, order=lambda k, _: order(k == 0), aggregate=lambda *_: MODEL)

    def run(*battery_j):
        toy, turns = Toy(clients=4, update=lambda k, *_: reply(k == 0)), iter([[1], [0]])
        options = {"scenario": Scenario(**scenario), "samples": [1000] * 4}
        options["clients"] = table(tmp_path, battery_j=[99, 99, *battery_j])
        return train("message", server, toy, 2, selection=lambda _: next(turns), **options)

    cheap_j, dear_j = column(run(99, 99), "device_j")
    assert dear_j > 5 * cheap_j
    assert [row["alive"] for row in run(1.1 * cheap_j, 0.9 * cheap_j).rounds] == [3, 3]


def test_a_packed_model_kills_no_battery_and_drops_nobody(tmp_path):
    packed = [np.ones(10_000, np.uint8)]
    server, toy = (
        Server(model=packed, aggregate=lambda *_: packed),
        Toy(2, update=lambda *_: packed),
    )
    options = {"clients": table(tmp_path, battery_j=[99, 0.01]), "samples": [100_000] * 2}
    ledger = train(
        "message", server, toy, 2, scenario=Scenario(), selection=lambda _: [0], **options
    )
    assert (column(ledger, "outcome"), ledger.rounds[1]["alive"]) == (["late"] * 2, 2)


def test_one_sample_is_data_and_none_is_not():
    seen, toy = [], Toy(clients=4, count=lambda client: [0, 1, 5][client])
    train("message", None, toy, 2, selection=lambda view: seen.append(view) or [0, 1, 2])
    assert seen[1].samples.tolist() == [0, 1, 5, 3]


@pytest.mark.parametrize(("samples", "wanted"), [(None, [50, 60]), ([90, 90], [90, 90])])
def test_a_silent_evaluation_is_charged_the_clients_own_samples(samples, wanted):
    toy, cell = Toy(clients=2, tested=lambda _: 1 / 0), Scenario(cycles_per_sample=9)
    options = {"samples": samples, "scenario": cell, "charge_evaluation": True}
    ledger = train(
        "message", Server(evaluate=1.0, order=lambda _, model: (model, {})), toy, **options
    )
    assert column(ledger, "samples", phase="evaluate") == wanted
    assert column(ledger, "outcome", phase="evaluate") == ["failed"] * 2


def test_a_guess_of_the_upload_stands_where_most_clients_can_meet_it(tmp_path):
    model = [np.ones(250_000, np.float32)]  # too much to send at -132 dB, but not to receive
    clients = table(tmp_path, gain_db=[-100, -100, -132, -132])
    options = {"clients": clients, "scenario": Scenario(), "samples": [1] * 4}
    assert (
        column(train("message", Server(model=model), **options), "outcome")[2:] == ["dropped"] * 2
    )


def test_a_cohort_that_no_battery_can_pay_for_is_idle(tmp_path):
    options = {"clients": table(tmp_path, battery_j=[9, 1e-12]), "selection": lambda _: [1]}
    assert column(train("message", None, Toy(clients=2), **options), "outcome") == ["battery"]


def test_the_powers_are_means_over_each_clients_time_on_the_link(tmp_path):
    train("message", out=tmp_path)
    ledger = load_run(tmp_path)
    ((_, allocation),) = ledger.allocations()
    assert allocation.problem.to_dict()["downlink_bits"] == 32_000
    for name, link in (("downlink", allocation.downlink), ("uplink", allocation.uplink)):
        means_w = np.average(link.power_w, axis=0, weights=link.duration_s)
        assert column(ledger, f"{name}_power_w") == pytest.approx(means_w)


@pytest.mark.parametrize("scenario", [{"antennas": 4}, {"coherence_samples": 4}])
def test_a_cell_too_small_for_the_cohort_still_serves_those_that_are_left(scenario, tmp_path):
    options = {"clients": table(tmp_path, battery_j=[9, 9, 9, 0]), "scenario": Scenario(**scenario)}
    assert train("message", **options).rounds[0]["trained"] == 3
