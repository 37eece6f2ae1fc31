"""A download of nothing is the limit of small ones."""

from dataclasses import replace

import numpy as np
import pytest

from fl_mmimo import Scenario, allocate, audit
from rounds import random_round


@pytest.mark.parametrize("design", ["sync", "async", "sb", "fdma", "tdma"])
@pytest.mark.parametrize("seed", range(8))
def test_it_costs_what_one_bit_does(seed, design):
    problem = random_round(seed, most_clients=6, all_keys=True, real_link=True)
    problem = replace(problem, deadline_s=6 * problem.deadline_s)
    receives = np.arange(problem.num_clients) % 2 * (seed % 2)
    bits = problem.downlink_bits * receives
    found = allocate(replace(problem, downlink_bits=bits), design)
    audit(found)
    assert not found.downlink.power_w[:, receives == 0].any()
    near = allocate(replace(problem, downlink_bits=bits + 1), design)
    assert found.energy_j == pytest.approx(near.energy_j, rel=2e-3)


def own(problem, design):
    return {"downlink_power_w": 0, "uplink_power_w": 0.1, "cpu_hz": 1e8}


@pytest.mark.parametrize("method", ["heuristic", "sca", own])
def test_every_method_takes_it(method):
    problem = Scenario(downlink_bits=0).problem([-98, -107, -110])
    found = allocate(problem, "async", method)
    assert (problem.uplink_bits, found.energy_parts_j["downlink_j"]) == (8e6, 0)
    assert found.energy_j >= allocate(problem, "async").lower_bound_j
