"""Every design works in runs, prices, replays, plots and scores, and a new one needs one line."""

import csv
import json

import numpy as np
import pytest

from fl_mmimo import Allocation, InputError, Problem, Run, Scenario, allocate, audit, load_run
from fl_mmimo.allocation.designs import DESIGNS, Synchronous
from fl_mmimo.allocation.result import timeline_of
from fl_mmimo.selection.registry import POLICIES
from fl_mmimo.studies import scoring
from ledgers import table
from programs import BIN, run
from rounds import paper_round
from toy_clients import Clients, samples_of
from toy_loop import Loop, scripted, train

CLI = BIN / "fl-mmimo"
cells = pytest.mark.parametrize(
    ("design", "antennas"), [("fdma", 1), ("fdma", 4), ("tdma", 1), ("tdma", 4)]
)


def real(antennas, **keys):
    return Scenario.load("5g-phones", antennas=antennas, local_epochs=2, **keys)


def one_round(tmp_path, gain_db, clients, **options):
    """Each client sends a megabit each way, and hardly computes."""
    options |= {"clients": table(tmp_path, gain_db=gain_db), "meter": False}
    with Run(len(gain_db), samples=[1] * len(gain_db), **options) as run_:
        this = run_.round(np.zeros(31_250, "f4"), clients, cohort_size=None if clients else 3)
        for turn in this:
            turn.upload(turn.model, samples=1, flops=2 * 6 * turn.model.size)
        this.report(accuracy=0.5)
    return run_.ledger


@pytest.mark.notes("estimated-counts")
@cells
def test_a_run_is_stored_replayed_drawn_and_scored(tmp_path, design, antennas):
    first, again = tmp_path / "first", tmp_path / "again"
    ledger = scripted(first, [0.5, 0.8, 0.95], design, scenario=real(antennas))
    assert all(row["modem_idle_j"] > 0 for row in ledger.rounds)
    assert bool(ledger.rounds[0]["pilot_j"]) == (antennas > 1)
    for _, allocation in (stored := list(load_run(first).allocations())):
        audit(allocation)
    assert [each.design for _, each in stored] == [design] * 3
    total_j = ledger.rounds[-1]["cumulative_energy_j"]
    run(CLI, "replay", first, "--out", again)
    assert load_run(again).rounds[-1]["cumulative_energy_j"] == pytest.approx(total_j)
    run(CLI, "plot", first, "--timeline", 2)
    assert (first / "timeline-2.png").stat().st_size > 10_000
    score = scoring.compare(scoring.opened([first]), 0.9, 1, 60.0).contenders[0].scores[0]
    assert 0.8 * total_j < score.energy_j <= total_j * (1 + 1e-6)


@pytest.mark.notes("dropped", "estimated-counts", "far-extended", "no-effect")
@cells
def test_a_client_that_is_too_slow_is_dropped_or_waited_for(tmp_path, design, antennas):
    options = {"design": design, "scenario": real(antennas, deadline_s=2)}
    dropped = one_round(tmp_path, [-95, -100, -140], range(3), **options)
    assert [row["outcome"] for row in dropped.clients] == ["trained", "trained", "dropped"]
    waited = one_round(tmp_path, [-95, -100, -140], range(3), on_infeasible="extend", **options)
    assert waited.rounds[0]["trained"] == 3
    assert waited.rounds[0]["latency_s"] > 2


@pytest.mark.notes("estimated-counts", "no-effect")
@cells
def test_a_policy_is_charged_its_price_and_estimates_are_close(tmp_path, design, antennas):
    seen = {}

    def policy(view):
        seen.update(price_j=view.price([0, 1, 2]), fastest_s=view.fastest_s[2])
        seen.update(alone_s=view.shortest_s([2]), all_s=view.shortest_s([0, 1, 2]))
        seen.update(tariff_s=view.tariff(1.0).fastest_s.of(1, 32, 32)[2] - view.fastest_s[2])
        return [0, 1, 2]

    ledger = one_round(
        tmp_path, [-105] * 3, None, design=design, scenario=real(antennas), selection=policy
    )
    assert ledger.rounds[0]["energy_j"] == pytest.approx(seen["price_j"])
    assert seen["fastest_s"] == pytest.approx(seen["alone_s"], rel=0.15)  # K = 3 has longer pilots
    assert seen["tariff_s"] > seen["fastest_s"]  # the cohort divides the links


@pytest.mark.notes("estimated-counts", "ignored-order")
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_runs_on_one_antenna_with_batteries(policy):
    cell = real(1, battery_j=3.0, deadline_s=30)
    options = {"design": ["tdma", "fdma"], "scenario": cell, "selection": policy}
    options["samples"] = [samples_of(client) for client in range(8)]
    ledger = train(Loop(0.3), Clients(8), 3, **options)
    assert ledger.rows_of()[0]["trained"] > 0
    assert all(row["energy_j"] > 0 for row in ledger.rows_of(("fdma", "newton"))[:1])


@pytest.mark.parametrize("antennas", [1, 75])
def test_no_two_slots_of_tdma_overlap(antennas):
    problem = paper_round(5, 6, antennas=antennas, deadline_s=60.0, access_s=0.01)
    times = timeline_of(found := allocate(problem, "tdma"))
    downloads = set(zip(times.download_from_s + 0.01, times.download_until_s, strict=True))
    uploads = zip(times.upload_from_s + 0.01, times.upload_until_s, strict=True)
    edges_s = np.ravel(sorted([*downloads, *uploads]))
    assert edges_s.size == 2 * (7 if antennas == 1 else 12)
    assert np.diff(edges_s).min() > -1e-9
    assert (times.compute_from_s + 1e6 / found.cpu_hz <= times.upload_from_s + 1e-9).all()
    assert edges_s[[0, -1]] == pytest.approx([0.01, found.latency_s])


def test_the_commands_take_the_new_designs(tmp_path):
    table_path = table(tmp_path, gain_db=[-90, -107, -116])
    flags = ["--design", "fdma", "--antennas", 1, "--deadline", 10]
    printed = json.loads(run(CLI, "allocate", table_path, *flags, "--json").stdout)
    assert sum(printed["uplink"]["band_share"][0]) == pytest.approx(1, rel=1e-4)
    assert printed["energy_j"] == pytest.approx(0.156992, rel=1e-5)
    flags = ["--design", "tdma", "--deadline", 100, "--drops", 2, "--workers", 1, "--out", tmp_path]
    run(CLI, "sweep", "antennas", "1,64", *flags)
    one, many = csv.DictReader((tmp_path / "sweep-antennas.csv").read_text().splitlines())
    assert float(one["energy_j_median"]) > 5 * float(many["energy_j_median"])
    refused = run(CLI, "reproduce", "access", "--method", "sca", fails=True)
    assert "doesn't apply to FDMA" in refused.stderr


def test_a_run_refuses_a_method_that_its_design_lacks_at_once():
    with pytest.raises(InputError, match="sca doesn't apply to the design tdma"):
        Run(4, design="tdma", method="sca")


def test_a_design_is_known_only_by_its_line(tmp_path, monkeypatch):
    class Renamed(Synchronous):
        name = "renamed"

    problem = paper_round(0, 3)
    stored = allocate(problem, "sync").to_dict() | {"design": "renamed"}
    with pytest.raises(InputError, match="Unknown design 'renamed'"):
        Allocation.from_dict(stored, Problem.from_dict(problem.to_dict()))
    monkeypatch.setitem(DESIGNS, "renamed", Renamed())
    ledger = scripted(tmp_path, [0.5, 0.95], ["renamed", "sync", "async"], selection="fedcs")
    renamed_j, sync_j, async_j = (row["energy_j"] for row in ledger.rounds[:3])
    assert renamed_j == sync_j > async_j
