"""Static power, a lowest frequency, and constants that differ by client."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import Allocation, AuditError, InputError, Problem, allocate, audit
from oracle import recompute
from rivals import all_orders, ipopt_j
from rounds import paper_round, random_round
from speed import CIRCUITS, PIXEL_3, phones

DESIGNS = ["sync", "async", "sb"]
CPU = {key: value for key, value in PIXEL_3.items() if "ue_" not in key}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", ["newton", "heuristic"])
@pytest.mark.parametrize(
    ("floor_hz", "wanted_hz"), [(0, (0.2 / 9.2e-29) ** (1 / 3)), (1.5e9, 1.5e9), (2.65e9, 2.65e9)]
)
def test_a_client_with_time_to_spare_finishes_early(design, method, floor_hz, wanted_hz):
    keys = CPU | {"min_cpu_hz": floor_hz, "cycles": [1e8, 2e8, 3e8]}
    found = allocate(paper_round(2, 3, deadline_s=2000.0, ue_circuit_w=0.1, **keys), design, method)
    assert found.cpu_hz == pytest.approx([wanted_hz] * 3, rel=1e-6)
    assert found.latency_s < 100
    wanted_j = 6e8 * (0.2 / wanted_hz + 9.2e-29 / 2 * wanted_hz**2)
    assert found.energy_parts_j["compute_j"] == pytest.approx(wanted_j)


@pytest.mark.parametrize("design", ["sync", "async"])
@pytest.mark.parametrize("precoder", ["zf", "mr"])
@pytest.mark.parametrize("overheads", [False, True])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_fixed_rates_match_ipopt(seed, overheads, precoder, design):
    keys = {k: v for k, v in phones(seed, 5).items() if overheads or k not in CIRCUITS}
    keys["cycles"] = keys["cycles"] * [1, 6, 0.2, 4, 1]  # some wait, and some hurry
    problem = paper_round(seed, 5, deadline_s=2.6, precoder=precoder, **keys)
    found, wanted_j = allocate(problem, design), ipopt_j(problem, design)
    assert found.energy_j == pytest.approx(wanted_j, rel=1e-6)
    assert found.lower_bound_j <= wanted_j * (1 + 1e-9)


@pytest.mark.parametrize(("seed", "precoder"), [(0, "zf"), (2, "mr")])
def test_sb_matches_ipopt_over_all_orders(seed, precoder):
    problem = paper_round(seed, 3, antennas=20, precoder=precoder, **phones(seed, 3))
    best_j = min(filter(None, (ipopt_j(problem, "sb", orders) for orders in all_orders(3))))
    assert allocate(problem, "sb").energy_j == pytest.approx(best_j, rel=1e-3)


@given(st.integers(0, 10**6), st.sampled_from(DESIGNS))
def test_the_oracle_finds_the_same_energy_within_every_limit(seed, design):
    problem = random_round(seed, most_clients=6, all_keys=True)
    found = allocate(problem, design)
    energy_j, latency_s, worst_use = recompute(problem.to_dict(), found.to_dict())
    assert (energy_j, latency_s) == pytest.approx((found.energy_j, found.latency_s), rel=1e-6)
    assert worst_use <= 1 + 1e-6


def test_the_audit_holds_the_floor_and_charges_the_static_power():
    problem = paper_round(2, 3, **CPU)
    data = allocate(problem, "async").to_dict()
    for change, said in (
        ({"min_cpu_hz": [0, 2e9, 0]}, "Client 1's CPU frequency .* min_cpu_hz"),
        ({"cpu_static_w": [0.2, 0.2, 0.3]}, "energy_j"),
    ):
        with pytest.raises(AuditError, match=said):
            audit(Allocation.from_dict(data, Problem.from_dict(problem.to_dict() | change)))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"min_cpu_hz": [1e9, 6e9]}, "Client 1 has a min_cpu_hz of 6e.09, above"),
        ({"cpu_static_w": [0.1, -1]}, r"cpu_static_w\[1\]"),
        ({"alpha": [1e-28] * 3}, "alpha has 3 values"),
    ],
)
def test_impossible_processors_are_named(change, said):
    with pytest.raises(InputError, match=said):
        paper_round(0, 2, **change)


@pytest.mark.parametrize("key", ["cpu_static_w", "min_cpu_hz"])
def test_sca_refuses_what_the_paper_lacks(key):
    with pytest.raises(InputError, match=f"has no {key}"):
        allocate(paper_round(2, 2, **{key: [0, 0.5]}), "async", "sca")


def test_sca_takes_each_clients_alpha():
    problem = paper_round(2, 3, alpha=np.array([5e-21, 5e-20, 1e-21]))
    best_j = allocate(problem, "async").energy_j
    assert allocate(problem, "async", "sca").energy_j == pytest.approx(best_j, rel=5e-3)
