"""From the flags of the comparison to a contest on Ray."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_mmimo import FlMmimoError, InputError, Scenario
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.cli import flags
from fl_mmimo.common import checks
from fl_mmimo.common.notes import printable
from fl_mmimo.report import terminal
from fl_mmimo.selection.registry import load_policy
from fl_mmimo_flower import offline
from fl_mmimo_mnist import compare, data
from fl_mmimo_mnist.contest import results, rules, tuned_file
from fl_mmimo_mnist.contest.running import Contest
from fl_mmimo_mnist.job import Job, Training

FIRST_TUNING_SEED = 1000
_FIXED_BY_THE_RULES = (
    *("full", "hold", "time_budget", "keep_going", "partition", "dataset", "model"),
    *("batch_size", "learning_rate", "momentum", "server_momentum"),
)


def play(values: Mapping[str, Any], cell_flags: flags.ScenarioFlags) -> None:
    """Play the contest that these flags ask for, and report it."""
    for name in sorted(flags.given(values).keys() & _FIXED_BY_THE_RULES):
        raise InputError(f"The contest's rules decide --{name.replace('_', '-')}. Leave it out.")
    fresh = range(values["first_seed"], values["first_seed"] + (values["seeds"] or 5))
    tuning = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + (values["tuning_seeds"] or 2))
    if set(fresh) & set(tuning):
        raise InputError(
            f"The contest tunes on seeds from {tuning[0]}. Choose another --first-seed."
        )
    entered = [
        each for each in dict.fromkeys(values["policies"] or ()) if each not in rules.CONTENDERS
    ]
    for selection in entered:
        load_policy(selection)
    out = Path(values["out"] or "runs/contest").expanduser()
    cell = replace(cell_flags, scenario=cell_flags.scenario or "5g-phones").load()
    bases = {task: _base(task, values, cell, out) for task in values["tasks"] or rules.TASKS}
    if (target := values["target_accuracy"]) is not None:
        checks.efficiency("--target-accuracy", target)

    def run_jobs(jobs: Sequence[Job], title: str) -> None:
        entries = [compare.Entry(job.selection, job) for job in jobs]
        if failures := compare.run_unfinished(entries, values["ray_address"], title):
            raise FlMmimoError(f"{len(failures)} runs failed. Start again to retry them.")

    contenders = rules.CONTENDERS | {each: rules.entrant(each) for each in entered}
    contest = Contest(bases, contenders, tuning, fresh, run_jobs, target)
    if values["tuned"] is not None:
        contest = _with_tuning_from(Path(values["tuned"]).expanduser(), contest)
    os.environ.update(offline.SWITCHES)
    with offline.ray_cluster(values["ray_address"]):
        standings = contest.play()
    tuned_file.write(out / tuned_file.NAME, contest, standings)
    results.report(standings, [rules.OURS, *entered], out)
    print(f"Every run's figures are in {printable(out / 'contest.csv')}, beside contest.png.")


def _with_tuning_from(path: Path, contest: Contest) -> Contest:
    known = tuned_file.read(path, contest)
    count = sum(len(task.contenders) for task in known.values())
    wanted = len(contest.bases) * len(contest.contenders)
    terminal.note(f"Taking {count} of {wanted} tunings from {path}. Any others are tuned now.")
    return replace(contest, known=known)


def _base(task: str, values: Mapping[str, Any], cell: Scenario, out: Path) -> Job:
    dataset = rules.TASKS[checks.one_of(rules.TASKS, "task", task)].training["dataset"]
    data_dir = values["data_dir"] and Path(values["data_dir"])
    source = data.locate(data_dir, values["offline"], dataset)
    if source is None and values["target_accuracy"] is None:
        raise InputError(
            "The contest's targets need all of MNIST. Give --data-dir, allow the download, or set "
            "a --target-accuracy that 5,000 digits can reach."
        )
    data.load(source, dataset)
    return Job(
        out=out.absolute(),
        data_dir=source,
        training=Training(
            dataset=dataset,
            clients=Training.clients if values["clients"] is None else values["clients"],
        ),
        scenario=cell,
        design=design_named(values["design"]).name,
        method=values["method"],
        rounds=values["rounds"] or rules.MOST_ROUNDS,
        engine="local",
        sparse_tests=True,
    )
