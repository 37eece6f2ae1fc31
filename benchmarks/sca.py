"""The paper's algorithms against newton, on the paper's drops that sync can serve."""

import argparse
from functools import partial

import numpy as np

from fl_mmimo import SolverError, allocate
from rounds import paper_round, shortest_s
from speed import timed


def main() -> None:
    """Print a Markdown table, with medians and in brackets the worst."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=200)
    parser.add_argument("--sb-drops", type=int, default=30, help="Algorithm 1 takes seconds a drop")
    options = parser.parse_args()
    allocate(paper_round(0, 2, deadline_s=10.0))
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
