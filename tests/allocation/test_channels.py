"""Analog sums and cell-free arrays, against known values, IPOPT and simulated channels."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipopt_beams
import link_level
from channels import KINDS, random_channel_round
from fl_mmimo import (
    Allocation,
    AuditError,
    InfeasibleError,
    InputError,
    Problem,
    Scenario,
    allocate,
    audit,
)

MATRIX_DB = [[-95, -112, -120, -108], [-110, -98, -115, -118], [-121, -109, -104, -116]]
THREE = Scenario(antennas=12, access_points=3, bs_power_w=3)


def analog(clients=10, **changes):
    keys = {"cycles": 3.6e8, "downlink_bits": 0, "air_values": 199_210} | changes
    return Scenario(devices="phone").problem(np.linspace(-100, -127, clients), **keys)


@pytest.mark.parametrize(
    ("problem", "repetitions", "energy_j"),
    [
        (analog(), 1.9789, 0.05313118),
        (analog(air_weight=range(1, 11)), 3.9661, 0.05807403),
        (analog(precoder="mr"), 6.4455, 0.05684398),
        (analog(50, air_error=1), 1, 0.2412578),
    ],
)
def test_known_sums(problem, repetitions, energy_j):
    found = allocate(problem, "air")
    assert found.repetitions == pytest.approx(repetitions, rel=1e-4)
    assert (found.energy_j, found.air_error) == pytest.approx((energy_j, problem.air_error))


@pytest.mark.parametrize(
    ("design", "changes", "energy_j"),
    [
        ("sync", {}, 0.0577163),
        ("async", {}, 0.0542058),
        ("async", {"precoder": "mr"}, 0.0925432),
        ("async", {"bs_power_w": 0.075}, 0.0549729),
    ],
)
def test_known_arrays(design, changes, energy_j):
    found = allocate(THREE.problem(MATRIX_DB, **changes), design)
    assert found.energy_j == pytest.approx(energy_j, rel=2e-6)


def test_known_shortest_deadlines():
    for problem, design, shortest_s in (
        (analog(air_error=0.01, deadline_s=0.2), "air", 0.257384),
        (THREE.problem(MATRIX_DB, deadline_s=0.1), "async", 0.2012986),
    ):
        with pytest.raises(InfeasibleError) as caught:
            allocate(problem, design)
        assert caught.value.shortest_deadline_s == pytest.approx(shortest_s, rel=2e-5)
        allocate(replace(problem, deadline_s=caught.value.shortest_deadline_s), design)


@settings(max_examples=24)
@given(st.integers(0, 10**6), st.sampled_from(KINDS))
def test_any_round_matches_ipopt_and_survives_storage(seed, design):
    found = allocate(problem := random_channel_round(seed, design, most_clients=6), design)
    assert found.energy_j == pytest.approx(ipopt_beams.build(problem.to_dict(), design)(), rel=1e-4)
    assert found.energy_j == pytest.approx(found.lower_bound_j, rel=1e-4)
    audit(Allocation.from_dict(found.to_dict(), Problem.from_dict(problem.to_dict())))


def test_points_at_one_place_are_one_array():
    gain_db, cell = [-98, -107, -116], Scenario(antennas=64, fronthaul_j_per_bit=1e-10)
    one, four = (allocate(cell.problem(each), "async") for each in (gain_db, [gain_db] * 4))
    assert four.energy_j - one.energy_j == pytest.approx(3 * 1e-10 * 3 * 16e6, rel=1e-4)


@pytest.mark.parametrize(
    ("found", "link", "said"),
    [
        (allocate(analog(), "air"), "uplink", "above air_error"),
        (allocate(THREE.problem(MATRIX_DB), "sync"), "uplink", "uplink delivers only"),
        (allocate(THREE.problem(MATRIX_DB), "async"), "downlink", "downlink delivers only"),
    ],
)
def test_the_audit_finds_too_little_power(found, link, said):
    weaker = replace(getattr(found, link), power_w=0.999 * getattr(found, link).power_w)
    with pytest.raises(AuditError, match=said):
        audit(replace(found, **{link: weaker}))


def test_what_isnt_solved_is_refused():
    spread = THREE.problem(MATRIX_DB)
    for problem, scheme, said in (
        (spread, ["sb"], "under 3%. Choose the design async"),
        (spread, ["fdma"], "Choose the design async"),
        (spread, ["async", "heuristic"], "need the method newton"),
        (replace(spread, antennas=9), ["async"], "off by over 0.3 dB"),
        (analog(), ["sb"], "sums nothing"),
        (Scenario().problem([-100]), ["air"], "needs air_values"),
    ):
        with pytest.raises(InputError, match=said):
            allocate(problem, *scheme)
    with pytest.raises(InputError, match="a row for each of the 3 access points"):
        THREE.problem([-100, -110])
    with pytest.raises(InputError, match="such as 76"):
        Scenario(access_points=4)


@pytest.mark.parametrize("precoder", ["zf", "mr"])
def test_simulated_channels_agree(precoder):
    ratio = link_level.sum_error_ratio([-100, -110, -120], 16, precoder, 20_000)
    assert ratio == pytest.approx(1, abs=0.03)
    assert link_level.spread_deviation_db(4, 16, precoder, 4000, seed=1) < 0.3


@pytest.mark.parametrize("design", ["sync", "async", "sb", "fdma", "tdma"])
@pytest.mark.parametrize("method", ["newton", "heuristic"])
def test_a_client_keeps_its_own_power_limit(design, method):
    problem = Scenario(deadline_s=30, time_price_w=9).problem([-100, -118, -120])
    usual = allocate(problem, design, method).uplink.power_w[:, 2].max()
    limited = allocate(replace(problem, ue_power_w=(0.2, 0.2, usual / 4)), design, method)
    assert 0 < limited.uplink.power_w[:, 2].max() <= usual / 4 * (1 + 1e-6)


@pytest.mark.parametrize("antennas", [1, 16])
@pytest.mark.parametrize("design", ["fdma", "tdma"])
def test_own_allocators_and_the_baseline_on_fdma_and_tdma(design, antennas):
    problem = Scenario(antennas=antennas, deadline_s=20).problem([-95, -105], time_price_w=0)
    baseline, is_shared = allocate(problem, design, "heuristic"), design == "fdma" and antennas > 1
    answer = {"downlink_power_w": 5 if is_shared else 10, "uplink_power_w": 0.2}
    answer |= {"downlink_band_share": 0.5, "uplink_band_share": 0.5, "cpu_hz": baseline.cpu_hz}
    answer |= {"downlink_order": [0, 1], "uplink_order": [0, 1]}
    own = allocate(problem, design, lambda *_: answer)
    assert own.energy_j == pytest.approx(baseline.energy_j)
    assert own.excess_over_newton == pytest.approx(
        own.energy_j / allocate(problem, design).energy_j - 1
    )
    if antennas == 1:  # Shannon's rate for the strong client's upload, by hand
        share = 0.5 if design == "fdma" else 1
        rate_bps = share * 20e6 * np.log2(1 + 0.2 * 10 ** ((-95 + 122) / 10) / share)
        assert own.uplink.duration_s[:, 0].sum() == pytest.approx(8e6 / rate_bps)
    with pytest.raises(AuditError, match=r"times the band|must list each"):
        allocate(
            problem, design, lambda *_: answer | {"uplink_band_share": 0.6, "uplink_order": [0, 0]}
        )
