"""FDMA and TDMA in a single round: against IPOPT, every order, and their audit."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from access import access_round, best_order_j, check_round, ipopt_j
from fl_mmimo import (
    Allocation,
    AuditError,
    InfeasibleError,
    InputError,
    Scenario,
    allocate,
    audit,
)
from rounds import paper_round, shortest_s

both = pytest.mark.parametrize("design", ["fdma", "tdma"])
GAINS_DB = [-90, -107, -116]
IN_TURN = ([0, 1, 2], [0, 1, 2])


@pytest.mark.parametrize(
    ("scenario", "deadline_s", "bits", "antennas", "fdma_j", "tdma_j"),
    [
        ("paper", 10, 8e6, 75, 0.00353251, 0.00343771),
        ("paper", 10, 8e6, 1, 0.156992, 0.156843),
        ("measured-phones", 30, 8e6, 75, 1.88537, 1.41198),
        ("measured-phones", 30, 8e6, 1, 2.62725, 2.30771),
    ],
)
def test_energies_that_another_program_found(scenario, deadline_s, bits, antennas, fdma_j, tdma_j):
    cell = Scenario.load(scenario, deadline_s=deadline_s, antennas=antennas, downlink_bits=bits)
    problem = cell.problem(GAINS_DB)
    assert allocate(problem, "fdma").energy_j == pytest.approx(fdma_j, rel=1e-5)
    assert allocate(problem, "tdma", orders=IN_TURN).energy_j == pytest.approx(tdma_j, rel=1e-5)
    assert allocate(problem, "tdma").energy_j <= tdma_j * (1 + 1e-5)


@both
@settings(max_examples=12)
@given(st.integers(0, 10**5))
def test_random_rounds_keep_every_promise(design, seed):
    check_round(10 * seed, design, most_clients=8)  # every tenth seed is also given to IPOPT


def test_fdma_meets_its_shortest_deadline_where_the_energy_soars():
    check_round(2003970, "fdma")


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_tdma_is_within_a_per_cent_of_the_best_order_and_its_bound_is_below_all(seed):
    found = allocate(problem := access_round(seed, "tdma", most_clients=3), "tdma")
    best_j = best_order_j(problem)
    assert found.lower_bound_j * (1 - 1e-6) <= best_j <= found.energy_j * (1 + 1e-6)
    assert found.energy_j <= 1.006 * best_j


def test_tdma_serves_the_longest_computation_first_and_takes_its_upload_last():
    cycles = [1e6, 1e6, 1e6, 1e6, 1e6, 1e6, 1e6, 2e7]
    problem = paper_round(0, 8, gain_db=np.linspace(-95, -105, 8), cycles=cycles)
    found = allocate(problem, "tdma")
    assert found.downlink.active[0, 7]
    assert found.uplink.active[-1, 7]
    assert found.energy_j < 0.7 * ipopt_j(problem, "tdma", found.energy_j)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_no_order_of_tdma_meets_a_deadline_below_its_shortest(seed):
    problem = access_round(seed, "tdma", most_clients=4)
    tight = replace(problem, deadline_s=0.9999 * shortest_s(problem, "tdma"))
    for orders in itertools.product(itertools.permutations(range(tight.num_clients)), repeat=2):
        with pytest.raises(InfeasibleError):
            allocate(tight, "tdma", orders=orders)


@both
@pytest.mark.parametrize("precoder", ["zf", "mr"])
def test_a_lone_client_costs_the_same_under_every_design(design, precoder):
    problem = Scenario.load("5g-phones", precoder=precoder).problem([-108.0])
    assert allocate(problem, design).energy_j == pytest.approx(allocate(problem, "sync").energy_j)


@both
def test_a_hundred_clients_on_four_antennas(design):
    found = allocate(paper_round(1, 100, antennas=4, deadline_s=3000.0), design)
    assert found.lower_bound_j <= found.energy_j < 1.5 * found.lower_bound_j


@both
def test_one_antenna_sends_no_pilots_and_broadcasts_the_largest_download(design):
    cell = Scenario.load("measured-phones", antennas=1, deadline_s=30)
    found = allocate(cell.problem(GAINS_DB, downlink_bits=[8e6, 1e6, 1e3], uplink_bits=8e6), design)
    assert found.energy_parts_j["pilot_j"] == 0
    assert found.energy_j == pytest.approx(allocate(cell.problem(GAINS_DB), design).energy_j)


@both
def test_a_price_of_time_is_weighed_like_a_circuit_and_not_charged(design):
    problem = paper_round(3, 3, deadline_s=50.0, time_price_w=0.1)
    priced = allocate(problem, design)
    charged = allocate(replace(problem, time_price_w=0, bs_circuit_w=0.1), design)
    assert priced.latency_s == pytest.approx(charged.latency_s)
    assert priced.energy_j == pytest.approx(charged.energy_j - 0.1 * charged.latency_s)


def scaled(link, key, factor):
    def change(data):
        data[link][key] = (np.array(data[link][key]) * factor).tolist()

    return change


def all_at_once(data):
    data["uplink"] = {
        key: np.vstack([np.sum(rows, axis=0), np.zeros((2, 3))])
        for key, rows in data["uplink"].items()
    }


@pytest.mark.parametrize(
    ("designs", "antennas", "change", "complaint"),
    [
        ("fdma tdma", 75, scaled("uplink", "power_w", 0.99), "uplink delivers only"),
        ("fdma tdma", 1, scaled("downlink", "power_w", 0.99), "of client 2's downlink_bits"),
        ("fdma tdma", 75, scaled("uplink", "power_w", 1e4), "above ue_power_w"),
        ("fdma tdma", 75, scaled("downlink", "power_w", 1e6), "above bs_power_w"),
        ("fdma tdma", 75, scaled("downlink", "duration_s", 1.01), "above deadline_s"),
        ("fdma tdma", 75, scaled("uplink", "power_w", 1.01), "energy_j is given as"),
        ("fdma tdma", 75, scaled("uplink", "power_w", np.nan), "finite and not negative"),
        ("fdma tdma", 1, scaled("downlink", "duration_s", [2, 1, 1]), "lasts equally long"),
        ("fdma tdma", 75, lambda data: data.update(cpu_hz=[1e11] * 3), "above max_cpu_hz"),
        ("fdma", 75, scaled("uplink", "band_share", 1.01), "1.01.* times the band"),
        ("fdma", 75, lambda data: data["uplink"].pop("band_share"), "3 times the band"),
        ("tdma", 75, all_at_once, "3 times the band"),
        ("fdma", 75, lambda data: data.update(design="tdma"), "must have 3 sessions"),
    ],
)
def test_the_audit_finds(designs, antennas, change, complaint):
    problem = Scenario(antennas=antennas, deadline_s=10).problem(GAINS_DB)
    for design in designs.split():
        audit(Allocation.from_dict(data := allocate(problem, design).to_dict(), problem))
        change(data)
        with pytest.raises(AuditError, match=complaint):
            audit(Allocation.from_dict(data, problem))


@both
def test_the_papers_algorithm_is_refused(design):
    with pytest.raises(InputError, match=f"doesn't apply to the design {design}. Use newton"):
        allocate(paper_round(0, 2), design, "sca")


def test_too_few_antennas_for_zero_forcing_name_the_remedy():
    with pytest.raises(InputError, match="choose the design fdma or tdma"):
        allocate(paper_round(0, 3, antennas=3), "async")
