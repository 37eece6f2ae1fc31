"""Allocate random rounds from the whole supported range, and count what goes wrong."""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from multiprocessing import Pool

import numpy as np

from fl_mmimo import Allocation, InfeasibleError, Problem, allocate
from fl_mmimo.allocation.allocate import most_clients
from rounds import random_round, shortest_s

DESIGNS = ("sync", "async", "sb")
ROUNDING = 1e-7  # equal optima, as at K = 1, differ by their duality gaps


def is_at_the_cap(allocation: Allocation) -> bool:
    """Whether some client of a fixed-rate design uploads or downloads at the highest rate."""
    cell = allocation.problem
    top_bps = cell.bandwidth_hz * (1 - cell.num_clients / cell.coherence_samples)
    top_bps *= cell.max_bps_hz or np.inf
    down = cell.downlink_bits / (allocation.downlink.duration_s * cell.downlink_share)
    up = cell.uplink_bits / (allocation.uplink.duration_s * cell.uplink_share)
    return max(down.max() / cell.downlink_duty, up.max() / cell.uplink_duty) > 0.999 * top_bps


def check_round(problem: Problem) -> list[float]:
    """Hold every promise on one feasible round.

    Returns both duality gaps, the seconds for sb, and whether the highest rate binds.
    """
    sync, asynchronous = allocate(problem, "sync"), allocate(problem, "async")
    start = time.perf_counter()
    sb = allocate(problem, "sb")
    seconds = time.perf_counter() - start
    chain = [sb.lower_bound_j, sb.energy_j, asynchronous.energy_j, sync.energy_j]
    assert all(np.diff(chain) >= -ROUNDING * sb.energy_j), f"out of order: {chain}"
    gaps = [found.energy_j / found.lower_bound_j - 1 for found in (sync, asynchronous)]
    assert all(-1e-9 <= gap <= 1e-5 for gap in gaps), f"duality gaps: {gaps}"
    return [*gaps, seconds, is_at_the_cap(asynchronous)]


def check_shortest_deadline(problem: Problem, design: str) -> None:
    """The shortest deadline and 0.1% more succeed, and 0.1% less is refused."""
    deadline_s = shortest_s(problem, design)
    for factor in (1, 1.001):
        allocate(replace(problem, deadline_s=factor * deadline_s), design)
    try:
        allocate(replace(problem, deadline_s=0.999 * deadline_s), design)
    except InfeasibleError:
        return
    raise AssertionError(f"{design} met a deadline below its shortest")


def _attempt(all_keys: bool, real_link: bool, seed: int) -> list[float] | str:
    try:
        problem = random_round(seed, all_keys=all_keys, real_link=real_link)
        if seed % 100 < 2:
            for design in DESIGNS:
                check_shortest_deadline(problem, design)
        return check_round(problem)
    except Exception as error:  # each failure is reported with its seed
        return f"seed {seed}: {error!r}"


def large_round(seed: int, design: str) -> Problem:
    """A round with all keys and up to the design's limit of clients, which that design can meet."""
    problem = random_round(seed, most_clients(design, "newton"), None, True, seed % 4 > 1, True)
    if design in DESIGNS:
        return problem
    rng = np.random.default_rng([seed, 7])
    if design == "air":
        problem = replace(problem, air_values=int(10 ** rng.uniform(2, 7.5)))
    return replace(problem, deadline_s=(1 + 10 ** rng.uniform(-3, 2)) * shortest_s(problem, design))


def _large_attempt(design: str, seed: int) -> list[float] | str:
    try:
        problem, start = large_round(seed, design), time.process_time()
        found = allocate(problem, design)
        gap = found.energy_j / found.lower_bound_j - 1 if design in DESIGNS[:2] else np.nan
        return [gap, gap, time.process_time() - start, False]
    except Exception as error:
        return f"seed {seed}: {error!r}"


def main() -> None:
    """Print the failures and the worst figures; exit with 1 if any round failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument(
        "--all-keys", action="store_true", help="processors, precoders and the rest"
    )
    parser.add_argument("--real-link", action="store_true", help="gap, cap, duties and access")
    parser.add_argument(
        "--large", choices=(*DESIGNS, "fdma", "tdma", "air"), help="that design, up to its limit"
    )
    options = parser.parse_args()
    allocate(random_round(0, most_clients=2))
    seeds = range(options.first_seed, options.first_seed + options.rounds)
    failures, figures = 0, []
    with Pool(options.workers) as pool:
        attempt = partial(_attempt, options.all_keys, options.real_link)
        attempt = partial(_large_attempt, options.large) if options.large else attempt
        for result in pool.imap_unordered(attempt, seeds, chunksize=4):
            if isinstance(result, str):
                failures += 1
                print(result, flush=True)
            else:
                figures.append(result)
    sync_gap, async_gap, seconds, capped = np.transpose(figures)
    print(f"{failures} of {options.rounds} rounds failed; {capped.mean():.0%} are at the cap")
    if np.isfinite(sync_gap).any():
        print(f"largest duality gap: sync {sync_gap.max():.1e}, async {async_gap.max():.1e}")
    median, high, worst = np.percentile(seconds, [50, 95, 100])
    print(f"time: median {median:.3f} s, 95th percentile {high:.2f} s, longest {worst:.1f} s")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
