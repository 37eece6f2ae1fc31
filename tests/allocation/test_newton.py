from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import InfeasibleError, InputError, Problem, allocate
from oracle import recompute
from orders import excess
from random_rounds import check_round, check_shortest_deadline
from rivals import all_orders, ipopt_j
from rounds import paper_round, random_round, shortest_s
from speed import CIRCUITS, phones

DESIGNS = ["sync", "async", "sb"]
TOLERANCE = {"sync": 1e-7, "async": 1e-7, "sb": 1e-3}  # the duality gap; the order search
small_rounds = st.integers(0, 10**6).map(lambda seed: random_round(seed, most_clients=6))


# The last five once jammed against a power limit, or lost their certificate to rounding.
@pytest.mark.parametrize("seed", [*range(50_000, 50_030), 15, 136, 3537, 5863, 10678])
def test_random_rounds_keep_every_promise(seed):
    check_round(random_round(seed))


@pytest.mark.parametrize("seed", range(60_000, 60_030))
def test_random_rounds_with_all_keys_keep_every_promise(seed):
    check_round(random_round(seed, all_keys=True))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("seed", range(8))
def test_the_shortest_deadline_is_tight(seed, design):
    check_shortest_deadline(random_round(seed, most_clients=7), design)


def test_a_solve_that_runs_out_of_steps_still_delivers_every_bit():
    problem = random_round(200_200, all_keys=True)
    barely = replace(problem, deadline_s=shortest_s(problem, "sb"))
    assert recompute(barely.to_dict(), allocate(barely).to_dict())[2] <= 1 + 1e-6


def test_sb_serves_a_round_that_only_it_can():
    problem = paper_round(3, 6, antennas=10)
    between_s = (shortest_s(problem, "sb") + shortest_s(problem, "async")) / 2
    problem = replace(problem, deadline_s=between_s)
    with pytest.raises(InfeasibleError):
        allocate(problem, "async")
    assert recompute(problem.to_dict(), allocate(problem, "sb").to_dict())[2] <= 1 + 1e-6


@pytest.mark.parametrize("design", ["sync", "async"])
@pytest.mark.parametrize("overheads", [{}, CIRCUITS, {"ue_circuit_w": 0.3}, {"bs_circuit_w": 20.0}])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_fixed_rates_match_ipopt(seed, overheads, design):
    own = {"uplink_bits": [8e6, 1e6, 3e5, 5e6, 2e6], "max_cpu_hz": [5e9, 3e6, 1e9, 4e6, 5e9]}
    own["downlink_bits"] = [2e6, 8e6, 8e6, 1e5, 4e6]
    problem = paper_round(seed, 5, deadline_s=1.5, **own, **overheads)
    allocation, wanted_j = allocate(problem, design), ipopt_j(problem, design)
    assert allocation.energy_j == pytest.approx(wanted_j, rel=1e-6)
    assert allocation.lower_bound_j <= wanted_j * (1 + 1e-9)


@pytest.mark.parametrize(
    ("seed", "count", "overheads"), [(0, 2, CIRCUITS), (1, 3, {}), (2, 3, CIRCUITS)]
)
def test_sb_matches_ipopt_over_all_orders(seed, count, overheads):
    cycles = [1e6, 3e6, 4e5, 2e6][:count]
    problem = paper_round(seed, count, antennas=20, deadline_s=3.0, cycles=cycles, **overheads)
    best_j = min(filter(None, (ipopt_j(problem, "sb", orders) for orders in all_orders(count))))
    allocation = allocate(problem, "sb")
    assert allocation.energy_j == pytest.approx(best_j, rel=1e-3)
    assert allocation.lower_bound_j <= best_j


# In the last four, a very weak client makes orders far from the asynchronous ones the best.
@pytest.mark.parametrize("seed", [*range(7000, 7016), 93, 102, 686, 1137])
def test_the_search_matches_all_pairs_of_orders(seed):
    problem, energies_j = random_round(seed, most_clients=4), []
    for orders in all_orders(problem.num_clients):
        with suppress(InfeasibleError):
            energies_j.append(allocate(problem, "sb", orders=orders).energy_j)
    allocation = allocate(problem, "sb")
    assert allocation.lower_bound_j <= min(energies_j)
    assert allocation.energy_j <= min(energies_j) * 1.001


@pytest.mark.parametrize(
    ("seed", "downlink", "uplink"),
    [
        (810_157, [0, 8, 2, 4, 3, 7, 6, 5, 1, 9], [8, 6, 1, 0, 5, 2, 3, 7, 9, 4]),
        (810_267, [1, 2, 3, 7, 9, 6, 5, 0, 8, 4], [5, 7, 4, 3, 2, 9, 6, 8, 0, 1]),
    ],
)
def test_the_search_moves_a_client_past_several_others(seed, downlink, uplink):
    problem = paper_round(seed, 10, deadline_s=4.0, precoder="mr", **phones(seed, 10))
    best_j = allocate(problem, orders=(downlink, uplink)).energy_j
    assert allocate(problem).energy_j <= best_j * 1.001


@pytest.mark.parametrize("seed", [101_048, 101_176])
def test_a_start_beside_a_limit_is_not_taken_for_the_optimum(seed):
    problem, energies_j = random_round(seed, most_clients=4), []
    for orders in all_orders(2):
        with suppress(InfeasibleError):
            energies_j.append(allocate(problem, orders=orders).energy_j)
    assert allocate(problem).energy_j <= min(energies_j) * 1.001


def test_given_orders_are_followed():
    allocation = allocate(paper_round(2, 3), "sb", orders=([2, 0, 1], [1, 2, 0]))
    assert allocation.downlink.active.sum(axis=0).tolist() == [2, 3, 1]
    assert allocation.uplink.active.sum(axis=0).tolist() == [1, 3, 2]
    with pytest.raises(InputError, match="every client"):
        allocate(paper_round(2, 3), "sb", orders=([0, 0, 1], [0, 1, 2]))


@pytest.mark.parametrize(
    "problem",
    [
        paper_round(0, 1),
        paper_round(0, 1, antennas=2, deadline_s=20.0),
        paper_round(2, 8, antennas=9, deadline_s=60.0),
        paper_round(0, 7, gain_db=[-110.0] * 7),
    ],
    ids=["one client", "two antennas", "one spare antenna", "identical clients"],
)
def test_degenerate_rounds(problem):
    check_round(problem)


@pytest.mark.parametrize("design", ["sync", "async"])
def test_a_thousand_clients(design):
    problem = paper_round(0, 1000, antennas=2048, coherence_samples=4000, deadline_s=100.0)
    allocation = allocate(problem, design)
    assert allocation.energy_j <= allocation.lower_bound_j * (1 + 1e-5)


@given(small_rounds, st.sampled_from(DESIGNS), st.randoms(use_true_random=False))
def test_reordering_the_clients_reorders_the_answer(problem, design, random):
    order = random.sample(range(problem.num_clients), problem.num_clients)
    data = problem.to_dict()
    data |= {key: [value[k] for k in order] for key, value in data.items() if type(value) is list}
    first, second = allocate(problem, design), allocate(Problem.from_dict(data), design)
    assert second.energy_j == first.energy_j
    assert np.array_equal(second.cpu_hz, first.cpu_hz[order])
    assert np.array_equal(second.uplink.power_w, first.uplink.power_w[:, order])


@given(small_rounds, st.sampled_from(DESIGNS), st.floats(1, 3), st.integers(1, 50))
def test_more_time_or_antennas_never_cost_more(problem, design, stretch, added):
    limit_j = allocate(problem, design).energy_j * (1 + TOLERANCE[design])
    for change in (
        {"deadline_s": stretch * problem.deadline_s},
        {"antennas": problem.antennas + added},
    ):
        assert allocate(replace(problem, **change), design).energy_j <= limit_j


@given(st.integers(0, 10**6), st.sampled_from(DESIGNS), st.floats(0.001, 1))
def test_ignoring_the_overheads_never_wins(seed, design, share):
    problem = random_round(seed, most_clients=6, overheads=True)
    least_s = shortest_s(problem, design)
    blind = {key: value for key, value in problem.to_dict().items() if key not in CIRCUITS}
    blind["deadline_s"] = least_s + share * (problem.deadline_s - least_s)
    rival = allocate(Problem.from_dict(blind), design).to_dict()
    rival_j = recompute(problem.to_dict(), rival)[0]
    assert allocate(problem, design).energy_j <= rival_j * (1 + TOLERANCE[design])


@pytest.mark.parametrize("design", DESIGNS)
def test_circuits_end_the_round_early_and_burden_the_heuristic_too(design):
    problem = paper_round(2, deadline_s=4.0, **CIRCUITS | {"bs_circuit_w": 20.0})
    best, heuristic = allocate(problem, design), allocate(problem, design, "heuristic")
    assert best.latency_s < 1
    assert heuristic.energy_j == pytest.approx(recompute(problem.to_dict(), heuristic.to_dict())[0])
    assert heuristic.energy_j > 80 > best.energy_j


@pytest.mark.parametrize("design", ["sync", "async", "sb"])
@pytest.mark.parametrize("method", ["newton", "heuristic"])
def test_each_client_gets_its_own_download(design, method):
    problem = paper_round(2, 4, downlink_bits=[1e6, 8e6, 2e5, 4e6])
    found = allocate(problem, design, method)
    energy_j, _, worst_use = recompute(problem.to_dict(), found.to_dict())
    assert (found.energy_j, worst_use) == pytest.approx((energy_j, 1), rel=1e-6)
    least, most = (
        allocate(replace(problem, downlink_bits=bits), design, method) for bits in (2e5, 8e6)
    )
    assert least.energy_j < found.energy_j < most.energy_j


def test_sb_finds_the_swap_that_pays_on_tiny_payloads_with_uneven_work():
    gain_db = [-120.7, -110.8, -101.9, -120.9, -93.4, -114.7, -105.2, -110.9]
    cycles = 1e6 * np.array([5.43, 8.69, 7.32, 14.22, 8.70, 4.15, 3.55, 9.02])
    keys = {"alpha": 2e-28, "max_cpu_hz": 2e9, "downlink_bits": 4000, "uplink_bits": 4000}
    problem = paper_round(0, 8, gain_db=gain_db, cycles=cycles, **keys)
    assert allocate(problem, "sb").energy_j <= 1.11570e-5 * (1 + 1e-4)


@pytest.mark.parametrize("seed", [900346, 900152])
def test_sb_searches_on_where_little_seems_to_depend_on_the_orders(seed):
    assert excess(random_round(seed, 12, all_keys=seed % 4 > 1)) < 1e-3


@pytest.mark.parametrize("design", ["sync", "async"])
@pytest.mark.parametrize("seed", [0, 4, 9, 57, 63, 7001072, 7001304])  # these jam easily
def test_rounds_of_thousands_are_proved_in_few_steps(seed, design):
    problem = random_round(seed, 5000, all_keys=True, real_link=seed % 4 > 1, large=True)
    found = allocate(problem, design)
    assert found.energy_j == pytest.approx(found.lower_bound_j, rel=1e-5)
    assert found.iterations < 200
