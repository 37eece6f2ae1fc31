"""A comparison keeps every run, holds all to one target, and misreads no folder."""

import json
import re

import pytest

from fl_mmimo import Scenario, allocate, load_run
from fl_mmimo.report.page import figures
from fl_mmimo.report.tables import print_run
from fl_mmimo.studies import scoring
from programs import cli
from toy_clients import Clients
from toy_loop import Loop, scripted, train

RISING = [0.2, 0.5, 0.9, 0.95]


def scores(*runs, target=0.9):
    flags = ("--json", "--hold", 1, "--target-accuracy", target, "--time-budget", 9)
    return json.loads(cli("compare", *runs, *flags).stdout)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_a_run_named_like_a_group_of_seeds_is_kept(order, tmp_path):
    names = ("fedavg-seed0", "fedavg-seed1", "fedavg")
    runs = [
        scripted(tmp_path / names[at], RISING, seed=at % 2, design="sync").folder for at in order
    ]
    found = {each["run"]: each["contender"] for each in scores(*runs)}
    first, second, alone = (found[str(tmp_path / name)] for name in names)
    assert first == second != alone


@pytest.mark.parametrize(
    ("fraction", "flops", "merged"), [(0.25, 1, True), (0.5, 1, False), (0.25, 2, False)]
)
def test_other_cohorts_or_epochs_are_no_seeds(fraction, flops, merged, tmp_path):
    for seed, own in enumerate([(0.25, 1), (fraction, flops)]):
        toy = Clients(metrics=lambda k, own=own: {"mmimo-flops": 4e5 * own[1] * (50 + 10 * k)})
        loop = Loop(own[0], central=lambda _: {"accuracy": 0.9})
        train(loop, toy, 3, seed=seed, out=tmp_path / f"a-seed{seed}")
    assert len({each["contender"] for each in scores(*tmp_path.iterdir())}) == 2 - merged


def test_a_metric_that_passes_100_in_one_run_rescales_no_target(tmp_path):
    runs = [scripted(tmp_path / f"to{n}", [10, 40, 60, n]).folder for n in (90, 150)]
    first, second = scores(*runs, target=50)
    assert (first["rounds"], first["equal_time_j"]) == (3, second["equal_time_j"])
    assert "own unit" in cli("compare", *runs, "--target-accuracy", 0.5, fails=True).stderr


def test_above_newton_weighs_time_as_newton_does(capsys):
    def slow(problem, design):
        found = allocate(problem, design, "heuristic")
        powers = {"downlink_power_w": found.downlink.power_w[0] / 100, "cpu_hz": 2 * found.cpu_hz}
        return powers | {"uplink_power_w": found.uplink.power_w[0]}

    cell = Scenario(deadline_s=1, time_price_w=5, cycles_per_sample=1e6, local_epochs=1)
    print_run(ledger := train(design="sync", method=slow, scenario=cell))
    own, best = (row["energy_j"] + 5 * row["latency_s"] for row in ledger.rounds)
    assert own > best
    assert ledger.rounds[0]["energy_j"] < ledger.rounds[1]["energy_j"]
    assert f"{own / best - 1:.1%}" in capsys.readouterr().out


def edited(path, change):
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))


def test_sorted_tables_are_read_rightly(tmp_path):
    before = scripted(tmp_path, RISING, design="all")
    for name in ("rounds.csv", "clients.csv"):
        edited(tmp_path / name, lambda lines: [lines[0], *sorted(lines[1:], key=lambda t: t[::-1])])
    assert (load_run(tmp_path).rounds, load_run(tmp_path).clients) == (
        before.rounds,
        before.clients,
    )


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("rounds.csv", lambda lines: lines[:2] + lines[3:]),
        ("rounds.csv", lambda lines: lines[:1] + lines[2:]),
        ("rounds.csv", lambda lines: lines + lines[-1:]),
        ("rounds.csv", lambda lines: [re.sub(r"(newton,)[^,]*", r"\1", each) for each in lines]),
        ("clients.csv", lambda lines: lines[:2] + lines[3:]),
        ("clients.csv", lambda lines: [each.replace("trained", "") for each in lines]),
        ("allocations.jsonl", lambda lines: lines[1:]),
        ("allocations.jsonl", lambda lines: [each.replace('"problem"', '"p"') for each in lines]),
        ("run.json", lambda lines: [each for each in lines if '"seed"' not in each]),
        ("run.json", lambda lines: [each for each in lines if '"antennas"' not in each]),
    ],
)
@pytest.mark.parametrize("command", ["compare", "report", "replay"])
def test_other_damage_is_refused_by_the_files_name(command, name, change, tmp_path):
    edited(scripted(tmp_path / "run", RISING).folder / name, change)
    out = tmp_path / ("b.png" if command == "compare" else "b.html")
    flags = ("--target-accuracy", 0.9, "--hold", 1, "--out", out)
    assert name in cli(command, tmp_path / "run", *flags, fails=True).stderr


def test_the_page_magnifies_no_rounding_noise_and_counts_whole_rounds(tmp_path):
    ledger = scripted(tmp_path, RISING, scenario=Scenario.load("measured-phones"))
    assert "allowed" not in figures.all_of(scoring.compare({"run": ledger}, 0.9, 1, 600))
    assert figures.cell_map(ledger, 99)["data"][-1]["marker"]["colorbar"]["dtick"] == 1
