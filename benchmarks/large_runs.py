"""Large runs: small batteries in a large pool, a long log, and the memory of a resume."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fl_mmimo import Run, Scenario
from fl_mmimo.inputs.log import read_log

WEIGHTS = np.zeros(50_000, "f4")


def one_round(run: Run, weights: np.ndarray = WEIGHTS, work: float = 1) -> float:
    """Play a round, and return its CPU seconds."""
    start_s = time.process_time()
    for turn in (this := run.round(weights, cohort_size=10)):
        counts = {"activations": 5e4 * work, "parameter_updates": 1e6 * work}
        turn.upload(weights, samples=600, flops=1.8e8 * work, **counts)
    this.report(0.5)
    return time.process_time() - start_s


def batteries() -> None:
    """With 30 times the work, each turn on `5g-phones` exhausts its battery."""
    for cell, work in (("5g-phones", 1), ("5g-phones", 30), ("measured-phones", 1)):
        runs = [Run(10_000, scenario=Scenario.load(cell, battery_j=j)) for j in (1.5, 1e4)]
        seconds = np.array([[one_round(run, work=work) for run in runs] for _ in range(21)])
        small_s, large_s = np.median(seconds[1:], axis=0)
        exhausted = sum(row["outcome"] == "exhausted" for row in runs[0].ledger.clients)
        print(f"{cell}, {exhausted} exhausted: {small_s / large_s:.1f} times {large_s:.3f} s")


def long_log(folder: Path) -> None:
    rng, path = np.random.default_rng(0), folder / "log.csv"
    rows = (
        f"{round_},{client},6374720,6374720,{rng.uniform(1e9, 2e9):.6g},600,0.9\n"
        for round_ in range(1, 100_001)
        for client in rng.choice(100, 10, replace=False)
    )
    path.write_text("round,client,downlink_bits,uplink_bits,flops,samples,acc\n" + "".join(rows))
    start_s = time.process_time()
    read_log(path, None, None, None)
    print(f"Reading a million rows: {time.process_time() - start_s:.1f} s")


def peak_until(out: str, rounds: int) -> None:
    with Run(100, "async", out=out, resume=True, meter=False) as run:
        weights = run.restore(WEIGHTS[:100])
        while run.rounds < rounds:
            one_round(run, weights)
        run.save(weights)
    print(f"Until round {rounds}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")


if __name__ == "__main__" and sys.argv[1:]:
    peak_until(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    batteries()
    with tempfile.TemporaryDirectory() as scratch:
        for last in ("10000", "10001"):  # the second process resumes the first one's run
            subprocess.run([sys.executable, __file__, f"{scratch}/run", last], check=True)
        long_log(Path(scratch))
