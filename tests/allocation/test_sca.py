from dataclasses import replace

import pytest

from fl_mmimo import InfeasibleError, InputError, SolverError, allocate
from oracle import recompute
from rounds import paper_round, shortest_s

ABOVE_NEWTON = {"sync": 1.01, "async": 1.01, "sb": 1.05}


@pytest.mark.parametrize(("design", "count"), [("sync", 10), ("async", 10), ("sb", 4), ("sb", 1)])
def test_sca_comes_close_to_newton_without_using_it(design, count, monkeypatch):
    problem = paper_round(
        2, count, uplink_bits=[8e6, 2e6, 4e6, 1e6, 8e6] * 2 if count == 10 else 8e6
    )
    best_j = allocate(problem, design).energy_j
    monkeypatch.delattr("fl_mmimo.allocation.newton.solve.solve")
    found = allocate(problem, design, "sca")
    energy_j, _, worst_use = recompute(problem.to_dict(), found.to_dict())
    assert found.method == "sca"
    assert worst_use <= 1 + 1e-6
    assert 0.999 * best_j <= energy_j <= ABOVE_NEWTON[design] * best_j
    assert found.history[0]["energy_j"] > 1.2 * energy_j
    assert found.history[-1]["energy_j"] == pytest.approx(energy_j)
    assert found.history[0].keys() >= {"objective", "energy_j", "v1", "v2", "v3", "v4"}


def test_algorithm_1_drives_relaxed_assignments_to_binary():
    history = allocate(paper_round(3, 3), "sb", "sca").history
    v1 = [row["v1"] for row in history if row["phase"] == "relaxed"]
    assert v1[0] > 0.5
    assert v1[-1] <= 1e-3
    assert max(abs(history[-1][name]) for name in ("v1", "v2", "v3", "v4")) < 1e-2


@pytest.mark.parametrize("design", ["sync", "async", "sb"])
def test_a_start_is_found_where_the_heuristic_is_late(design):
    problem = paper_round(4, 3, antennas=8)
    problem = replace(problem, deadline_s=1.002 * shortest_s(problem, "sync"))
    with pytest.raises(InfeasibleError):
        allocate(problem, design, "heuristic")
    assert allocate(problem, design, "sca").latency_s <= problem.deadline_s * (1 + 1e-6)


def test_the_seed_decides_the_start():
    runs = [allocate(paper_round(2), "async", "sca", seed=seed).history for seed in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2]


def test_a_failure_of_clarabel_is_not_infeasibility(monkeypatch):
    import cvxpy

    solve = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda *a, **k: solve(*a, **k, max_iter=1))
    with pytest.raises(SolverError, match="Clarabel"):
        allocate(paper_round(2), "sync", "sca")
    with pytest.raises(InfeasibleError):
        allocate(paper_round(2, deadline_s=0.01), "sync", "sca")


def test_overheads_are_refused_by_name():
    with pytest.raises(InputError, match="ue_circuit_w"):
        allocate(paper_round(2, ue_circuit_w=0.1), "sb", "sca")
