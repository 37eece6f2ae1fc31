import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from fl_mmimo import Scenario
from fl_mmimo.allocation.designs import DESIGNS


@pytest.mark.parametrize("gain_db", [-140.0, -110.0, -60.0])
@pytest.mark.parametrize("overhead_w", [1e-6, 1e-3, 1.0, 1e3])
def test_no_rate_makes_a_bit_cheaper_than_the_cheapest(gain_db, overhead_w):
    cell = Scenario().problem([-100.0])
    links = DESIGNS["sb"].lone_links(cell, np.array([gain_db]))[0]

    def log_bit_j(log_bps):
        return np.log(links.power_w(np.exp([log_bps]))[0] + overhead_w) - log_bps

    best = minimize_scalar(log_bit_j, bounds=(0, 21), options={"xatol": 1e-9})
    assert links.cheapest_bps(np.array([overhead_w])) == pytest.approx(np.exp(best.x), rel=1e-4)
