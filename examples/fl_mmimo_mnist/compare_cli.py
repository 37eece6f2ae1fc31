"""The command line of the comparison of selection policies."""

import os
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import fl_mmimo
from fl_mmimo import FlMmimoError, InputError
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.cli import flags
from fl_mmimo.cli.flags import MachineFlags, ScenarioFlags
from fl_mmimo.common import checks
from fl_mmimo.common import offline as switches
from fl_mmimo.common.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.report import comparison, scores
from fl_mmimo.studies import scoring
from fl_mmimo_mnist import contest, data, loop
from fl_mmimo_mnist.cli import LearningFlags, require_torch
from fl_mmimo_mnist.contest import TASKS
from fl_mmimo_mnist.datasets import DATASETS
from fl_mmimo_mnist.job import EPOCHS, Training

app = flags.new_app("compare_selection.py")
QUICK_POLICIES = ("random", "best-channel", "oort", "one-line", "energy-aware")
CHOOSING_ONLY = (
    *("random", "round-robin", "age", "best-channel", "proportional-fair", "fedcs"),
    *("power-of-choice", "oort", "lyapunov", "one-line", "energy-aware"),
)
FULL_POLICIES = (
    *(name + size for name in CHOOSING_ONLY for size in ("", "@3")),
    *("fixed-pool", "joint", "adaptive"),
)
WITH_BATTERIES = ("eafl", "eafl@3")  # without them it is Oort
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
        trials: The settings that each of its contenders may try (default: 16).
        server_step: For all policies: momentum, adam or muon. The running mean is then tested.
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
    trials: Annotated[int | None, flags.FROM_1] = None
    server_step: str | None = None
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
    os.environ.update(switches.SWITCHES)
    count = study.seeds or (5 if study.full or study.contest else 3)
    terms: dict[str, Any] = {"seeds": range(study.first_seed, study.first_seed + count)}
    terms |= {"meter": False, "design": design_named(study.design).name, "method": study.method}
    terms |= {"ray_address": machine.ray_address}
    if study.target_accuracy is not None:
        checks.efficiency("--target-accuracy", study.target_accuracy)
    if study.contest:
        cell = replace(cell_flags, scenario=cell_flags.scenario or "5g-phones").load()
        _contest(study, learning, machine, terms | {"scenario": cell})
    elif study.tasks or study.tuning_seeds or study.trials or study.tuned:
        raise InputError("--task, --trials, --tuning-seeds and --tuned need --contest.")
    else:
        _compare(study, learning, machine, terms | {"scenario": cell_flags.load()})


def _contest(
    study: StudyFlags, learning: LearningFlags, machine: MachineFlags, terms: dict[str, Any]
) -> None:
    fixed = {"full", "hold", "time_budget", "keep_going", "server_step", *vars(learning)}
    if given := flags.given(vars(study) | vars(learning)).keys() & fixed - {"clients"}:
        flag = min(given).replace("_", "-")
        raise InputError(f"The contest's rules decide --{flag}. Leave it out.")
    tasks = {}
    for name in study.tasks or TASKS:
        task = TASKS[checks.one_of(TASKS, "task", name)]
        source = data.locate(machine.data_dir, machine.offline, task.training.dataset)
        if source is None and study.target_accuracy is None:
            raise InputError(
                "The contest's targets need all of MNIST. Give --data-dir, allow the download, or "
                "set a --target-accuracy that 5,000 digits can reach."
            )
        training = replace(task.training, **flags.given(vars(learning)))
        target = study.target_accuracy or task.target
        tasks[name] = task._replace(training=training, target=target), source
    entered = [x for x in dict.fromkeys(study.policies or ()) if x not in contest.CONTENDERS]
    terms["tuning_seeds"] = study.tuning_seeds or contest.TUNING_SEEDS
    terms["trials"] = study.trials or contest.TRIALS
    terms["most_rounds"] = study.rounds or contest.MOST_ROUNDS
    out = (study.out or Path("runs/contest")).expanduser()
    contest.play(tasks, entered, study.tuned, out, **terms)


def _compare(
    study: StudyFlags, learning: LearningFlags, machine: MachineFlags, terms: dict[str, Any]
) -> None:
    from fl_mmimo.report import comparison_plots  # matplotlib is slow to load

    cell, dataset = terms["scenario"], learning.dataset or Training.dataset
    every = FULL_POLICIES + (WITH_BATTERIES if cell.battery_j else ())
    labels = study.policies or (every if study.full else QUICK_POLICIES)
    source = data.locate(machine.data_dir, machine.offline, dataset)
    if study.full and source is None:
        raise InputError("--full needs all of MNIST. Give --data-dir, or allow the download.")
    usual = DATASETS[dataset].target_accuracy if source else SMALL_DATA_TARGET
    if (target := study.target_accuracy or usual) is None:
        raise InputError(f"{dataset} has no usual target. Give one with --target-accuracy.")
    clients = Training.clients if source else SMALL_DATA_CLIENTS
    given: dict[str, Any] = {"partition": "dirichlet:0.3", "clients": clients}
    given |= flags.given(vars(learning))
    training, out = Training(**given), (study.out or Path("runs/selection")).expanduser()
    beta = training.server_momentum
    found = fl_mmimo.study(
        loop.train,
        training.clients,
        {label: _contender(label, study.rounds) for label in labels},
        target_accuracy=target,
        hold=study.hold or scoring.HOLD,
        keep_going=study.keep_going,
        time_budget_s=TIME_BUDGET_S if study.time_budget is None else study.time_budget,
        out=out,
        training=training,
        data_dir=source,
        samples=partial(loop.sizes, training, source),
        cohort_size=cell.clients_per_round,
        epochs=cell.local_epochs or EPOCHS,
        server_step=study.server_step or (f"momentum:beta={beta}" if beta else None),
        averaged=bool(study.server_step),
        **terms,
    )
    comparison.print_comparison(found)
    folder.write_table(out / "comparison.csv", [scores.summary_row(found, x) for x in found.ranked])
    comparison_plots.save_all(found, out)
    found.report(out / folder.PAGE)
    print(f"Open {printable(out / folder.PAGE)}. The table, plots and runs are beside it.")
    if failures := sum(not s or s.failed for c in found.contenders for s in c.by_seed.values()):
        raise FlMmimoError(f"{failures} runs failed, and count as misses. Start again to retry.")


def _contender(label: str, rounds: int | None) -> dict[str, Any]:
    """A policy, which may end in @K for its cohort size, and then in +BITS for compression."""
    is_short = re.match(r"(joint|adaptive|fixed-pool)($|[@+]|:\w+=)", label)
    own: dict[str, Any] = {"most_rounds": rounds or (SHORT_ROUNDS if is_short else ROUNDS)}
    if coded := re.fullmatch(r"(.+)(?<![\d.][eE])\+(auto|[\d.]+)", label):
        label, own["compression"] = coded[1], flags.compression_from(coded[2])
    if sized := re.fullmatch(r"(.+)@(\d+)", label):
        label, own["cohort_size"] = sized[1], checks.whole("A cohort's size", int(sized[2]))
    return own | {"selection": label}


def main() -> None:
    """The entry point of examples/compare_selection.py."""
    flags.run(app)
