"""The SINR gap, the highest rate, the overheads' shares, the TDD duties and the access time."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import (
    Allocation,
    AuditError,
    InfeasibleError,
    InputError,
    Problem,
    Scenario,
    allocate,
    audit,
    link_times_s,
)
from oracle import recompute
from random_rounds import check_round, check_shortest_deadline, is_at_the_cap
from rivals import all_orders, ipopt_j
from rounds import NR_LINK, paper_round, random_round
from speed import phones

DESIGNS = ["sync", "async", "sb"]
CODING = ("sinr_gap_db", "max_bps_hz", "downlink_share", "uplink_share")
DUTIES = (*CODING, "downlink_duty", "uplink_duty")


def three_phones(keys):
    scenario = Scenario.load("measured-phones", deadline_s=5, downlink_bits=6.4e6)
    return scenario.replace(**{key: NR_LINK[key] for key in keys}).problem([-90, -107, -116])


@pytest.mark.parametrize(
    ("keys", "sync_j", "async_j"),
    [
        ((), 1.16093, 1.11288),
        (CODING, 1.46443, 1.40458),
        (DUTIES, 2.60144, 2.51928),
        (NR_LINK, 2.63425, 2.55209),
    ],
)
def test_energies_that_another_program_found(keys, sync_j, async_j):
    found = [allocate(three_phones(keys), design).energy_j for design in DESIGNS]
    assert found[:2] == pytest.approx([sync_j, async_j], rel=1e-5)
    assert found[2] <= found[1]


@pytest.mark.parametrize("seed", range(70_000, 70_030))
def test_random_rounds_keep_every_promise(seed):
    check_round(random_round(seed, all_keys=True, real_link=True))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("seed", range(6))
def test_the_shortest_deadline_is_tight(seed, design):
    check_shortest_deadline(random_round(seed, most_clients=7, real_link=True), design)


@pytest.mark.parametrize("design", ["sync", "async"])
@pytest.mark.parametrize("max_bps_hz", [1.5, 4.0])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_fixed_rates_match_ipopt_at_the_cap(seed, max_bps_hz, design):
    keys = phones(seed, 5) | NR_LINK | {"max_bps_hz": max_bps_hz}
    problem = paper_round(seed, 5, deadline_s=20.0, **keys)
    found, wanted_j = allocate(problem, design), ipopt_j(problem, design)
    assert is_at_the_cap(found)
    assert found.energy_j == pytest.approx(wanted_j, rel=1e-6)
    assert found.lower_bound_j <= wanted_j * (1 + 1e-9)


@pytest.mark.parametrize("seed", [0, 2])
def test_sb_matches_ipopt_over_all_orders(seed):
    keys = phones(seed, 3) | NR_LINK | {"max_bps_hz": 3.0}
    problem = paper_round(seed, 3, antennas=12, deadline_s=12.0, **keys)
    best_j = min(filter(None, (ipopt_j(problem, "sb", orders) for orders in all_orders(3))))
    assert allocate(problem, "sb").energy_j == pytest.approx(best_j, rel=1e-4)


@pytest.mark.parametrize("seed", range(7000, 7008))
def test_the_search_matches_all_pairs_of_orders(seed):
    problem, energies_j = random_round(seed, most_clients=3, real_link=True), []
    for orders in all_orders(problem.num_clients):
        with suppress(InfeasibleError):
            energies_j.append(allocate(problem, "sb", orders=orders).energy_j)
    assert allocate(problem, "sb").energy_j <= min(energies_j) * 1.001


@given(st.integers(0, 10**6), st.sampled_from(DESIGNS), st.sampled_from(["newton", "heuristic"]))
def test_the_oracle_finds_the_same_energy_within_every_limit(seed, design, method):
    problem = random_round(seed, most_clients=6, all_keys=True, real_link=True)
    try:
        found = allocate(problem, design, method)
    except InfeasibleError as error:
        problem = replace(problem, deadline_s=1.01 * error.shortest_deadline_s)
        found = allocate(problem, design, method)
    audit(found)
    energy_j, latency_s, worst_use = recompute(problem.to_dict(), found.to_dict())
    assert (energy_j, latency_s) == pytest.approx((found.energy_j, found.latency_s), rel=1e-6)
    assert worst_use == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("key", NR_LINK)
def test_the_audit_refuses_a_plan_that_ignores_one_key(key, design):
    real = replace(three_phones(NR_LINK), max_bps_hz=4.0)
    kinder = Problem.from_dict({k: v for k, v in real.to_dict().items() if k != key})
    with pytest.raises(AuditError):
        audit(Allocation.from_dict(allocate(kinder, design).to_dict(), real))


@pytest.mark.parametrize("design", DESIGNS)
def test_an_access_longer_than_the_deadline_names_the_shortest(design):
    problem = replace(three_phones(NR_LINK), access_s=3.0)
    with pytest.raises(InfeasibleError, match="deadline of 5 s") as raised:
        allocate(problem, design)
    shortest_s = raised.value.shortest_deadline_s
    assert allocate(replace(problem, deadline_s=shortest_s), design).latency_s > 6


@pytest.mark.parametrize("design", DESIGNS)
def test_an_allocator_written_for_the_papers_link_follows_the_real_one(design):
    found = allocate(three_phones(NR_LINK), design, "examples/my_allocator.py:fair")
    assert recompute(found.problem.to_dict(), found.to_dict())[2] == pytest.approx(1)
    assert found.excess_over_newton > 0


def test_link_times_hold_the_access_and_the_highest_rate():
    problem = three_phones(NR_LINK)
    answer = {"downlink_power_w": [9, 0.5, 0.5], "uplink_power_w": 0.2}
    fastest_s = 6.4e6 / (20e6 * 197 / 200 * 8.35) / np.array([0.654 * 0.743, 0.699 * 0.229])
    strongest_s = np.array(link_times_s(problem, "async", answer))[:, 0]
    assert strongest_s == pytest.approx(0.005 + fastest_s)


@pytest.mark.parametrize("key", NR_LINK)
def test_sca_refuses_each_key(key):
    with pytest.raises(InputError, match=f"has no {key}"):
        allocate(paper_round(2, 2, **{key: NR_LINK[key]}), "async", "sca")


@pytest.mark.parametrize(
    ("key", "value"),
    [("sinr_gap_db", -1), ("max_bps_hz", 1e8), ("uplink_duty", 23), ("downlink_share", 0)],
)
def test_impossible_links_are_named(key, value):
    for make in (Scenario, lambda **keys: paper_round(0, 2, **keys)):
        with pytest.raises(InputError, match=f"{key} must be"):
            make(**{key: value})
