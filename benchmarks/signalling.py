"""The fair score of run folders if each round took further time for signalling."""

import argparse
import statistics
from pathlib import Path

from fl_mmimo import Ledger
from fl_mmimo.model.problem import client_arrays
from fl_mmimo.studies import equal_time, likeness, scoring


def scored(ledger: Ledger, signalling_s: float, budget_s: float) -> tuple[float, float, float]:
    """Joules with the circuits on meanwhile, those with clients at full power too, and seconds."""
    settings = ledger.settings
    reached = ledger.first_reaching(settings["target_accuracy"], hold=settings["hold"])
    problems = scoring.problems_until(ledger, reached["round"])
    extra_s, design = signalling_s * len(problems), ledger.schemes[0].design
    found = equal_time.frontier(problems, design, budget_s - extra_s, ledger.energy_j).within
    circuits_w = sending_w = 0.0
    for problem in problems:
        clients = client_arrays(problem)
        circuits_w += problem.bs_circuit_w + clients.ue_circuit_w.sum()
        sending_w += (problem.ue_power_w / clients.ue_efficiency).sum()
    energy_j = found.energy_j + signalling_s * circuits_w
    return energy_j, energy_j + signalling_s * sending_w, found.time_s + extra_s


def main() -> None:
    """Print each contender's medians."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="of one scheme, ended by their target")
    parser.add_argument("--signalling-s", type=float, default=0.02)
    parser.add_argument("--time-budget", type=float, default=60.0)
    options = parser.parse_args()
    runs = scoring.opened(options.runs)
    for label, own in likeness.grouped(runs).items():
        scores = [scored(runs[run], options.signalling_s, options.time_budget) for run in own]
        quiet_j, loud_j, time_s = map(statistics.median, zip(*scores, strict=True))
        print(f"{label}: {quiet_j:.3g} J in {time_s:.3g} s; {loud_j:.3g} J at full power")


if __name__ == "__main__":
    main()
