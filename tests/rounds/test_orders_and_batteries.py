"""Where orders meet the clients' own reports, batteries, probes and prices of time."""

import numpy as np
import pytest

from fl_mmimo import FlMmimoWarning, Order, Scenario, allocate
from ledgers import column, noted, table
from toy_clients import Clients
from toy_loop import Loop, train

CELL = Scenario(deadline_s=1, cycles_per_sample=1e5, local_epochs=2, samples=600)
MODEL = [np.random.default_rng(0).normal(size=(100, 200)).astype("f4")]


def obedient(count=4, **more):
    toy = Clients(count, **more)
    toy.count = toy.ordered
    return toy


def first_samples(toy):
    return [config["mmimo-first-sample"] for _, config in toy.configs]


@pytest.mark.notes("conflict")
def test_an_obedient_client_that_is_metered_far_above_its_declaration_moves_on():
    toy = obedient(metrics=lambda _: {"mmimo-cycles": 3 * 64 * 1e5})
    ledger = train(None, toy, 3, scenario=CELL, selection=lambda _: [Order(0, samples=64)])
    assert first_samples(toy) == [0, 64, 128]
    assert ledger.settings["notes"] == noted(ledger, "gave 1.92e+07 cycles (reported), not 6.4e+06")
    assert len(ledger.settings["notes"]) == 1


@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize("stated", [{"mmimo-cycles": 1.2e8}, {"mmimo-trained-samples": 1200}])
@pytest.mark.parametrize("weight", [600, 640, 1200])
def test_a_client_that_does_more_than_its_order_is_charged_for_it(stated, weight):
    toy = Clients(2, count=lambda _: weight, metrics=lambda _: stated, states_work=False)
    ledger = train(None, toy, scenario=CELL, selection=lambda _: [Order(0, samples=640)])
    assert column(ledger, "cycles") == [1200 * 1e5]
    assert noted(ledger, "was to train on 640")


@pytest.mark.notes("unknown-samples")
def test_obedient_clients_tell_their_data_or_a_note_asks_for_it():
    held, options = (
        [5, 5, 3000, 3000],
        {"scenario": CELL.replace(samples=None), "selection": "joint"},
    )
    silent = train(Loop(model=MODEL), obedient(), 8, **options)
    assert noted(silent, "held_samples")
    toy = obedient(metrics=lambda client: {"mmimo-held-samples": held[client]})
    telling = train(Loop(model=MODEL), toy, 60, **options)
    turns = telling.participation()
    assert (min(turns[2:]) > 2 * max(turns[:2]), telling.settings["notes"]) == (True, [])


@pytest.mark.notes("ignored-order")
def test_joint_treats_an_app_that_counts_batches_as_one_that_counts_samples():
    def turns(count):
        metrics = {"mmimo-trained-samples": 1200}
        toy = Clients(20, count=lambda _: count, metrics=lambda _: metrics, states_work=False)
        return train(Loop(0.25, model=MODEL), toy, 50, scenario=CELL, selection="joint")

    batches, samples = turns(19), turns(600)
    assert batches.participation() == samples.participation()
    assert np.count_nonzero(samples.participation()) >= 18
    assert batches.energy_j == pytest.approx(samples.energy_j)


def test_a_battery_lasts_while_it_can_pay_for_the_turns_that_are_ordered():
    def in_turn(view):
        return [Order(client, samples=74) for client in view.best(view.wait, 1)]

    cell = Scenario(cycles_per_sample=1e7, local_epochs=2, samples=90, battery_j=0.1)
    ledger = train(None, obedient(), 50, scenario=cell, selection=in_turn)
    assert column(ledger, "device_j") == pytest.approx([0.04] * 8, rel=0.1)
    assert [row["alive"] for row in ledger.rounds] == [4, 4, 4, 4, 3, 2, 1, 0]


@pytest.mark.parametrize("price", [{"time_price_w": 1}, {"bs_circuit_w": 1}])
def test_a_price_of_time_shortens_no_batterys_life(price, tmp_path):
    cell, gains = CELL.replace(cycles_per_sample=3e5, **price), {"gain_db": [-100] * 10}
    round_j = train(None, Clients(10), scenario=cell, clients=table(tmp_path, **gains))
    clients = table(tmp_path, battery_j=[5.01 * round_j.clients[0]["device_j"]] * 10)
    ledger = train(None, Clients(10), 20, scenario=cell, clients=clients)
    assert [(row["trained"], row["alive"]) for row in ledger.rounds] == [(10, 10)] * 4 + [(10, 0)]


def test_batteries_end_a_run_under_a_wasteful_allocator():
    def hurried(problem, design):
        found = allocate(problem, "sync", "heuristic")
        powers = {"downlink_power_w": found.downlink.power_w[0], "cpu_hz": 2e9}
        return powers | {"uplink_power_w": found.uplink.power_w[0]}

    # At 2 GHz a turn takes 48 mJ, where the optimum needs less than one.
    options = {"design": "sync", "method": hurried, "scenario": CELL.replace(battery_j=0.22)}
    for selection in (None, "random"):
        ledger = train(None, Clients(4), 100, selection=selection, **options)
        assert ledger.settings["status"] == "every battery is flat"
        assert [row["trained"] for row in ledger.rows_of()] == [4] * 4


def test_uncoded_probes_get_the_time_that_coded_training_does_not_need(tmp_path):
    large = [np.random.default_rng(0).normal(size=1_000_000).astype("f4")]
    clients = table(tmp_path, gain_db=[-133] * 4)
    options = {"selection": "power-of-choice", "compression": 1, "clients": clients}
    toy = Clients(4, metrics=lambda _: {"mmimo-cycles": 1e8})
    ledger = train(Loop(0.5, model=large), toy, 3, **options)
    assert column(ledger, "outcome") == ["trained"] * 6
    assert column(ledger, "outcome", phase="probe") == ["answered"] * 12
    assert ledger.rounds[-1]["latency_s"] > 2 * ledger.rounds[-1]["deadline_s"]


@pytest.mark.notes("paper-cpu")
def test_the_papers_cpu_with_real_cycles_gets_a_note():
    with pytest.warns(FlMmimoWarning, match="devices"):
        Scenario().problem([-100], cycles=2e7)
    cell = Scenario(devices="paper", local_epochs=1)
    assert noted(train(Loop(model=MODEL), scenario=cell, compression="auto"), "devices")
    assert not noted(train(Loop(model=MODEL), scenario=cell), "devices")
