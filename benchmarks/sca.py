"""The paper's algorithms against newton, on the paper's drops that sync can serve."""

import argparse
import itertools
from functools import partial
from multiprocessing import Pool

import numpy as np

from fl_mmimo import SolverError, allocate
from rounds import paper_round, shortest_s
from speed import timed


def _one_drop(seed: int) -> tuple[int, float, int] | None:
    """K, the excess over newton and the starts, with NaN for a failure. None if infeasible."""
    problem = paper_round(seed, 2 + seed % 9)
    if shortest_s(problem, "sb") > problem.deadline_s:
        return None
    try:
        found = allocate(problem, "sb", "sca")
    except SolverError as error:
        print(f"seed {seed}: {error}", flush=True)
        return problem.num_clients, np.nan, 0
    excess = found.energy_j / allocate(problem, "sb").energy_j - 1
    return problem.num_clients, excess, found.history[-1]["start"]


def count_failures(first_seed: int, drops: int, workers: int) -> None:
    """Algorithm 1 on so many feasible drops, with K from 2 to 10."""
    with Pool(workers) as pool:
        results = filter(None, pool.imap(_one_drop, range(first_seed, first_seed + 10 * drops)))
        _, excess, starts = np.transpose(list(itertools.islice(results, drops)))
    median, high, worst = np.nanpercentile(excess, [50, 95, 100])
    print(f"{np.isnan(excess).sum()} of {drops} failed; {(starts > 1).sum()} took a second start")
    print(f"above newton: median {median:.2%}, 95th percentile {high:.1%}, worst {worst:.1%}")


def main() -> None:
    """Print a Markdown table, with medians and in brackets the worst."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=200)
    parser.add_argument("--sb-drops", type=int, default=30, help="Algorithm 1 takes seconds a drop")
    parser.add_argument("--failures", type=int, metavar="SEED", help="count Algorithm 1's instead")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    allocate(paper_round(0, 2, deadline_s=10.0))
    if options.failures is not None:
        count_failures(options.failures, options.drops, options.workers)
        return
    print("| Design | Solved | Energy above newton | Iterations | Seconds | Times newton's time |")
    print("|---|---|---|---|---|---|")
    for design in ("sync", "async", "sb"):
        drops = map(paper_round, range(options.sb_drops if design == "sb" else options.drops))
        servable, rows = [problem for problem in drops if shortest_s(problem, "sync") <= 1], []
        for problem in servable:
            newton_ms, best = timed(partial(allocate, problem, design))
            try:
                sca_ms, found = timed(partial(allocate, problem, design, "sca"))
            except SolverError:
                continue
            rows.append(
                [
                    found.energy_j / best.energy_j - 1,
                    found.iterations,
                    sca_ms / 1e3,
                    sca_ms / newton_ms,
                ]
            )
        mid, worst = np.median(rows, axis=0), np.max(rows, axis=0)
        print(
            f"| `{design}` | {len(rows)} of {len(servable)} | {mid[0]:.3%} ({worst[0]:.2%}) "
            f"| {mid[1]:.0f} ({worst[1]:.0f}) | {mid[2]:.2f} ({worst[2]:.1f}) | {mid[3]:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
