"""The solver of analog sums and cell-free arrays: on random rounds, and against IPOPT's time."""

import argparse
import time
from dataclasses import replace

import numpy as np

import ipopt_beams
from fl_mmimo import InfeasibleError, Problem, Scenario, allocate
from fl_mmimo.studies.drops import drop_problem
from rounds import random_round, shortest_s

KINDS = ("air", "sync", "async")  # the last two have several access points


def random_channel_round(seed: int, design: str, most_clients: int = 30) -> Problem:
    """A round with all keys, and with an analog sum or with 2 to 32 access points."""
    rng = np.random.default_rng([seed, 5])
    keys = random_round(seed, most_clients, all_keys=True, real_link=seed % 4 > 1).to_dict()
    count = len(keys["cycles"])
    keys["ue_power_w"] = 0.2 * rng.lognormal(0, 0.7 * (rng.random() < 0.5), count)
    keys["downlink_bits"] = np.multiply(keys["downlink_bits"], rng.random() < 0.8)
    if design == "air":
        keys |= {
            "air_values": int(10 ** rng.uniform(2, 7.5)),
            "air_error": 10 ** rng.uniform(-3, 1),
        }
        keys |= {"air_weight": rng.lognormal(0, rng.uniform(0, 1.5), count)}
        keys["uplink_bits"] = np.multiply(keys["uplink_bits"], rng.choice([0, 1e-3, 1]))
    else:
        points = int(rng.integers(2, 33))
        each = max(-(-keys["antennas"] // points), 1 if keys.get("precoder") == "mr" else 4)
        spread_db = rng.normal(0, rng.uniform(1, 15), (points, count))
        keys |= {
            "gain_db": (keys["gain_db"] + spread_db).clip(-200, -40),
            "antennas": points * each,
        }
        keys["fronthaul_j_per_bit"] = 2.5e-10 * (rng.random() < 0.5)
    problem = Problem.from_dict(keys)
    return replace(problem, deadline_s=(1 + 10 ** rng.uniform(-3, 2)) * shortest_s(problem, design))


def robustness(design: str, seeds: range) -> None:
    failures, gaps, excess = 0, [], []
    for seed in seeds:
        try:
            found = allocate(problem := random_channel_round(seed, design), design)
        except Exception as error:  # each failure is reported with its seed
            failures += 1
            print(f"seed {seed}: {error!r}", flush=True)
            continue
        gaps.append(found.energy_j / found.lower_bound_j - 1)
        if seed % 25 == 0:
            excess.append(found.energy_j / ipopt_beams.build(problem.to_dict(), design)() - 1)
    print(f"{design}: {failures} of {len(seeds)} failed; the largest gap is {max(gaps):.1e}.")
    solved = np.array(excess)[np.isfinite(excess)]
    print(f"  IPOPT solved {solved.size} of {len(excess)}, to within {abs(solved).max():.1e}.")


def speed(name: str, cell: Scenario, design: str, drops: int = 30, **keys: float) -> None:
    seconds = []
    for drop in range(drops):
        problem = replace(drop_problem(cell, 0, drop), **keys)
        theirs, start_s = ipopt_beams.build(problem.to_dict(), design), time.process_time()
        theirs()
        between_s = time.process_time()
        try:
            allocate(problem, design)
        except InfeasibleError:
            continue
        seconds.append([between_s - start_s, time.process_time() - between_s])
    theirs_s, ours_s = np.median(seconds, axis=0)
    print(f"{name}: {1e3 * ours_s:.1f} ms, {theirs_s / ours_s:.1f} times as fast as IPOPT")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("speed", *KINDS))
    parser.add_argument("--rounds", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    if given.what != "speed":
        robustness(given.what, range(given.first_seed, given.first_seed + given.rounds))
        raise SystemExit
    for name in ("paper", "5g-phones"):
        speed(f"air, {name}", Scenario.load(name), "air", air_values=199_210, uplink_bits=0)
        speed(
            "  with 64 bits beside it",
            Scenario.load(name),
            "air",
            air_values=199_210,
            uplink_bits=64,
        )
    for design in KINDS[1:]:
        speed(f"{design}, 16 points", Scenario(antennas=64, access_points=16), design)
        speed("  on real hardware", Scenario.load("cell-free", access_points=16), design)
    large = Scenario(antennas=256, access_points=64, clients_per_round=50, deadline_s=4)
    speed("async, 64 points and K = 50", large, "async", drops=3)
