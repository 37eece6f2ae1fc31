"""A battery pays for the device's own energy, is never overdrawn, and dies of no guess."""

import numpy as np
import pytest

from fl_mmimo import Run, Scenario, allocate
from ledgers import column, table
from toy_clients import BITS, Clients
from toy_loop import Loop, train

# Computing costs 1e-28 * cycles**3 in a second: 0.1 mJ for 100 samples, and 0.1 J for 1,000.
CELL = Scenario(deadline_s=1, cycles_per_sample=1e6, local_epochs=1)


@pytest.mark.parametrize("selection", ["round-robin", "energy-aware"])
def test_a_small_client_is_not_priced_at_the_others_samples(selection, tmp_path):
    toy = Clients(4, count=lambda client: 100 if client == 3 else 1000)
    clients = table(tmp_path, battery_j=[9, 9, 9, 0.01], gain_db=[-90, -90, -90, -110])
    ledger = train(Loop(fraction=0.5), toy, 6, scenario=CELL, clients=clients, selection=selection)
    assert ledger.participation()[3] > 0
    assert 3 not in column(ledger, "client", 1)
    assert [row["alive"] for row in ledger.rounds] == [4] * 6


def test_a_failure_on_a_guess_drains_no_battery(tmp_path):
    toy = Clients(3, count=lambda client: [1000, 1000][client])  # the third raises
    ledger = train(toy=toy, scenario=CELL, clients=table(tmp_path, battery_j=[9, 9, 0.01]))
    assert column(ledger, "outcome") == ["trained", "trained", "failed"]
    assert (column(ledger, "battery_j")[2] > 0.0099, ledger.rounds[0]["alive"]) == (True, 3)


@pytest.mark.parametrize(
    ("samples", "battery_j", "done", "sent"),
    [(1000, 0.0125, 0.5, False), (1, 1e-3, 1, True)],
    ids=["computing", "uploading"],
)
def test_a_battery_that_gives_out_midway(tmp_path, samples, battery_j, done, sent):
    large = [np.ones(1_000_000, np.float32)]
    toy = Clients(2, count=lambda _: samples, update=lambda *_: large)
    loop = Loop(aggregate=lambda *_: [np.ones(1000, np.float32)])
    clients = table(tmp_path, battery_j=[9, battery_j], gain_db=[-90, -110])
    ledger = train(loop, toy, rounds=2, scenario=CELL, clients=clients)
    assert column(ledger, "outcome") == ["trained", "exhausted", "trained", "battery"]
    assert loop.arrived == [[0], [0]]
    row = ledger.clients[1]
    assert 0.999 * battery_j < row["device_j"] <= battery_j
    assert row["cycles"] == pytest.approx(done * samples * 1e6, rel=0.02)
    assert (8 < row["uplink_bits"] < 32e6) == sent
    assert [(each["failed"], each["alive"]) for each in ledger.rounds] == [(1, 1), (0, 1)]


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize("design", ["sb", "sync"])
@pytest.mark.parametrize(
    ("preset", "battery_j", "flops"),
    [("5g-phones", 1.5, 4e9), ("measured-phones", 1.5, 4e10), ("paper", 0.05, 3e10)],
)
def test_batteries_that_give_out_together_are_each_emptied(preset, battery_j, flops, design):
    keys = {"devices": "phone"} if preset == "paper" else {}
    cell = Scenario.load(preset, battery_j=battery_j, deadline_s="auto", **keys)
    with Run(10, design, scenario=cell, meter=False) as run:
        for turn in (this := run.round(np.ones(200_000, "f4"), range(10))):
            own = flops * (0.5 + turn.client / 9)
            turn.upload(turn.model, flops=own, activations=own / 3e3, parameter_updates=own / 200)
        assert len(this.updates) < 10
    paid_j = [row["device_j"] for row in run.ledger.clients if row["outcome"] == "exhausted"]
    assert len(paid_j) >= 5
    assert 0.999 * battery_j < min(paid_j) <= max(column(run.ledger, "device_j")) <= battery_j


def test_a_client_that_cannot_pay_for_known_work_is_not_asked(tmp_path):
    clients = table(tmp_path, battery_j=[9, 0.09, 0, 0.11], samples=[1000] * 4)
    ledger = train(toy=(toy := Clients(4)), scenario=CELL, clients=clients)
    assert column(ledger, "outcome") == ["trained", "battery", "battery", "trained"]
    assert sorted(client for client, _ in toy.configs) == [0, 3]
    assert (column(ledger, "energy_j")[1], ledger.rounds[0]["alive"]) == (0, 1)


@pytest.mark.parametrize("selection", ["random", "energy-aware", "best-channel", lambda _: [0]])
@pytest.mark.parametrize("method", ["newton", "heuristic"])
def test_alive_counts_who_can_pay_whoever_is_chosen(selection, method, tmp_path):
    clients = table(tmp_path, battery_j=[9] * 71 + [0.05] * 29, samples=[1000] * 100)
    options = {"scenario": CELL, "clients": clients, "selection": selection, "method": method}
    ledger = train(Loop(fraction=0.05), Clients(100), 2, **options)
    assert [row["alive"] for row in ledger.rounds] == [71, 71]


@pytest.mark.parametrize("method", ["newton", "heuristic"])
@pytest.mark.parametrize("overheads", [{}, {"bs_circuit_w": 2, "ue_efficiency": 0.3}])
@pytest.mark.parametrize("deadline_s", [1, 1e-3])
def test_a_battery_is_flat_just_below_the_cost_of_a_round_alone(
    tmp_path, method, overheads, deadline_s
):
    cell = CELL.replace(devices="phone", deadline_s=deadline_s, **overheads)
    problem = cell.problem([-115], cycles=[1e7], downlink_bits=BITS, uplink_bits=BITS)
    if deadline_s < 1:
        with pytest.raises(Exception, match="can't meet") as caught:
            allocate(problem, "sync", method)
        problem = cell.problem(
            **problem.to_dict() | {"deadline_s": 1.25 * caught.value.shortest_deadline_s}
        )
    parts_j = allocate(problem, "sync", method).energy_parts_j
    cost_j = parts_j["compute_j"] + parts_j["uplink_j"]
    battery_j = [9, 1.01 * cost_j, 0.99 * cost_j]
    clients = table(tmp_path, battery_j=battery_j, samples=[10] * 3, gain_db=[-115] * 3)
    seen = []
    options = {"scenario": cell, "clients": clients, "method": method, "on_infeasible": "extend"}
    train(None, Clients(3), 2, selection=lambda v: seen.append(v) or [0], **options)
    assert seen[1].available.tolist() == [True, True, False]
    assert seen[1].battery_share[1:].tolist() == [1, 0]


def test_a_passing_fade_kills_no_battery_and_a_lasting_one_does(tmp_path):
    gains_db = [-100, -100, -135, -100, *[-135] * 12]
    clients = table(
        tmp_path,
        round=np.repeat(np.arange(1, 17), 2),
        client=["a", "b"] * 16,
        gain_db=[each for gain_db in gains_db for each in (-100, gain_db)],
        battery_j=[9, 1e-4] * 16,
        samples=[1, 1] * 16,
    )
    ledger = train(None, Clients(2), 16, scenario=CELL, clients=clients)
    assert column(ledger, "outcome")[1:8:2] == ["trained", "trained", "battery", "trained"]
    alive = [row["alive"] for row in ledger.rounds]
    assert (alive[:6], alive[-1]) == ([2] * 6, 1)


@pytest.mark.notes("dropped")
def test_a_client_that_is_too_slow_keeps_its_battery(tmp_path):
    clients = table(tmp_path, battery_j=[9, 9, 1e-3], samples=[10, 10, 3000])
    ledger = train(None, Clients(3), scenario=CELL, clients=clients)
    assert (column(ledger, "outcome")[2], ledger.rounds[0]["alive"]) == ("dropped", 3)


def test_energy_aware_minds_the_battery_but_not_for_the_base_station(tmp_path):
    def chosen(battery_j, **scenario):
        clients = table(tmp_path, battery_j=[battery_j, 9], samples=[10, 10], gain_db=[-110, -125])
        options = {"scenario": CELL.replace(**scenario), "clients": clients}
        return column(train(None, Clients(2), selection="energy-aware", **options), "client")

    assert (chosen(1e-4), chosen(1e-7)) == ([0], [1])
    assert chosen(1e-4, bs_efficiency=0.001) == [0]  # its beam then costs far over 1e-4 J
