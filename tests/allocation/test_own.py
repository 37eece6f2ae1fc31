"""Users' own allocators, in allocate, sweeps and runs."""

import csv
import runpy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import (
    AuditError,
    InfeasibleError,
    InputError,
    Scenario,
    SolverError,
    allocate,
    load_run,
)
from fl_mmimo.report.tables import print_run
from oracle import recompute
from programs import BIN, EXAMPLES, run
from rounds import paper_round, random_round
from toy_clients import Clients
from toy_loop import Loop, train

DESIGNS = ["sync", "async", "sb"]
FAIR = f"{EXAMPLES / 'my_allocator.py'}:fair"
fair = runpy.run_path(str(EXAMPLES / "my_allocator.py"))["fair"]
PROBLEM = paper_round(2, 3)


def answer_of(found):
    """What a user would return who had found this allocation."""
    down, up = found.downlink, found.uplink
    answer = {"downlink_power_w": down.power_w, "uplink_power_w": up.power_w}
    orders = {"downlink_order": down.active.sum(0).argsort()}
    orders["uplink_order"] = (-up.active.sum(0)).argsort()
    return answer | {"cpu_hz": found.cpu_hz} | (orders if found.design == "sb" else {})


@given(st.integers(0, 10**6), st.sampled_from(DESIGNS))
def test_the_optimums_powers_give_back_its_times_and_energy(seed, design):
    best = allocate(problem := random_round(seed, 6, all_keys=True), design)
    found = allocate(problem, design, lambda *_: answer_of(best))
    assert found.excess_over_newton == pytest.approx(0, abs=1e-6)
    assert found.latency_s == pytest.approx(best.latency_s, rel=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", [fair, FAIR])
def test_the_example_is_charged_what_the_oracle_finds(design, method):
    found = allocate(PROBLEM, design, method)
    energy_j, _, worst_use = recompute(PROBLEM.to_dict(), found.to_dict())
    assert (found.energy_j, worst_use) == pytest.approx((energy_j, 1))
    assert found.method == (FAIR if method is FAIR else "fair")
    assert 1 + found.excess_over_newton == pytest.approx(
        energy_j / allocate(PROBLEM, design).energy_j
    )


def test_an_allocation_is_charged_anew_and_cannot_pass_for_ours():
    def newton(problem, design):
        return replace(allocate(problem, design, "heuristic"), energy_j=1e-9)

    found = allocate(PROBLEM, "sb", newton)
    assert (found.method, found.energy_j) == (
        "own newton",
        allocate(PROBLEM, "sb", "heuristic").energy_j,
    )


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"uplink_power_w": [0.1, 0.3, 0.1]}, "Client 1's uplink power is 1.5 times ue_power_w"),
        ({"downlink_power_w": [1, 1, 9]}, "1.1 times bs_power_w.* Client 2 gets most"),
        ({"cpu_hz": [1e9, 1e9, 6e9]}, "Client 2's CPU frequency .* above max_cpu_hz"),
        ({"cpu_hz": [1e9, 1e5, 1e9]}, "above deadline_s.* client 1 takes 10 s to compute"),
        ({"cpu_hz": [0, 1e9, 1e9]}, "Client 0's cpu_hz must be above zero"),
        ({"uplink_power_w": [0.1, 0, 0.1]}, "Client 1 has no uplink power"),
        ({"uplink_power_w": [0.1, 0.1, np.nan]}, "Client 2's uplink_power_w must be finite"),
        ({"uplink_power_w": [0.1, 0.1]}, r"shape \(2,\)"),
        ({"cpu_hz": "fast"}, "must hold numbers"),
        ({"uplink_order": [0, 0, 1]}, "each of the 3 clients once"),
        ({"uplink_w": 0.1}, "Did you mean 'uplink_power_w'"),
    ],
)
def test_a_failed_audit_names_the_client_and_the_limit(change, said):
    with pytest.raises(AuditError, match=f"<lambda> fails the audit.*{said}"):
        allocate(PROBLEM, "sb", lambda *round_: fair(*round_) | change)


def test_a_round_that_it_declines_is_infeasible_for_it():
    with pytest.raises(InfeasibleError, match="The allocator fair") as caught:
        allocate(replace(PROBLEM, deadline_s=0.01), "sync", fair)
    needed_s = caught.value.shortest_deadline_s
    assert fair(replace(PROBLEM, deadline_s=needed_s), "sync")
    assert not fair(replace(PROBLEM, deadline_s=0.98 * needed_s), "sync")


def test_a_late_answer_to_an_impossible_round_is_not_its_fault():
    def regardless(problem, design):
        return fair(replace(problem, deadline_s=100), design) | {"cpu_hz": 5e9}

    with pytest.raises(InfeasibleError):
        allocate(replace(PROBLEM, deadline_s=0.01), "sync", regardless)


def test_its_own_errors_are_located():
    with pytest.raises(SolverError, match=r"ZeroDivisionError.*test_own.py, line \d+"):
        allocate(PROBLEM, "sync", lambda *_: 1 / 0)
    with pytest.raises(InputError, match="Can't load the allocator"):
        allocate(PROBLEM, "sync", "nowhere.py:fair")


def test_files_of_one_name_and_their_helpers_are_kept_apart(tmp_path):
    for version, hertz in (("v1", 1e9), ("v2", 2e9), ("v1", 3e9)):
        (folder := tmp_path / version).mkdir(exist_ok=True)
        (folder / "helper.py").write_text(f"HZ = {hertz:.{int(hertz / 1e9)}f}")
        source = (EXAMPLES / "my_allocator.py").read_text()
        source += "from helper import HZ\nown = lambda *round_: fair(*round_) | {'cpu_hz': HZ}"
        (folder / "allocator.py").write_text(source)
        assert allocate(PROBLEM, "sync", f"{folder}/allocator.py:own").cpu_hz[0] == hertz


def test_a_run_charges_newton_for_the_same_rounds(tmp_path, capsys):
    train(Loop(0.4), Clients(), 3, method=fair, scenario=Scenario(), out=tmp_path / "run")
    ledger = load_run(tmp_path / "run")
    assert ledger.schemes == [("sb", "fair"), ("sb", "newton")]
    own = [each for _, each in ledger.allocations() if each.method == "fair"]
    best_j = sum(allocate(each.problem).energy_j for each in own)
    print_run(ledger)
    assert f"{ledger.energy_j / best_j - 1:.1%}" in capsys.readouterr().out


@pytest.mark.notes("idle-round")
def test_a_run_names_the_client_of_its_pool():
    def greedy(problem, design):
        return fair(problem, design) | {"uplink_power_w": 0.5}

    with pytest.raises(AuditError, match="Client 7's uplink power"):
        train(None, Clients(), method=greedy, scenario=Scenario(), selection=lambda view: [7])


def test_a_sweep_tells_failures_from_infeasible_drops(tmp_path):
    source = (EXAMPLES / "my_allocator.py").read_text()
    source += "own = lambda p, d: 1 / 0 if p.gain_db[0] > p.gain_db[1] + 9 else fair(p, d)"
    (tmp_path / "mine.py").write_text(source)
    sweep = ("sweep", "deadline_s", 0.5, 2, "--design", "async", "--drops", 12, "--workers", 2)
    done = run(BIN / "fl-mmimo", *sweep, "--method", "mine.py:own", cwd=tmp_path)
    assert "ZeroDivisionError" in done.stderr
    assert "failed" in done.stdout
    with (tmp_path / "figures" / "sweep-deadline_s.csv").open() as file:
        own, best, *_ = csv.DictReader(file)
    assert float(own["failed_share"]) > 0 == float(best["failed_share"])
    assert float(own["infeasible_share"]) >= float(best["infeasible_share"]) > 0
    assert float(own["excess_worst"]) >= float(own["excess_median"]) > 0
