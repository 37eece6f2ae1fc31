"""A client that hasn't had a turn is judged by the least that any other was asked or has sent."""

import numpy as np
import pytest

from fl_mmimo import Scenario, load_run
from ledgers import column, table
from toy_clients import Clients
from toy_loop import Loop, train


def test_one_sample_is_data_and_none_is_not():
    seen, toy = [], Clients(4, count=lambda client: [0, 1, 5][client])
    train(None, toy, 2, selection=lambda view: seen.append(view) or [0, 1, 2])
    assert seen[1].samples.tolist() == [0, 1, 5, 3]


@pytest.mark.notes("dropped")
def test_a_guess_of_the_upload_stands_where_most_clients_can_meet_it(tmp_path):
    model = [np.ones(250_000, np.float32)]  # too much to send at -132 dB, but not to receive
    clients = table(tmp_path, gain_db=[-100, -100, -132, -132])
    options = {"clients": clients, "scenario": Scenario(deadline_s=1), "samples": [1] * 4}
    assert column(train(Loop(model=model), **options), "outcome")[2:] == ["dropped"] * 2


@pytest.mark.notes("idle-round")
def test_a_cohort_that_no_battery_can_pay_for_is_idle(tmp_path):
    options = {"clients": table(tmp_path, battery_j=[9, 1e-12]), "selection": lambda _: [1]}
    assert column(train(None, Clients(2), **options), "outcome") == ["battery"]


def test_the_powers_are_means_over_each_clients_time_on_the_link(tmp_path):
    train(out=tmp_path)
    ledger = load_run(tmp_path)
    ((_, allocation),) = ledger.allocations()
    assert allocation.problem.to_dict()["downlink_bits"] == 32_000
    for name, link in (("downlink", allocation.downlink), ("uplink", allocation.uplink)):
        means_w = np.average(link.power_w, axis=0, weights=link.duration_s)
        assert column(ledger, f"{name}_power_w") == pytest.approx(means_w)


@pytest.mark.parametrize("scenario", [{"antennas": 4}, {"coherence_samples": 4}])
def test_a_cell_too_small_for_the_cohort_still_serves_those_that_are_left(scenario, tmp_path):
    options = {"clients": table(tmp_path, battery_j=[9, 9, 9, 0]), "scenario": Scenario(**scenario)}
    assert train(**options).rounds[0]["trained"] == 3
