"""Time allocate with the real link's keys and without, in turn on the same drops."""

import argparse
from contextlib import suppress
from functools import partial

import numpy as np

from fl_mmimo import InfeasibleError, Problem, allocate
from rounds import NR_LINK, paper_round
from speed import KEYS, timed

REPEATS = 3


def times_ms(problems: list[Problem], design: str) -> list[float]:
    """The least time for each problem. Every call gets a new copy, with nothing cached."""
    calls = [
        [timed(partial(allocate, Problem.from_dict(p.to_dict()), design))[0] for p in problems]
        for _ in range(REPEATS)
    ]
    return list(np.min(calls, axis=0))


def main() -> None:
    """Print a Markdown table of the median time with the keys over that without."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--deadline-s", type=float, default=10.0)
    options = parser.parse_args()
    allocate(paper_round(0, 2, deadline_s=10.0))
    print("| Keys | `sync` | `async` | `sb` |\n|---|---|---|---|")
    for name in ("paper", "circuits", "pixel-3", "mixed"):
        ratios = []
        for design in ("sync", "async", "sb"):
            pairs = []
            for seed in range(options.first_seed, options.first_seed + options.drops):
                keys = KEYS[name](seed, 10) | {"deadline_s": options.deadline_s}
                both = [paper_round(seed, **keys), paper_round(seed, **keys, **NR_LINK)]
                with suppress(InfeasibleError):
                    pairs.append(times_ms(both, design))
            without_ms, with_ms = np.median(pairs, axis=0)
            ratios.append(f"{with_ms / without_ms:.2f}")
        print(f"| {name} | {' | '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
