"""The command line of the comparison of selection policies."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from fl_mmimo import FlMmimoError, InputError
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.cli import flags
from fl_mmimo.cli.flags import MachineFlags, ScenarioFlags
from fl_mmimo.common import checks
from fl_mmimo.common.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.report import comparison, scores
from fl_mmimo.studies import scoring
from fl_mmimo_flower import offline as switches
from fl_mmimo_mnist import compare, data
from fl_mmimo_mnist.cli import LearningFlags, require_torch
from fl_mmimo_mnist.contest import launch
from fl_mmimo_mnist.contest.rules import TASKS
from fl_mmimo_mnist.datasets import DATASETS
from fl_mmimo_mnist.job import Job, Training

app = flags.new_app("compare_selection.py")
Terms = tuple[float, int, float]  # the target, the hold and the time budget
QUICK_POLICIES = ("random", "best-channel", "oort", "one-line", "energy-aware")
# Each baseline has the cohort size that did best on the tuning seeds of docs/selection.md.
FULL_POLICIES = (
    *("random", "random@5", "round-robin@5", "age@5", "best-channel", "proportional-fair"),
    *("fedcs", "fedcs:share=0.2", "power-of-choice@5", "power-of-choice:fresh=false@3"),
    *("oort@3", "lyapunov@2", "one-line@5", "energy-aware", "joint"),
)
WITH_BATTERIES = ("eafl@3",)  # without them it is Oort
TIME_BUDGET_S = 60.0
ROUNDS, SHORT_ROUNDS = 200, 1000
SMALL_DATA_CLIENTS, SMALL_DATA_TARGET = 20, 0.88


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class StudyFlags:
    """The flags that say what is compared, and on what terms.

    Attributes:
        full: The benchmark: every policy, five seeds, all of MNIST.
        contest: Tune every contender on four tasks, then run fresh seeds. --policy enters your
            own. It takes hours, and resumes.
        tuning_seeds: How many the contest tunes on (default: 2).
        tuned: An earlier contest's tuned.json. What it lists isn't tuned again.
        seeds: How many (default: 3, or else 5 with --full or --contest).
        first_seed: The others follow it.
        rounds: At most this many. Default: 200, or 1000 for short turns.
        target_accuracy: Default: 0.95; 0.83 on fashion-mnist; 0.88 offline.
        hold: The mean of so many evaluations must reach the target (default: 5).
        time_budget: Seconds that each run gets in the score (default: 60).
        keep_going: Train on after the target, for all the rounds.
        out: Finished runs here are kept (default: runs/selection, or runs/contest).
    """

    policies: Annotated[
        list[str] | None,
        Parameter(
            name=["--policy", "--selection"],
            help="A name, name:setting=value or file.py:function; may be repeated. End it in @3 "
            "for cohorts of 3, or in +auto or +4 for compression. "
            f"Default: {', '.join(QUICK_POLICIES)}.",
        ),
    ] = None
    full: bool = False
    contest: bool = False
    tasks: Annotated[
        list[str] | None,
        Parameter(name="--task", help=f"Of the contest; may be repeated: {', '.join(TASKS)}."),
    ] = None
    tuning_seeds: Annotated[int | None, flags.FROM_1] = None
    tuned: Path | None = None
    seeds: Annotated[int | None, flags.FROM_1] = None
    first_seed: Annotated[int, flags.FROM_0] = 0
    rounds: Annotated[int | None, flags.FROM_1] = None
    target_accuracy: float | None = None
    hold: Annotated[int | None, flags.FROM_1] = None
    time_budget: float | None = None
    keep_going: bool = False
    design: Annotated[str, Parameter(help=f"{flags.DESIGN_NAMES}.")] = "sb"
    method: flags.Method = "newton"
    out: Path | None = None


@app.default
def compare_policies(
    *,
    study: StudyFlags = StudyFlags(),
    learning: LearningFlags = LearningFlags(),
    machine: MachineFlags = MachineFlags(),
    cell_flags: ScenarioFlags = ScenarioFlags(),
) -> None:
    """Compare client-selection policies by their joules to a held accuracy, at equal time.

    The partition is dirichlet:0.3 by default, and the 5,000 offline digits have 20 clients.
    """
    require_torch()
    if study.contest:
        launch.play(vars(study) | vars(learning) | vars(machine), cell_flags)
        return
    if study.tasks or study.tuning_seeds or study.tuned:
        raise InputError("--task, --tuning-seeds and --tuned are the contest's. Add --contest.")
    cell, dataset = cell_flags.load(), learning.dataset or Training.dataset
    every = FULL_POLICIES + (WITH_BATTERIES if cell.battery_j else ())
    labels = list(dict.fromkeys(study.policies or (every if study.full else QUICK_POLICIES)))
    source = data.locate(machine.data_dir, machine.offline, dataset)
    if study.full and source is None:
        raise InputError("--full needs all of MNIST. Give --data-dir, or allow the download.")
    usual = DATASETS[dataset].target_accuracy if source else SMALL_DATA_TARGET
    if (target := usual if study.target_accuracy is None else study.target_accuracy) is None:
        raise InputError(f"{dataset} has no usual target. Give one with --target-accuracy.")
    target, hold = checks.efficiency("--target-accuracy", target), study.hold or scoring.HOLD
    budget_s = TIME_BUDGET_S if study.time_budget is None else study.time_budget
    training: dict[str, Any] = {"partition": "dirichlet:0.3"}
    training["clients"] = Training.clients if source else SMALL_DATA_CLIENTS
    out = study.out or Path("runs/selection")
    base = Job(
        out=out.expanduser().absolute(),
        data_dir=source,
        training=Training(**training | flags.given(vars(learning))),
        scenario=cell,
        design=design_named(study.design).name,
        method=study.method,
        hold=hold,
        target_accuracy=None if study.keep_going else target,
        engine="local",
    )
    entries = [
        compare.make_entry(
            replace(base, rounds=study.rounds or _most_rounds(label)),
            label,
            study.first_seed + seed,
        )
        for seed in range(study.seeds or (5 if study.full else 3))
        for label in labels
    ]
    terms = target, hold, checks.positive("--time-budget", budget_s)
    _compare(entries, terms, machine.ray_address, out)


def _most_rounds(label: str) -> int:
    return SHORT_ROUNDS if re.match(r"(joint|adaptive|fixed-pool)($|[@+]|:\w+=)", label) else ROUNDS


def _compare(entries: list[compare.Entry], terms: Terms, address: str | None, out: Path) -> None:
    os.environ.update(switches.SWITCHES)
    for entry in entries:
        compare.digests_of(entry.job)
    if len({entry.job.out for entry in entries}) < len(entries):
        raise InputError("Two policies would share a folder. Give them names that differ more.")
    data.load(entries[0].job.data_dir, entries[0].job.training.dataset)
    failures = compare.run_unfinished(entries, address, "Runs")
    if len(failures) < len(entries):
        _report(entries, failures, terms, out)
    if failures:
        raise FlMmimoError(
            f"{len(failures)} runs failed, and count as never there. Start again to retry them."
        )


def _report(entries: list[compare.Entry], failures: list[str], terms: Terms, out: Path) -> None:
    from fl_mmimo.report import comparison_plots, page  # matplotlib is slow to load

    named: dict[str, dict[int, str | None]] = {}
    for label, job in entries:
        named.setdefault(label, {})[job.seed] = None if job.out.name in failures else str(job.out)
    runs = scoring.opened(job.out for _, job in entries if job.out.name not in failures)
    found = scoring.compare(runs, *terms, named)
    comparison.print_comparison(found)
    rows = [scores.summary_row(found, contender) for contender in found.ranked]
    folder.write_table(out / "comparison.csv", rows)
    comparison_plots.save_all(found, out)
    page.write(found, out / folder.PAGE)
    print(f"Open {printable(out / folder.PAGE)}. The table, plots and runs are beside it.")


def main() -> None:
    """The entry point of examples/compare_selection.py."""
    flags.run(app)
