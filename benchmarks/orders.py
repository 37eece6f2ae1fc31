"""The order search against a far longer one, which uses nothing but solves at given orders."""

import argparse
import itertools
import math
from collections.abc import Iterator
from functools import cache
from multiprocessing import Pool

import numpy as np

from fl_mmimo import InfeasibleError, Problem, allocate
from rounds import NR_LINK, paper_round, random_round, tiny_round
from speed import KEYS

Orders = tuple[tuple[int, ...], tuple[int, ...]]
DROPS = (*KEYS, "5G link, pixel-3", "5G link, mixed", "5G link, mr")
KINDS = (*DROPS, "tiny payloads", "random, K up to 4", "random, K up to 12")
KINDS += ("random with a real link, K up to 12",)


def neighbours(orders: Orders) -> Iterator[Orders]:
    """All pairs up to K = 4. Beyond, a client moves up to three places, or two trade theirs."""
    count = len(orders[0])
    if count <= 4:
        yield from itertools.product(itertools.permutations(range(count)), repeat=2)
    for link, source, target in itertools.product(range(2), range(count), range(count)):
        if 0 < abs(source - target) <= 3:
            moved = list(orders[link])
            traded = {moved[source]: moved[target], moved[target]: moved[source]}
            moved.insert(target, moved.pop(source))
            yield (orders[0], tuple(moved)) if link else (tuple(moved), orders[1])
            yield tuple(tuple(traded.get(client, client) for client in each) for each in orders)


def excess(problem: Problem) -> float:
    """How far the search ends above the best that descending from its orders finds."""

    @cache
    def energy_j(orders: Orders) -> float:
        try:
            return allocate(problem, orders=orders).energy_j
        except InfeasibleError:
            return math.inf

    found = allocate(problem)
    sessions = found.downlink.active.sum(axis=0), -found.uplink.active.sum(axis=0)
    best = tuple(tuple(each.argsort().tolist()) for each in sessions)
    while energy_j(better := min(neighbours(best), key=energy_j)) < energy_j(best) * (1 - 1e-5):
        best = better
    return max(found.energy_j / energy_j(best) - 1, 0)


def _one(task: tuple[str, int]) -> float | None:
    kind, seed = task
    if kind in KEYS:
        keys = KEYS[kind](seed, 10)
        problem = paper_round(seed, deadline_s=4.0 if "precoder" in keys else 1.0, **keys)
    elif kind == "tiny payloads":
        problem = tiny_round(seed)
    elif kind.startswith("5G link"):
        problem = paper_round(seed, deadline_s=10.0, **NR_LINK, **KEYS[kind.split()[-1]](seed, 10))
    else:
        problem = random_round(
            seed, int(kind.split()[-1]), all_keys=seed % 4 > 1, real_link="link" in kind
        )
    try:
        return excess(problem)
    except InfeasibleError:
        return None


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=500, help="a fifth as many of each drop")
    parser.add_argument("--first-seed", type=int, default=500_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    allocate(paper_round(0, 2, deadline_s=10.0))
    print("| Rounds | Feasible | Over 0.1% above | Worst |\n|---|---|---|---|")
    with Pool() as pool:
        for kind in options.kinds:
            seeds = options.first_seed + np.arange(options.rounds // (5 if kind in DROPS else 1))
            found = pool.map(_one, [(kind, int(seed)) for seed in seeds])
            each = np.array([value for value in found if value is not None])
            print(
                f"| {kind} | {each.size} | {(each > 1e-3).sum()} | {each.max():.3%} |", flush=True
            )


if __name__ == "__main__":
    main()
