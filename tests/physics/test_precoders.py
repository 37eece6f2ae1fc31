import numpy as np
import pytest

from fl_mmimo import Allocation, AuditError, InputError, Problem, allocate, audit
from fl_mmimo.physics import radio
from fl_mmimo.physics.radio import rate_laws
from oracle import recompute
from rounds import paper_round

# Spectral efficiencies from the code of Massive MIMO Networks (Björnson, Hoydis, Sanguinetti).
BOOK = {
    "downlink": (0.1, [0.235652583, 1.637049533, 2.765613766, 3.059979253]),
    "uplink": (0.2, [0.023889089, 0.400430809, 1.979808740, 4.678477700]),
}
BOOK_CELL = {"gain_db": np.array([-5, 3, 11, 20]) - 122, "antennas": 32, "precoder": "mr"}


@pytest.mark.parametrize("link", BOOK)
def test_maximum_ratio_gives_the_books_rates(link):
    problem, (power_w, wanted) = paper_round(0, 4, **BOOK_CELL), BOOK[link]
    sinr = getattr(radio, f"{link}_sinr")(problem, np.full((1, 4), power_w), np.array([4]))
    assert rate_laws(problem)[0].rate_bps(sinr)[0] / 20e6 == pytest.approx(wanted, rel=1e-7)


def test_newton_needs_the_books_powers_for_the_books_rates():
    bits = {f"{link}_bits": 20e6 * np.array(rates) for link, (_, rates) in BOOK.items()}
    tight = {"bs_power_w": 0.4, "deadline_s": 2.00001, "cycles": [1] * 4, "max_cpu_hz": 1e12}
    found = allocate(paper_round(0, 4, **BOOK_CELL, **tight, **bits), "sync")
    assert found.downlink.power_w[0] == pytest.approx([0.1] * 4, rel=5e-3)
    assert found.uplink.power_w[0] == pytest.approx([0.2] * 4, rel=5e-3)


@pytest.mark.parametrize("design", ["sync", "async", "sb"])
@pytest.mark.parametrize("method", ["newton", "heuristic", "sca"])
def test_every_method_serves_more_clients_than_antennas(design, method):
    cell = {"gain_db": [-100, -103, -106], "antennas": 2, "deadline_s": 20.0}
    problem = paper_round(0, 3, precoder="mr", **cell)
    found = allocate(problem, design, method)
    energy_j, _, worst_use = recompute(problem.to_dict(), found.to_dict())
    assert (found.energy_j, worst_use) == pytest.approx((energy_j, 1), rel=1e-6)
    assert found.energy_j >= allocate(problem, design).energy_j * (1 - 1e-3)
    with pytest.raises(InputError, match="zero-forcing needs more antennas"):
        allocate(paper_round(0, 3, **cell), design, method)


def test_the_audit_tells_the_precoders_apart():
    problem = paper_round(2, 4)
    other = Problem.from_dict(problem.to_dict() | {"precoder": "mr"})
    with pytest.raises(AuditError, match="delivers only"):
        audit(Allocation.from_dict(allocate(problem).to_dict(), other))


def test_an_unknown_precoder_is_named():
    with pytest.raises(InputError, match=r"Unknown precoder 'mrt'\. Did you mean 'mr'"):
        paper_round(0, 2, precoder="mrt")
