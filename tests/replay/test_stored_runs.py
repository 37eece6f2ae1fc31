"""A run folder, charged anew."""

import csv
from pathlib import Path

import numpy as np
import pytest

from fl_mmimo import Scenario, load_run
from ledgers import column, noted, table
from programs import cli
from toy_clients import Clients
from toy_loop import Loop, train

DATA = Path(__file__).parent.parent / "data"
CELL = Scenario(deadline_s=1, cycles_per_sample=1e6, local_epochs=2)
LOSSY = CELL.replace(dropout=0.2, availability=0.8, battery_j=0.002)


def trained(out, toy=None, evaluates=False, **options):
    loop = Loop(0.3, evaluates, central=lambda round_: {"accuracy": 0.15 * round_})
    return train(loop, toy or Clients(), 6, out=out, **{"scenario": CELL} | options)


def replayed(source, *flags):
    cli("replay", source, "--out", out := source.with_name("again"), "--overwrite", *flags)
    return load_run(out)


def joules(ledger):
    return [(row["design"], row["method"], row["energy_j"]) for row in ledger.rounds]


CASES = {
    "all designs": lambda _: {"design": "all"},
    "losses and batteries": lambda _: {"scenario": LOSSY},
    "orders and coding": lambda _: {"selection": "joint", "scenario": "measured-phones"},
    "probes and evaluation": lambda _: {
        "selection": "power-of-choice",
        "charge_evaluation": True,
        "evaluates": True,
    },
    "late and dropped": lambda _: {"toy": Clients(count=lambda k: 100 if k % 4 else 1500)},
    "extended": lambda _: {"scenario": CELL.replace(deadline_s=0.01), "on_infeasible": "extend"},
    "no deadline": lambda _: {
        "scenario": Scenario(cycles_per_sample=3e7, local_epochs=1),
        "design": "all",
    },
    "all designs, extended": lambda _: {
        "scenario": CELL.replace(deadline_s=0.01),
        "on_infeasible": "extend",
        "design": "all",
    },
    "movement": lambda _: {"scenario": "moving-micro", "seed": 5},
    "a channel function": lambda _: {"scenario": CELL.replace(channel=lambda m: 90 + m / 10)},
    "5G phones": lambda _: {"scenario": "5g-phones", "selection": "joint", "design": "all"},
    "a table of 5G phones": lambda at: {"clients": table(at, device=["meizu-16t", "phone"] * 6)},
    "a table": lambda at: {"clients": table(at, device=["pixel-3", "pixel-6"] * 6)},
}


@pytest.mark.notes("dropped", "estimated-counts", "ignored-order", "late")
@pytest.mark.parametrize("case", CASES)
def test_unchanged_it_repeats_the_joules(case, tmp_path):
    source = trained(tmp_path / "run", **CASES[case](tmp_path))
    (tmp_path / "clients.csv").unlink(missing_ok=True)
    again = replayed(source.folder)
    assert joules(again) == joules(source)
    for key in ("accuracy", "cumulative_time_s", "trained", "failed", "dropped", "alive"):
        assert [row[key] for row in again.rounds] == [row[key] for row in source.rounds]
    assert (again.settings["replay_of"], again.settings["status"]) == ("run", "replayed")


@pytest.mark.parametrize("name", ["run-format-1", "run-format-2"])
def test_released_folders_repeat_too(name, tmp_path):
    cli("replay", DATA / name, "--out", tmp_path)
    stored, again = load_run(DATA / name), load_run(tmp_path)
    assert [row["energy_j"] for row in again.rounds] == pytest.approx(
        [row["energy_j"] for row in stored.rounds], rel=1e-4
    )


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--design", "sync"], {"design": "sync"}),
        (["--method", "heuristic"], {"method": "heuristic"}),
        (["--antennas", 20], {"scenario": CELL.replace(antennas=20)}),
        (["--set", "side_m=500"], {"scenario": CELL.replace(side_m=500)}),
        (["--devices", "pixel-6"], {"scenario": CELL.replace(devices="pixel-6")}),
        (["--deadline", 0.01], {"scenario": CELL.replace(deadline_s=0.01)}),
        (["--seed", 3], {"seed": 3}),
    ],
)
def test_changed_it_costs_what_training_would_have(flags, options, tmp_path):
    fixed = {"selection": "round-robin", "on_infeasible": "extend"}
    source = trained(tmp_path / "run", **fixed)
    again = replayed(source.folder, *flags)
    assert joules(again) == joules(trained(None, **fixed | options)) != joules(source)
    assert column(again, "outcome") == ["trained"] * 18


def test_batteries_that_would_not_have_lasted_get_a_note(tmp_path):
    source = trained(tmp_path / "run")
    assert noted(replayed(source.folder, "--set", "battery_j=1e-4"), "more than their batteries")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--set", "local_epochs=5"], "can't change local_epochs"),
        (["--devices", "paper"], "devices"),
        (["--seed", 1], "came from the table"),
        (["--antennas", "8,16", "--deadline", "1,2"], "just one key"),
        (["--set", "antenas=8"], "antennas"),
    ],
)
def test_what_cannot_be_replayed_is_refused(flags, said, tmp_path):
    source = trained(tmp_path / "run", clients=table(tmp_path, gain_db=[-100] * 12))
    assert said in cli("replay", source.folder, "--out", tmp_path / "b", *flags, fails=True).stderr
    assert not (tmp_path / "b").exists()


def test_the_source_is_never_overwritten(tmp_path):
    source = trained(tmp_path)
    assert (
        "would replace"
        in cli("replay", tmp_path, "--out", tmp_path, "--overwrite", fails=True).stderr
    )
    assert load_run(tmp_path).rounds == source.rounds


def test_a_list_gives_the_energy_to_the_target_for_each_value(tmp_path):
    source = trained(tmp_path / "run")
    flags = ("--antennas", "8,16,64", "--target-accuracy", 0.6, "--out", tmp_path / "list")
    assert "To 60%, in round 4" in cli("replay", source.folder, *flags).stdout
    with (tmp_path / "list" / "replay-antennas.csv").open() as file:
        energies_j = [float(row["energy_j"]) for row in csv.DictReader(file)]
    assert (np.diff(energies_j) < 0).all()
    assert (
        energies_j[1] == replayed(source.folder, "--antennas", 16).rounds[3]["cumulative_energy_j"]
    )
    assert (tmp_path / "list" / "replay-antennas.png").exists()
    assert "--overwrite" in cli("replay", source.folder, *flags, fails=True).stderr
