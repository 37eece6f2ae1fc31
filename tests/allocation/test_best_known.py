"""Against the lowest energies known for 65 rounds, which IPOPT found; null is infeasible."""

import json
from pathlib import Path

import pytest

from fl_mmimo import InfeasibleError, Problem, allocate
from oracle import recompute

ROWS = json.loads((Path(__file__).parents[1] / "data" / "best_known_rounds.json").read_text())
pytestmark = [
    pytest.mark.parametrize("row", ROWS, ids=[row["name"] for row in ROWS]),
    pytest.mark.parametrize("design", ["sync", "async", "sb"]),
]


def solved(row, design, method):
    allocation = allocate(Problem.from_dict(row["problem"]), design, method)
    energy_j, latency_s, worst_use = recompute(row["problem"], allocation.to_dict())
    assert (energy_j, latency_s) == pytest.approx((allocation.energy_j, allocation.latency_s))
    assert worst_use <= 1 + 1e-6
    return allocation


def test_newton(row, design):
    best_j = row["best_known_j"][design]
    if best_j is None:
        with pytest.raises(InfeasibleError) as caught:
            solved(row, design, "newton")
        if design != "sb":
            wanted_s = row["shortest_deadline_s"][design]
            assert caught.value.shortest_deadline_s == pytest.approx(wanted_s, rel=1e-5)
        return
    allocation = solved(row, design, "newton")
    assert allocation.lower_bound_j <= best_j * (1 + 1e-7)  # IPOPT's own tolerance
    assert allocation.energy_j <= best_j * (1 + (1e-3 if design == "sb" else 1e-5))
    assert design == "sb" or allocation.energy_j <= allocation.lower_bound_j * (1 + 1e-5)


def test_heuristic(row, design):
    if (wanted_j := row["heuristic_j"][design]) is None:
        with pytest.raises(InfeasibleError):
            solved(row, design, "heuristic")
    else:
        assert solved(row, design, "heuristic").energy_j == pytest.approx(wanted_j, rel=1e-5)
