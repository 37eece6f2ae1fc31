"""newton against IPOPT, timed in turn on the paper's drops."""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial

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
ROWS = [("async", 10, {}), ("sb", 10, {}), ("sb", 50, LARGE)]


PIXEL_3 = {"alpha": 9.2e-29, "cpu_static_w": 0.2, "min_cpu_hz": 0.826e9, "max_cpu_hz": 2.65e9}
PIXEL_3 |= {"ue_circuit_w": 0.41, "ue_efficiency": 0.22}


def phones(seed: int, clients: int) -> dict[str, object]:
    """Both measured phones in one round, each client with its own work and download."""
    rng = np.random.default_rng([seed, 1])
    kind = rng.integers(2, size=clients)
    pairs = {"alpha": (9.2e-29, 5.3e-29), "cpu_static_w": (0.2, 0.083)}
    pairs |= {"min_cpu_hz": (0.826e9, 0.4e9), "max_cpu_hz": (2.65e9, 2.253e9)}
    pairs |= {"ue_circuit_w": (0.41, 0.73), "ue_efficiency": (0.22, 0.11)}
    own = {
        "cycles": rng.uniform(1e8, 6e8, clients),
        "downlink_bits": rng.uniform(2e6, 8e6, clients),
    }
    return CIRCUITS | own | {key: np.take(pair, kind) for key, pair in pairs.items()}


KEYS: dict[str, Callable[[int, int], dict[str, object]]] = {
    "paper": lambda seed, clients: {},
    "circuits": lambda seed, clients: CIRCUITS,
    "mr": lambda seed, clients: {"precoder": "mr"},
    "pixel-3": lambda seed, clients: CIRCUITS | PIXEL_3 | {"cycles": [3.6e8] * clients},
    "mixed": phones,
    "mixed-mr": lambda seed, clients: phones(seed, clients) | {"precoder": "mr"},
}


def timed(call: Callable[[], object]) -> tuple[float, object]:
    """Milliseconds and result."""
    start = time.perf_counter()
    result = call()
    return 1e3 * (time.perf_counter() - start), result


@cache
def rivals(design: str, clients: int) -> list[Ipopt]:
    """Both forms, except where the dense one takes many seconds a round."""
    return [Ipopt(design, clients, sparse=sparse) for sparse in (True, False)[: 1 + (clients < 50)]]


def race(design: str, problem: Problem) -> list[float]:
    """Our time, our energy over IPOPT's lowest, and its time in each form. It gets one order.

    Our call follows IPOPT's and has a new problem, so nothing of ours is in the processor's cache.
    That is how it runs between rounds of training.
    """
    optimum, orders = allocate(problem, "async"), None
    link_s = np.concatenate([optimum.downlink.duration_s, optimum.uplink.duration_s])
    if design == "sb":
        orders = (link_s[0].argsort().tolist(), link_s[1].argsort()[::-1].tolist())
    else:
        link_s = np.full_like(link_s, 0.45 * problem.deadline_s)
    fresh, rival_ms, scaled = Problem.from_dict(problem.to_dict()), [], []
    for rival in rivals(design, problem.num_clients):
        arguments = rival.arguments(problem.to_dict(), link_s, optimum.energy_j, orders)
        took_ms, energy = timed(partial(rival.solve, arguments))
        rival_ms.append(took_ms)
        scaled.append(energy or np.inf)
    our_ms, found = timed(partial(allocate, fresh, design))
    return [our_ms, found.energy_j / optimum.energy_j / min(scaled), *rival_ms]


def main() -> None:
    """Print a Markdown table, with medians and in brackets the 95th percentile."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=200, help="a tenth as many at K = 50")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keys", nargs="+", choices=KEYS, default=list(KEYS))
    options = parser.parse_args()
    allocate(paper_round(0, 2, deadline_s=10.0))
    print("| Round | Keys | newton, ms | Sparse IPOPT, ms | Ratio | Dense, ms | Ratio | Energy |")
    print("|---|---|---|---|---|---|---|---|")
    for design, clients, changes in ROWS:
        for keys in options.keys:
            results, drops = [], options.drops // (1 if clients == 10 else 10)
            for seed in range(options.first_seed, options.first_seed + drops):
                data = changes | KEYS[keys](seed, clients)
                if "precoder" in data:  # maximum ratio needs far longer
                    data["deadline_s"] = 4 * data.get("deadline_s", 1)
                try:
                    results.append(race(design, paper_round(seed, clients, **data)))
                except InfeasibleError:
                    continue
            ours, ratio, *forms = np.transpose(results)
            cells = [f"{ms:.1f} | {ms / np.median(ours):.0f}" for ms in np.median(forms, axis=1)]
            print(
                f"| `{design}`, K = {clients} | {keys}, {ours.size} drops "
                f"| {np.median(ours):.2f} ({np.percentile(ours, 95):.2f}) "
                f"| {' | '.join([*cells, '|'][:2])} | {ratio.max():.7f} |",
                flush=True,
            )
            if failed := (ratio == 0).sum():
                print(f"| IPOPT gave up on {failed} of these; its time until then counts |")


if __name__ == "__main__":
    main()
