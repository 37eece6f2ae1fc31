"""The command line of the comparison of selection policies."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from fl_mmimo import FlMmimoError, InputError
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.cli import flags
from fl_mmimo.common import checks
from fl_mmimo.common.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.report import comparison, scores, terminal
from fl_mmimo.studies import scoring
from fl_mmimo_flower import offline as switches
from fl_mmimo_mnist import compare, data
from fl_mmimo_mnist.cli import require_torch
from fl_mmimo_mnist.contest import launch
from fl_mmimo_mnist.contest.rules import TASKS
from fl_mmimo_mnist.datasets import DATASETS
from fl_mmimo_mnist.job import Job, Training
from fl_mmimo_mnist.models import MODELS
from fl_mmimo_mnist.partition import PARTITIONS

app = flags.new_app()
QUICK_POLICIES = ("random", "best-channel", "oort", "one-line", "energy-aware")
# Each baseline has the cohort size that did best on the tuning seeds of docs/selection.md.
FULL_POLICIES = (
    *("random", "random@5", "round-robin@5", "age@5", "best-channel", "proportional-fair"),
    *("fedcs", "fedcs:share=0.2", "power-of-choice@5", "power-of-choice:fresh=false@3"),
    *("oort@3", "oort:fedscale=true@3", "lyapunov@2", "one-line@5", "energy-aware", "joint"),
)
WITH_BATTERIES = ("eafl@3",)  # without them it is Oort
TIME_BUDGET_S = 60.0
ROUNDS, SHORT_ROUNDS = 200, 1000
SMALL_DATA_CLIENTS, SMALL_DATA_TARGET = 20, 0.88


@app.command()
def compare_policies(
    context: typer.Context,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "--selection",
            help="A name, name:setting=value or file.py:function; may be repeated. End it in @3 "
            "for cohorts of 3, or in +auto or +4 for compression. "
            f"Default: {', '.join(QUICK_POLICIES)}.",
        ),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="The benchmark: every policy, five seeds, all of MNIST.")
    ] = False,
    contest: Annotated[
        bool,
        typer.Option(
            "--contest",
            help="Tune every contender on four tasks, then run fresh seeds. --policy enters your "
            "own. It takes hours, and resumes.",
        ),
    ] = False,
    tasks: Annotated[
        list[str] | None,
        typer.Option("--task", help=f"Of the contest; may be repeated: {', '.join(TASKS)}."),
    ] = None,
    tuning_seeds: Annotated[int, typer.Option(min=1, help="How many the contest tunes on.")] = 2,
    tuned: Annotated[
        Path | None,
        typer.Option(help="An earlier contest's tuned.json. What it lists isn't tuned again."),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(min=1, help="How many (default: 3, or else 5 with --full or --contest)."),
    ] = None,
    first_seed: Annotated[int, typer.Option(min=0, help="The others follow it.")] = 0,
    rounds: Annotated[
        int | None,
        typer.Option(min=1, help="At most this many. Default: 200, or 1000 for short turns."),
    ] = None,
    target_accuracy: Annotated[
        float | None, typer.Option(help="Default: 0.95; 0.83 on fashion-mnist; 0.88 offline.")
    ] = None,
    hold: flags.Hold = scoring.HOLD,
    time_budget: Annotated[
        float, typer.Option(help="Seconds that each run gets in the score.")
    ] = TIME_BUDGET_S,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Train on after the target, for all the rounds.")
    ] = False,
    design: Annotated[str, typer.Option(help=f"{flags.DESIGN_NAMES}.")] = "sb",
    partition: Annotated[str, typer.Option(help=PARTITIONS)] = "dirichlet:0.3",
    method: flags.Method = "newton",
    dataset: Annotated[str, typer.Option(help=f"{', '.join(DATASETS)}.")] = "mnist",
    model: Annotated[str, typer.Option(help=f"{' or '.join(MODELS)}.", show_default=False)] = "",
    learning_rate: Annotated[
        float, typer.Option("--learning-rate", "--lr", help="Of local SGD.")
    ] = Training.learning_rate,
    momentum: Annotated[float, typer.Option(help="Of local SGD, from zero in each turn.")] = 0.0,
    server_momentum: Annotated[float, typer.Option(help="Above 0, use Flower's FedAvgM.")] = 0.0,
    clients: Annotated[
        int | None, typer.Option(help="Default: 100, or 20 on the 5,000 digits.")
    ] = None,
    out: Annotated[Path, typer.Option(help="Finished runs here are kept.")] = Path(
        "runs/selection"
    ),
    data_dir: flags.DataDir = None,
    offline: flags.Offline = False,
    ray_address: flags.RayAddress = None,
    scenario: flags.ScenarioFile = None,
    changes: flags.Changes = None,
) -> None:
    """Compare client-selection policies by their joules to a held accuracy, at equal time."""

    def command() -> None:
        require_torch()
        given = flags.typed(context).keys()
        if contest:
            return launch.play(context.params, set(given))
        if given & {"tasks", "tuning_seeds", "tuned"}:
            raise InputError("--task, --tuning-seeds and --tuned are the contest's. Add --contest.")
        cell = flags.scenario_from(scenario, changes, {})
        every = FULL_POLICIES + WITH_BATTERIES * bool(cell.battery_j)
        labels = list(dict.fromkeys(policies or (every if full else QUICK_POLICIES)))
        source = data.locate(data_dir, offline, dataset)
        if full and source is None:
            raise InputError("--full needs all of MNIST. Give --data-dir, or allow the download.")
        usual = DATASETS[dataset].target_accuracy if source else SMALL_DATA_TARGET
        if (target := usual if target_accuracy is None else target_accuracy) is None:
            raise InputError(f"{dataset} has no usual target. Give one with --target-accuracy.")
        target = checks.efficiency("--target-accuracy", target)
        terms = scores.Terms(target, hold, checks.positive("--time-budget", time_budget))
        pool = clients if clients is not None else 100 if source else SMALL_DATA_CLIENTS
        base = Job(
            out=out.expanduser().absolute(),
            data_dir=source,
            training=Training(
                dataset=dataset,
                model=model,
                clients=pool,
                partition=partition,
                learning_rate=learning_rate,
                momentum=momentum,
                server_momentum=server_momentum,
            ),
            scenario=cell,
            design=design_named(design).name,
            method=method,
            hold=hold,
            target_accuracy=None if keep_going else terms.target,
            engine="local",
        )
        chosen = range(first_seed, first_seed + (seeds or (5 if full else 3)))
        entries = [
            compare.make_entry(replace(base, rounds=rounds or _most_rounds(label)), label, seed)
            for seed in chosen
            for label in labels
        ]
        return _compare(entries, terms, ray_address, out)

    terminal.run_command(command)


def _most_rounds(label: str) -> int:
    return SHORT_ROUNDS if re.match(r"(joint|adaptive|fixed-pool)($|[@+]|:\w+=)", label) else ROUNDS


def _compare(
    entries: list[compare.Entry], terms: scores.Terms, address: str | None, out: Path
) -> None:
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


def _report(
    entries: list[compare.Entry], failures: list[str], terms: scores.Terms, out: Path
) -> None:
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
    app()
