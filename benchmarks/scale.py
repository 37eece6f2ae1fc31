"""Time and memory against K, and the cost of compiling. Each row is a process of its own."""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

from fl_mmimo import allocate
from rounds import paper_round

SIZES = {"sync": (10, 100, 1000, 5000), "async": (10, 100, 1000, 5000), "sb": (10, 50, 100, 200)}
DROPS = 5


def measure(design: str, clients: int) -> None:
    """Print the median and the longest time in ms, and the process's peak memory in MB."""
    allocate(paper_round(0, 2, deadline_s=10.0), design)
    times_ms = []
    for seed in range(DROPS):
        cycles = 1e6 * np.random.default_rng(seed).lognormal(0, 0.5, clients)
        roomy = {"antennas": 35 + 4 * clients, "coherence_samples": max(200, 4 * clients)}
        problem = paper_round(seed, clients, cycles=cycles, deadline_s=4.0, **roomy)
        start_s = time.perf_counter()
        allocate(problem, design)
        times_ms.append(1e3 * (time.perf_counter() - start_s))
    print(
        np.median(times_ms), max(times_ms), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    )


def first_call_s(cache: str) -> float:
    """The whole life of a process that allocates one round of each design."""
    program = (
        "from fl_mmimo import Scenario, allocate\n"
        "for design in 'sync', 'async', 'sb': allocate(Scenario().problem([-100, -110]), design)"
    )
    start_s = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
    )
    return time.perf_counter() - start_s


def main() -> None:
    """Print a Markdown table."""
    with tempfile.TemporaryDirectory() as cache:
        print(f"First process: {first_call_s(cache):.1f} s. Second: {first_call_s(cache):.1f} s.\n")
        print("| Design | K | Median, ms | Longest, ms | Against K = 10 | Peak memory, MB |")
        print("|---|---|---|---|---|---|")
        for design, sizes in SIZES.items():
            rows = []
            for clients in sizes:
                command = [sys.executable, __file__, design, str(clients)]
                printed = subprocess.check_output(
                    command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
                )
                rows.append([float(word) for word in printed.split()])
                median, longest, memory = rows[-1]
                ratio = median / rows[0][0]
                print(
                    f"| `{design}` | {clients} | {median:.1f} | {longest:.1f} "
                    f"| {ratio:.0f} | {memory:.0f} |"
                )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        main()
