"""What the gain of `adaptive` is made of, and what harder terms leave of it, on `mnist-95`.

python benchmarks/adaptive.py [--case NAME] [--seeds N] [--data-dir DIR]
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import fl_mmimo
from fl_mmimo_mnist import data, loop
from fl_mmimo_mnist.contest import TASKS

PLAIN = {"selection": "random"}
STEP = {"server_step": "muon", "averaged": True}
RIVALS = {"plain FedAvg": PLAIN, "adaptive": {"selection": "adaptive"} | STEP}
PARTS = {
    "FedAvg with the step": PLAIN | {"server_step": "muon"},
    "FedAvg with the step and the mean": PLAIN | STEP,
    "adaptive without the step": {"selection": "adaptive", "averaged": True},
    "adaptive without the mean": {"selection": "adaptive", "server_step": "muon"},
}
PHONES, TRAINING = fl_mmimo.Scenario.load("5g-phones"), TASKS["mnist-95"].training
POOL = STEP | {"selection": "fixed-pool:samples=128", "batch_size": 64, "compression": "auto"}
POOLS = {"adaptive": RIVALS["adaptive"]}
POOLS |= {f"pool of {size}": POOL | {"cohort_size": size} for size in (7, 10, 14)}
CASES = {
    "pools": {"contenders": POOLS, "energy_budget_j": 150},
    "parts": {"contenders": RIVALS | PARTS},
    "availability": {"scenario": replace(PHONES, availability=0.8)},
    "batteries": {"scenario": replace(PHONES, battery_j=20)},
    "1000-clients": {"training": replace(TRAINING, clients=1000), "target_accuracy": 0.92},
    "large-model": {"training": replace(TRAINING, model="wide_mlp")},
    "paper-cell": {"scenario": None, "equal_time": True},
    "plateau": {"target_accuracy": 0.975, "keep_going": True, "most_rounds": 1000},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=40)
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/adaptive"))
    given = parser.parse_args()
    source = data.locate(given.data_dir, False, "mnist")
    for name in given.case or CASES:
        terms = {"contenders": RIVALS, "scenario": PHONES, "training": TRAINING}
        terms |= {"target_accuracy": 0.95, "equal_time": False, "most_rounds": 500} | CASES[name]
        found = fl_mmimo.study(
            loop.train, terms["training"].clients, out=given.out / name, meter=False,
            seeds=range(given.first_seed, given.first_seed + given.seeds), data_dir=source,
            samples=partial(loop.sizes, terms["training"], source), **terms,
        )  # fmt: skip
        print(name, found, "", sep="\n", flush=True)
