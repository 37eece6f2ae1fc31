"""FDMA and TDMA: their speed and energy against IPOPT, TDMA's orders, and random rounds."""

import argparse
import itertools
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from multiprocessing import Pool

import numpy as np

from fl_mmimo import InfeasibleError, Problem, Scenario, allocate, audit
from ipopt_access import IpoptAccess
from random_rounds import check_shortest_deadline
from rounds import drop_gains_db, random_round, shortest_s
from speed import timed

DESIGNS = ("fdma", "tdma")
CELLS = (("paper", 75, 4), ("paper", 1, 30), ("measured-phones", 75, 10), ("5g-phones", 75, 10))
CELLS += (("5g-phones", 1, 300),)
rival = cache(IpoptAccess)


def access_round(seed: int, design: str, most_clients: int = 30) -> Problem:
    """A random round with every key, at 1.001 to 100 times this design's shortest deadline.

    A third of them have one antenna, and a sixth have a few, often fewer than clients.
    """
    rng = np.random.default_rng([seed, 2])
    problem = random_round(seed, most_clients, all_keys=True, real_link=rng.random() < 0.5)
    antennas = rng.choice([1, rng.integers(2, 9), problem.antennas], p=[1 / 3, 1 / 6, 1 / 2])
    problem = replace(problem, antennas=int(antennas))
    stretch = 1 + np.exp(rng.uniform(np.log(0.001), np.log(99)))
    return replace(problem, deadline_s=stretch * shortest_s(problem, design))


def by_gain(problem: Problem) -> tuple[list[int], list[int]]:
    """The strongest client first, on both links."""
    order = np.argsort(-np.array(problem.gain_db)).tolist()
    return order, order


def ipopt_j(problem: Problem, design: str, scale_j: float, orders: object = None) -> float | None:
    """IPOPT's energy, by default with TDMA's slots in the order of the gains."""
    # At its usual tolerance it stops up to 0.05% above the optimum.
    solver = rival(design, problem.num_clients, problem.antennas == 1, tolerance=1e-11)
    return solver.energy_j(problem.to_dict(), scale_j, orders or by_gain(problem))


def best_order_j(problem: Problem) -> float:
    """TDMA's least energy over every pair of orders, each solved by itself."""
    ups, least_j = list(itertools.permutations(range(problem.num_clients))), np.inf
    for orders in itertools.product(ups[:1] if problem.antennas == 1 else ups, ups):
        with suppress(InfeasibleError):
            least_j = min(least_j, allocate(problem, "tdma", orders=orders).energy_j)
    return least_j


def _race(design: str, problem: Problem) -> list[float]:
    """Our time, IPOPT's, and our energy over its. Each call follows one of the other's."""
    our_ms, found = timed(partial(allocate, problem, design))
    solver = rival(design, problem.num_clients, problem.antennas == 1)
    arguments = solver.arguments(problem.to_dict(), found.energy_j, by_gain(problem))
    rival_ms, _ = timed(partial(solver.solve, arguments))
    theirs_j = ipopt_j(problem, design, found.energy_j)
    return [our_ms, rival_ms, found.energy_j / theirs_j] if theirs_j else [np.nan] * 3


def speed(seeds: range) -> None:
    """Print a Markdown table. Drops that IPOPT doesn't solve are left out."""
    print("| Design | Cell | M | Drops | Ours, ms | IPOPT, ms | Ratio | Energy: median | Worst |")
    print("|---" * 9 + "|")
    for design, (name, antennas, deadline_s) in itertools.product(DESIGNS, CELLS):
        cell, results = Scenario.load(name, antennas=antennas, deadline_s=deadline_s), []
        for seed in seeds:
            with suppress(InfeasibleError):
                gain_db = drop_gains_db(np.random.default_rng(seed), 10)
                results.append(_race(design, cell.problem(gain_db)))
        ours, theirs, energy = np.nanmedian(results, axis=0)
        ratios = np.array(results)[:, 2]
        print(
            f"| `{design}` | `{name}`, {deadline_s} s | {antennas} | {np.isfinite(ratios).sum()} | "
            f"{ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} | {energy:.4f} | "
            f"{np.nanmax(ratios):.6f} |",
            flush=True,
        )
    large = Scenario.load("5g-phones", deadline_s=300, clients_per_round=100)
    problem = large.problem(drop_gains_db(np.random.default_rng(seeds[0]), 100))
    for design in DESIGNS:
        print(f"K = 100, {design}: {timed(partial(allocate, problem, design))[0]:.0f} ms")


def check_round(seed: int, design: str, most_clients: int = 30) -> float:
    """Hold every promise on one random round. For one in ten, return its energy over IPOPT's."""
    problem = access_round(seed, design, most_clients)
    audit(found := allocate(problem, design))
    proved = 1e-5 if design == "fdma" else 0.00501 if problem.num_clients <= 5 else np.inf
    assert found.energy_j / found.lower_bound_j - 1 <= proved, "the bound is loose"
    if seed % 10:
        return np.nan
    check_shortest_deadline(problem, design)
    ratio = found.energy_j / (ipopt_j(problem, design, found.energy_j) or np.nan)
    lowest = 1 - 1e-4 if design == "fdma" else 0
    assert np.isnan(ratio) or lowest <= ratio <= 1 + 1e-5, f"over IPOPT's energy: {ratio}"
    return ratio


def _attempt(design: str, seed: int) -> float | str:
    try:
        return check_round(seed, design)
    except Exception as error:  # each failure is reported with its seed
        return f"{design}, seed {seed}: {error!r}"


def random_rounds(seeds: range, pool: Pool) -> None:
    """Print the failures and the worst figures; exit with 1 if any round failed."""
    failed = []
    for design in DESIGNS:
        results = pool.map(partial(_attempt, design), seeds, chunksize=8)
        failed += (failures := [each for each in results if isinstance(each, str)])
        ratios = [each for each in results if not isinstance(each, str) and np.isfinite(each)]
        print(*failures, f"{design}: {len(failures)} of {len(seeds)} rounds failed", sep="\n")
        print(f"energy over IPOPT's on {len(ratios)}: {min(ratios):.7f} to {max(ratios):.7f}")
    sys.exit(bool(failed))


def _excess(seed: int) -> float:
    problem = access_round(seed, "tdma", most_clients=5 if seed % 20 == 0 else 4)
    return allocate(problem, "tdma").energy_j / best_order_j(problem) - 1


def main() -> None:
    """Run one of the three parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("speed", "random", "orders"))
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.rounds)
    if options.part == "speed":
        return speed(seeds)
    with Pool(options.workers) as pool:
        if options.part == "random":
            return random_rounds(seeds, pool)
        return print(f"At most {max(pool.map(_excess, seeds, 1)):.3%} above the best order")


if __name__ == "__main__":
    main()
