"""fl-mmimo compare, on runs of a toy app whose accuracy follows a script."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from fl_mmimo import Scenario, allocate, load_run
from fl_mmimo.report import comparison, scores
from fl_mmimo.studies import scoring
from fl_mmimo.studies.seed_groups import grouped
from oracle import recompute
from programs import BIN, run
from rounds import paper_round
from toy_clients import Clients
from toy_loop import Loop, scripted, train

CLI = BIN / "fl-mmimo"
STORED = Path(__file__).parents[1] / "data" / "run-format-1"
SPIKE = [0.5, 0.95, 0.6, 0.8, 0.9, 0.92, 0.94, 0.96]  # three hold 0.9 at round 7


def score_of(folder, budget_s, target=0.9, hold=3):
    return scoring.compare(scoring.opened([folder]), target, hold, budget_s).contenders[0].scores[0]


def test_a_spike_is_not_held(tmp_path):
    ledger = scripted(tmp_path, SPIKE, target_accuracy=0.9, hold=3)
    assert ledger.settings["status"] == "reached the target accuracy"
    assert [ledger.first_reaching(0.9, hold=hold)["round"] for hold in (1, 2, 3)] == [2, 6, 7]
    assert len(ledger.rounds) == 7
    assert ledger.first_reaching(0.5, hold=8) is None


def test_equal_figures_hold_their_own_value_and_only_evaluations_count(tmp_path):
    ledger = scripted(tmp_path, [0.1, 0.7, None, 0.7, None, 0.7, 0.7], target_accuracy=0.7, hold=3)
    assert len(ledger.rounds) == ledger.first_reaching(0.7, hold=3)["round"] == 6


@given(st.integers(0, 99), st.sampled_from(["sync", "async", "sb"]), st.floats(0.01, 100))
def test_a_price_of_time_is_weighed_like_a_circuit_and_not_charged(seed, design, price_w):
    problem = paper_round(seed, 3, deadline_s=50.0, time_price_w=price_w)
    priced = allocate(problem, design)
    charged = allocate(replace(problem, time_price_w=0, bs_circuit_w=price_w), design)
    assert priced.latency_s == pytest.approx(charged.latency_s)
    assert priced.energy_j == pytest.approx(recompute(problem.to_dict(), priced.to_dict())[0])
    assert 0 < priced.lower_bound_j <= priced.energy_j < charged.energy_j


def test_a_run_with_a_price_of_time_ends_its_rounds_early(tmp_path):
    plain = scripted(tmp_path / "plain", [0.5])
    hurried = scripted(tmp_path / "hurried", [0.5], scenario=Scenario(time_price_w=1.0))
    (row,) = load_run(hurried.folder).rounds
    assert row["latency_s"] < 0.5 * plain.rounds[0]["latency_s"]
    assert row["energy_j"] == pytest.approx(row["downlink_j"] + row["compute_j"] + row["uplink_j"])


@pytest.mark.parametrize("design", ["sync", "async", "sb"])
def test_no_split_of_the_budget_is_cheaper(tmp_path, design):
    ledger = scripted(tmp_path, [0.1, 0.2, 0.95], design=design)
    problems = [each.problem for _, each in ledger.allocations()]

    def energy_j(weights):
        shares = np.exp([0, *weights]) / np.exp([0, *weights]).sum()
        rounds = (replace(p, deadline_s=0.3 * s) for p, s in zip(problems, shares, strict=True))
        return sum(allocate(each, design).energy_j for each in rounds)

    best = optimize.minimize(lambda weights: math.log(energy_j(weights)), [0, 0], method="Powell")
    found = score_of(tmp_path, 0.3, hold=1)
    assert found.equal_time_j == pytest.approx(math.exp(best.fun), rel=1e-3)
    assert found.equal_time_j < 0.999 * energy_j([0, 0])


def test_the_score_owes_nothing_to_the_deadline_that_a_run_had(tmp_path):
    slow, quick = (
        score_of(scripted(tmp_path / str(s), SPIKE, scenario=Scenario(deadline_s=s)).folder, 2)
        for s in (3, 0.1)
    )
    assert (slow.time_s, quick.time_s, slow.rounds) == pytest.approx((21, 0.7, 7))
    assert slow.energy_j < slow.equal_time_j < quick.energy_j
    assert slow.equal_time_j == pytest.approx(quick.equal_time_j, rel=1e-4)


def test_rounds_that_fit_without_a_price_keep_their_cost(tmp_path):
    ledger = scripted(tmp_path, SPIKE, scenario=Scenario.load("measured-phones"))
    found = score_of(ledger.folder, 60)
    assert (found.equal_time_j, found.time_price_w) == pytest.approx((found.energy_j, 0), rel=1e-4)
    assert score_of(ledger.folder, 0.9 * found.time_s).equal_time_j > found.energy_j


def test_probes_are_charged_and_take_their_share_of_the_time(tmp_path):
    def first(view):
        return [0, 1]

    def asking(view):
        view.ask_losses([2, 3, 4])
        return first(view)

    plain, probing = (
        score_of(scripted(tmp_path / each.__name__, SPIKE, selection=each).folder, 1)
        for each in (first, asking)
    )
    assert probing.time_s == pytest.approx(2 * plain.time_s)
    assert probing.equal_time_j > 1.5 * plain.equal_time_j


def test_the_command_on_runs_that_differ(tmp_path):
    scripted(tmp_path / "own", SPIKE)
    scripted(tmp_path / "low", [0.01] * 3, scenario=Scenario(antennas=50))
    shutil.copytree(STORED, tmp_path / "old")
    target = min(row["accuracy"] for row in load_run(STORED).rounds)
    terms = ["--target-accuracy", target, "--time-budget", 9, "--hold", 2]
    done = run(CLI, "compare", "own", "low", "old", *terms, "--json", cwd=tmp_path)
    own, low, old = json.loads(done.stdout)
    assert (own["run"], own["rounds"], own["time_s"]) == ("own", 2, pytest.approx(2))
    assert [low[key] for key in ("energy_j", "time_s", "rounds", "equal_time_j")] == [None] * 4
    assert 0 < old["equal_time_j"] < old["energy_j"]
    for said in ("in their data", "antennas is", "in their model"):
        assert said in done.stderr
    assert "1 never held it" in run(CLI, "compare", "own", "low", *terms, cwd=tmp_path).stdout
    assert (tmp_path / "compare.png").exists()
    assert "above zero" in run(CLI, "compare", STORED, "--time-budget", 0, fails=True).stderr
    assert "End it in .png" in run(CLI, "compare", "missing", "--out", "a.jpg", fails=True).stderr


@pytest.mark.notes("nothing-to-compress")
def test_a_model_is_the_same_however_it_is_coded(tmp_path):
    def notes(*names):
        runs = scoring.opened(tmp_path / name for name in names)
        return " ".join(scoring.compare(runs, 0.9, 1, 5).notes)

    for name, size, bits in (("plain", 900, None), ("coded", 900, 2), ("larger", 999, 2)):
        loop = Loop(model=[np.linspace(-1, 1, size)], central=lambda _: {"accuracy": 0.9})
        toy = Clients(3)
        train(loop, toy, compression=bits, out=tmp_path / name)
    assert "differ" not in notes("plain", "coded")
    assert "in their model" in notes("coded", "larger")


def test_what_keeps_a_run_from_a_score_is_said(tmp_path):
    def notes(folder, budget_s):
        return " ".join(scoring.compare(scoring.opened([folder]), 0.9, 3, budget_s).notes)

    assert "take at least" in notes(whole := scripted(tmp_path / "a", SPIKE).folder, 1e-4)
    assert score_of(whole, 1e-4).too_slow
    assert "its own target" in notes(scripted(tmp_path / "b", SPIKE, target_accuracy=0.9).folder, 9)
    assert "no accuracy" in notes(scripted(tmp_path / "c", [None]).folder, 9)


def test_seeds_are_paired_and_none_leaves_silently(tmp_path, capsys):
    for seed in range(4):
        scripted(tmp_path / f"long-seed{seed}", SPIKE, seed=seed)
        scripted(tmp_path / f"short-seed{seed}", [0.95 if seed else 0.2] * 3, seed=seed)
    found = scoring.compare(scoring.opened(sorted(tmp_path.iterdir())), 0.9, 3, 2.0)
    long, short = found.contenders
    assert (long.label, short.label, list(short.by_seed)) == ("long", "short", [0, 1, 2, 3])
    joules = np.array([each.values("equal_time_j") for each in (long, short)])
    interval = stats.ttest_1samp(np.log(joules[0] / joules[1]), 0).confidence_interval()
    row = scores.summary_row(found, short)
    assert (row["gain_low"], row["gain_high"]) == pytest.approx(np.exp(interval))
    assert (row["never"], row["gain_pairs"], row["gain_bound"]) == (1, 4, "at most")
    assert joules[1, 0] >= joules[1, 1:].max()
    lost = short._replace(by_seed={**short.by_seed, 1: None})
    comparison.print_comparison(replace(found, contenders=[long, lost]))
    assert "4 seeds, 1 failed, 1 never held it" in capsys.readouterr().out
    assert lost.misses() == [0, 1]


def test_runs_on_two_drives_of_windows(monkeypatch):
    class OnWindows(PureWindowsPath):
        def absolute(self):
            return self

    names = [r"C:\runs\a-seed0", r"C:\runs\a-seed1", r"D:\b"]
    ledgers = [scripted(None, [0.5], seed=seed) for seed in (0, 1, 0)]
    monkeypatch.setattr("fl_mmimo.studies.seed_groups.Path", OnWindows)
    assert list(grouped(dict(zip(names, ledgers, strict=True))).values()) == [names[:2], names[2:]]
