"""The time that fl-mmimo adds to a round of a plain training loop, in small and large pools.

benchmarks/wrapper.py prints these figures too.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from fl_mmimo import Allocation, Run, Scenario, allocate
from fl_mmimo.selection.registry import POLICIES

MODEL = [np.zeros(199_210, np.float32)]  # the size of the MNIST example's
CELL = Scenario(local_epochs=2)
ALLOCATE_IN_A_ROUND = "fl_mmimo.rounds.deadlines.allocate"
FLOPS_PER_SAMPLE = 6 * MODEL[0].size


def timed_round(run: Run, model: list[np.ndarray]) -> float:
    """The seconds of a round whose ten clients send their model straight back."""
    start_s = time.perf_counter()
    this = run.round(model, cohort_size=10)
    for turn in this:
        samples = turn.samples or 600
        turn.upload(
            turn.model, samples=samples, loss=1.0, flops=FLOPS_PER_SAMPLE * (turn.samples or 1200)
        )
    assert this.updates
    this.report(accuracy=0.5)
    return time.perf_counter() - start_s


def overhead(model: list[np.ndarray], cell: Scenario, rounds: int = 300) -> None:
    """Rounds in a small and a large pool, in turn, against the allocator's part of them."""
    calls, seconds = [], []

    def timed_allocate(*arguments: object) -> Allocation:
        start_s = time.perf_counter()
        found = allocate(*arguments)
        calls.append(time.perf_counter() - start_s)
        return found

    with tempfile.TemporaryDirectory() as scratch, patch(ALLOCATE_IN_A_ROUND, timed_allocate):
        small, large = (
            Run(pool, scenario=cell, selection="random", out=Path(scratch, str(pool)))
            for pool in (100, 100_000)
        )
        for _ in range(rounds):
            calls.clear()
            small_s = timed_round(small, model)
            seconds.append([small_s, len(calls), sum(calls), calls[-1], timed_round(large, model)])
    small_s, solves, solving_s, last_s, large_s = np.median(seconds, axis=0)
    print(
        f"{model[0].size:,} parameters, deadline {cell.deadline_s}: a round of 10 of 100 takes "
        f"{1e3 * small_s:.1f} ms, or {small_s / solving_s:.1f} times its {solves:g} calls to "
        f"allocate, and {small_s / last_s:.1f} times the last one. With a pool of 100,000 it takes "
        f"{large_s / small_s:.1f} times as long."
    )


def choosing(
    name: str, pool: int, rounds: int, compression: str | None = None, cell: Scenario = CELL
) -> None:
    """The time that a policy takes, with the estimates that it asks of its view."""
    times_ms = []

    def policy(view: object) -> list[object]:
        start_s = time.perf_counter()
        cohort = POLICIES[name](view)
        times_ms.append(1e3 * (time.perf_counter() - start_s))
        return cohort

    run = Run(pool, scenario=cell, selection=policy, compression=compression, samples=[600] * pool)
    for _ in range(rounds):
        timed_round(run, MODEL)
    largest = max(row["trained"] for row in run.ledger.rounds)
    print(
        f"{name}, up to {largest} of {pool:,}: median {np.median(times_ms):.1f} ms, "
        f"longest {max(times_ms):.1f} ms."
    )


def replaying(data_dir: Path | None) -> None:
    """The default run and its replay, as whole commands."""
    programs, seconds = Path(sys.executable).parent, []
    with tempfile.TemporaryDirectory() as scratch:
        data = ["--data-dir", data_dir] if data_dir else ["--offline"]
        for command in (
            [programs / "fl-mmimo-mnist", *data, "--out", "run"],
            [programs / "fl-mmimo", "replay", "run", "--out", "again"],
        ):
            start_s = time.perf_counter()
            subprocess.run(command, cwd=scratch, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start_s)
    print(f"Training takes {seconds[0]:.1f} s, or {seconds[0] / seconds[1]:.1f} times its replay.")


def main() -> None:
    """All but the replay, which needs the data."""
    allocate(Scenario().problem([-100, -110]))
    for cell in (CELL, Scenario(local_epochs=2, deadline_s=2)):
        overhead(MODEL, cell)
        overhead([MODEL[0][:1000]], cell)
    for pool, rounds in ((100, 700), (10_000, 100), (100_000, 30)):
        choosing("energy-aware", pool, min(rounds, 250))
        choosing("joint", pool, rounds, "auto")
        choosing("adaptive", pool, rounds, "auto", cell=Scenario.load("5g-phones"))


if __name__ == "__main__":
    main()
