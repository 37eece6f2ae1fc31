"""newton against IPOPT, timed in turn on the paper's drops."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from fl_mmimo import InfeasibleError, Problem, allocate
from ipopt import Ipopt
from rounds import paper_round

CIRCUITS = {
    "bs_circuit_w": 0.4,
    "ue_circuit_w": 0.1,
    "bs_efficiency": 0.39,
    "ue_efficiency": 0.3,
    "charge_pilots": True,
}
LARGE = {"antennas": 256, "deadline_s": 4.0}
ROWS = [  # design, K, changes to the paper's round, whether our orders are fixed, target
    ("async", 10, {}, False, 10),
    ("sb", 10, {}, False, 3),
    ("sb", 10, {}, True, 25),
    ("sb", 50, LARGE, False, 5),
    ("sb", 50, LARGE, True, 25),
]


def timed(call: Callable[[], object]) -> tuple[float, object]:
    """Milliseconds and result."""
    start = time.perf_counter()
    result = call()
    return 1e3 * (time.perf_counter() - start), result


def race(rival: Ipopt, problem: Problem, fixed_orders: bool) -> tuple[float, float, float]:
    """Our time, the rival's, and our energy over the rival's."""
    optimum = allocate(problem, "async")
    link_s = np.concatenate([optimum.downlink.duration_s, optimum.uplink.duration_s])
    orders = None
    if rival.design == "sb":
        orders = (link_s[0].argsort().tolist(), link_s[1].argsort()[::-1].tolist())
    else:
        link_s = np.full_like(link_s, 0.45 * problem.deadline_s)
    arguments = rival.arguments(problem.to_dict(), link_s, optimum.energy_j, orders)
    fresh = Problem.from_dict(problem.to_dict())
    ours = partial(allocate, fresh, rival.design, orders=orders if fixed_orders else None)
    our_ms, allocation = timed(ours)
    rival_ms, scaled = timed(partial(rival.solve, arguments))
    ratio = allocation.energy_j / optimum.energy_j / scaled if scaled else np.nan
    return our_ms, rival_ms, ratio


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=100, help="a fifth as many at K = 50")
    parser.add_argument("--circuits", action="store_true", help="count the overheads")
    options = parser.parse_args()
    for design in ("async", "sb"):
        allocate(paper_round(0, 2, deadline_s=10.0), design)
    print("| Round | newton, ms | IPOPT, ms | Ratio of medians | Target | Worst energy ratio |")
    print("|---|---|---|---|---|---|")
    for design, clients, changes, fixed_orders, target in ROWS:
        rival, results = Ipopt(design, clients), []
        for seed in range(options.drops if clients == 10 else options.drops // 5):
            problem = paper_round(
                seed, clients, **changes, **(CIRCUITS if options.circuits else {})
            )
            try:
                results.append(race(rival, problem, fixed_orders))
            except InfeasibleError:
                continue
        ours, theirs, ratio = np.transpose(results)
        worst = max(ratio[np.isfinite(ratio)], default=np.nan)
        what = {True: ", one order", False: ", order search"}[fixed_orders] * (design == "sb")
        print(
            f"| `{design}`, K = {clients}{what}, {ours.size} drops "
            f"| {np.median(ours):.2f} ({np.percentile(ours, 95):.2f}) "
            f"| {np.median(theirs):.1f} ({np.percentile(theirs, 95):.1f}) "
            f"| {np.median(theirs) / np.median(ours):.1f} | {target} | {worst:.7f} |"
        )
        if failed := np.isnan(ratio).sum():
            print(f"| IPOPT gave up on {failed} of these; its time until then counts | | | | | |")


if __name__ == "__main__":
    main()
