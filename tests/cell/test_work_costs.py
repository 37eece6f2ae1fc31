"""Devices that pay for activations and parameter updates beside the FLOPs."""

import csv
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from fl_mmimo import FlMmimoWarning, InputError, Order, Run, Scenario, allocate, load_run
from ledgers import column, noted, table
from one_round import round_of
from programs import cli, run

EXAMPLES, DATA = Path(__file__).parents[2] / "examples", Path(__file__).parents[1] / "data"
FIT = (sys.executable, EXAMPLES / "fit_device.py")
MODEL = [np.zeros(10_000, "f4")]
COUNTS = {"flops": 6e8, "activations": 5e5, "parameter_updates": 2e6}
MEIZU_CYCLES = 0.0207 * 6e8 + 62.4 * 5e5 + 39.7 * 2e6
ESTIMATE = "Those are estimated"


def charged(counts, out=None, rounds=2, **options):
    options = {"scenario": Scenario(devices="meizu-16t", deadline_s=500)} | options
    with Run(3, meter=False, out=out, **options) as run:
        for _ in range(rounds):
            for turn in run.round(MODEL, range(3)):
                turn.upload(turn.model, samples=100, **counts)
    return run.ledger


def test_the_meizu_is_within_a_factor_of_two_of_each_measurement():
    with (EXAMPLES / "measured_training.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["device"].startswith("Meizu")]
    assert len(rows) == 28
    for row in rows:
        counts = {"flops": 6 * float(row["forward_macs"]), "activations": float(row["activations"])}
        counts["parameter_updates"] = float(row["parameters"]) / float(row["batch"])
        turn = charged(counts, rounds=1).clients[0]
        assert 0.5 < turn["compute_j"] / float(row["joules_per_sample"]) < 2
        assert 0.5 < turn["compute_s"] / float(row["seconds_per_sample"]) < 2
        assert turn["cpu_hz"] == pytest.approx(1.7088e9)


def test_the_fit_gives_the_shipped_phone_as_a_scenario_with_its_errors(tmp_path):
    printed = run(*FIT, EXAMPLES / "measured_training.csv", "--device", "meizu").stdout
    (tmp_path / "fitted.toml").write_text(printed)
    shipped, fitted = Scenario(devices="meizu-16t"), Scenario.load(tmp_path / "fitted.toml")
    assert fitted.problem([-100]) == shipped.problem([-100])
    assert float(re.search(r"joules .* ([\d.]+) times at worst", printed)[1]) < 2
    medians = re.findall(
        r"times are off by a median of (\d+)%", run(*FIT, EXAMPLES / "measured_training.csv").stdout
    )
    assert medians == ["23", "31", "25", "24"]


def test_the_fit_finds_the_costs_that_made_its_table(tmp_path):
    macs, activations, parameters = np.random.default_rng(0).lognormal(12, 2, (3, 8))
    seconds = 1e-10 * 6 * macs + 2e-9 * activations + 3e-8 * parameters / 4
    columns = {"model": range(8), "batch": [4] * 8, "forward_macs": macs, "parameters": parameters}
    columns |= {"activations": activations, "seconds_per_sample": seconds}
    path = table(tmp_path, **columns, joules_per_sample=5 * seconds)
    keys = tomllib.loads(run(*FIT, path, "--cpu-hz", 1e9).stdout)
    assert [keys[key] for key in keys if "cycles" in key or "static" in key] == [0.1, 2, 30, 5]
    assert (
        "no column named model, forward_macs"
        in run(*FIT, table(tmp_path, model=range(8)), fails=True).stderr
    )


def test_each_device_of_a_pool_pays_for_the_same_counts_in_its_own_way(tmp_path):
    ledger = charged(COUNTS, clients=table(tmp_path, device=["meizu-16t", "pixel-3", "phone"]))
    assert column(ledger, "cycles") == pytest.approx([MEIZU_CYCLES, 1.5e8, 1.5e8] * 2)
    for key, count in (COUNTS | {"counts_source": "reported"}).items():
        assert column(ledger, key) == [count] * 6
    assert not noted(ledger, ESTIMATE)


def test_a_device_of_the_users_own():
    own = Scenario(cycles_per_flop=0, cycles_per_activation=10, cycles_per_parameter_update=1)
    assert column(charged(COUNTS, scenario=own), "cycles") == pytest.approx([7e6] * 6)
    with pytest.raises(InputError, match="Computing would be free"):
        Scenario(cycles_per_flop=0)


@pytest.mark.notes("estimated-counts")
@pytest.mark.parametrize(
    ("counts", "cycles_per_sample", "activations", "updates"),
    [
        ({"flops": 6e8}, None, 7.2e5, 10_000 * 100 / 32),
        ({"flops": 6e8, "activations": 5e5}, None, 5e5, 10_000 * 100 / 32),
        ({"flops": 6e8, "parameter_updates": 0}, None, 7.2e5, 0),
        ({}, 1.5e6, 7.2e5, 10_000 * 100 / 32),
    ],
)
def test_what_nobody_has_counted_is_estimated_aloud(
    counts, cycles_per_sample, activations, updates
):
    cell = Scenario(
        devices="meizu-16t", cycles_per_sample=cycles_per_sample, local_epochs=1, samples=100
    )
    ledger = charged(counts, scenario=cell)
    row = ledger.clients[-1]
    assert (row["activations"], row["parameter_updates"]) == pytest.approx((activations, updates))
    assert row["cycles"] == pytest.approx(
        0.0207 * row["flops"] + 62.4 * activations + 39.7 * updates
    )
    assert row["counts_source"] == "estimated"
    assert noted(ledger, ESTIMATE)
    assert not noted(charged(counts, scenario=cell.replace(devices="pixel-3")), ESTIMATE)


@pytest.mark.notes("updates-unread")
def test_a_policy_is_quoted_the_devices_price_for_its_order_with_the_coding():
    prices_j = []

    def choose(view):
        orders = [Order(0, samples=50 * view.round)]
        prices_j.append(view.price(orders))
        return orders

    update = [np.random.default_rng(0).normal(size=10_000).astype("f4")]
    with Run(1, scenario="5g-phones", selection=choose, meter=False, compression=4) as run:
        for _ in range(3):
            for turn in run.round(update, cohort_size=1):
                counts = {key: count * turn.samples / 100 for key, count in COUNTS.items()}
                turn.upload([2 * update[0]], samples=turn.samples, **counts)
    row = run.ledger.clients[-1]
    assert row["cycles"] - row["coding_cycles"] == pytest.approx(1.5 * MEIZU_CYCLES)
    assert prices_j[-1] == pytest.approx(row["energy_j"], rel=1e-3)


@pytest.mark.notes("updates-unread")
@pytest.mark.parametrize(("before", "after"), [("phone", "meizu-16t"), ("meizu-16t", "pixel-6")])
def test_a_replay_on_another_device_equals_a_run_on_it(before, after, tmp_path):
    runs = [
        charged(COUNTS, tmp_path / name, scenario=Scenario(devices=name), compression="auto")
        for name in (before, after)
    ]
    cli("replay", runs[0].folder, "--devices", after, "--out", tmp_path / "again")
    again = load_run(tmp_path / "again")
    for key in ("cycles", "energy_j", *COUNTS):
        assert column(again, key) == pytest.approx(column(runs[1], key))
    assert not noted(again, ESTIMATE)


def test_a_replay_can_change_one_cost_unless_a_table_named_the_devices(tmp_path):
    flags = ["--set=cycles_per_activation=1", "--out", tmp_path / "again"]
    mixed = charged(COUNTS, tmp_path / "a", clients=table(tmp_path, device=["phone"] * 3))
    assert "came from its client table" in cli("replay", mixed.folder, *flags, fails=True).stderr
    cli("replay", charged(COUNTS, tmp_path / "b").folder, *flags)
    assert column(load_run(tmp_path / "again"), "cycles") == pytest.approx(
        [MEIZU_CYCLES - 61.4 * 5e5] * 6
    )


@pytest.mark.parametrize("stored", ["run-format-1", "run-format-2"])
def test_older_folders_replay_on_5g_phones_with_an_estimate(stored, tmp_path):
    printed = cli("replay", DATA / stored, "--scenario", "5g-phones", "--out", tmp_path).stdout
    ledger, before = load_run(tmp_path), load_run(DATA / stored)
    assert "estimated from the FLOPs" in printed
    for new, old in zip(ledger.clients, before.clients, strict=True):
        assert new["flops"] == pytest.approx(4 * (old["cycles"] - old["coding_cycles"]))
        assert min(new["activations"], new["parameter_updates"], new["modem_idle_j"]) > 0


@pytest.mark.parametrize("counted", [True, False])
def test_a_log_may_give_all_three_counts(counted, tmp_path):
    counts = COUNTS if counted else {"flops": 6e8}
    columns = {"round": 1, "client": 0, "downlink_bits": 1e6, "uplink_bits": 1e6} | counts
    log = table(tmp_path, **{key: [value] for key, value in columns.items()})
    cli("replay", log, "--devices", "meizu-16t", "--out", tmp_path / "out")
    ledger = load_run(tmp_path / "out")
    wanted = MEIZU_CYCLES if counted else 6e8 * (0.0207 + 62.4 * 1.2e-3 + 39.7 / 192)
    assert column(ledger, "cycles") == pytest.approx([wanted])
    assert bool(noted(ledger, ESTIMATE)) != counted


@pytest.mark.notes("estimated-counts", "no-effect", "single-round")
def test_a_single_round_has_the_examples_work_or_an_estimate(tmp_path):
    cell = Scenario.load("5g-phones")
    each = 0.0207 * 6 * 199_210 + 62.4 * 410 + 39.7 * 199_210 / 32
    assert cell.problem([-100]).cycles == pytest.approx([1200 * each])
    assert allocate(cell.problem([-100])).energy_parts_j["compute_j"] == pytest.approx(0.67, 0.01)
    with pytest.warns(FlMmimoWarning, match=ESTIMATE):
        cell.replace(cycles_per_sample=1e5).problem([-100])
    problem, _, notes = round_of(table(tmp_path, device=["meizu-16t", "pixel-3"]))
    assert (problem.cycles, notes) == (pytest.approx([1200 * each, 1800 * 199_210]), [])
    assert ESTIMATE in round_of(table(tmp_path, cycles_per_sample=[1e5]), cell)[2][-1]


def test_measurements_saved_by_a_spreadsheet_give_the_same_device(tmp_path):
    script, measured = EXAMPLES / "fit_device.py", EXAMPLES / "measured_training.csv"
    titles, rows = measured.read_text().replace(",", ";").replace(".", ",").split("\n", 1)
    rows = rows.replace(" ", "\N{NO-BREAK SPACE}", 1).replace("Lenet", "Lenet ", 1)
    (saved := tmp_path / "saved.csv").write_text(f"{titles.upper()}\r\n;;;;;;;\r\n{rows}")
    printed = [
        run(sys.executable, script, each, "--device", "meizu").stdout for each in (measured, saved)
    ]
    assert printed[0] == printed[1].replace("1,71GHz", "1.71GHz")
    assert "cycles_per_activation = 62.4" in printed[1]
