"""The command line of the comparison of selection policies."""

import os
from pathlib import Path
from typing import Annotated

import typer

from fl_mmimo import FlMmimoError, InputError
from fl_mmimo.cli import flags
from fl_mmimo.model import checks
from fl_mmimo.model.allocation import design_name
from fl_mmimo.model.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.report import comparison, terminal
from fl_mmimo.selection.registry import POLICIES, load_policy
from fl_mmimo_flower import offline as switches
from fl_mmimo_mnist import compare, data
from fl_mmimo_mnist.cli import require_torch
from fl_mmimo_mnist.job import Job, Training

app = flags.new_app()
QUICK_POLICIES = ("random", "best-channel", "oort", "lyapunov", "energy-aware")
FULL_POLICIES = (*POLICIES, "power-of-choice:fresh=false", "fedcs:share=0.2")
SMALL_DATA_CLIENTS, SMALL_DATA_TARGET = 20, 0.88


@app.command()
def compare_policies(
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "--selection",
            help="A name, name:setting=value or module:function; may be repeated. End it in @3 "
            f"for cohorts of 3. Default: {', '.join(QUICK_POLICIES)}.",
        ),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="The benchmark: every policy, five seeds, all of MNIST.")
    ] = False,
    seeds: Annotated[int | None, typer.Option(min=1, help="How many (default: 3).")] = None,
    first_seed: Annotated[int, typer.Option(min=0, help="The others follow it.")] = 0,
    rounds: Annotated[int, typer.Option(min=1, help="At most this many.")] = 100,
    target_accuracy: Annotated[
        float | None, typer.Option(help="Default: 0.95, or 0.88 on the 5,000 digits.")
    ] = None,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Train on after the target, for all the rounds.")
    ] = False,
    design: Annotated[str, typer.Option(help="sync, async or sb.")] = "sb",
    partition: Annotated[str, typer.Option(help="iid or dirichlet:A.")] = "dirichlet:0.3",
    model: Annotated[str, typer.Option(help="mlp or cnn.")] = "mlp",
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
    """Compare client-selection policies by the joules that they need to reach an accuracy."""

    def command() -> None:
        require_torch()
        labels = list(dict.fromkeys(policies or (FULL_POLICIES if full else QUICK_POLICIES)))
        source = data.locate(data_dir, offline)
        if full and source is None:
            raise InputError("--full needs all of MNIST. Give --data-dir, or allow the download.")
        target = (
            target_accuracy
            if target_accuracy is not None
            else 0.95
            if source
            else SMALL_DATA_TARGET
        )
        pool = clients if clients is not None else 100 if source else SMALL_DATA_CLIENTS
        base = Job(
            out=out.expanduser().absolute(),
            data_dir=source,
            training=Training(model=model, clients=pool, partition=partition),
            scenario=flags.scenario_from(scenario, changes, {}),
            design=design_name(design),
            rounds=rounds,
            target_accuracy=None if keep_going else target,
            engine="local",
        )
        chosen = range(first_seed, first_seed + (seeds or (5 if full else 3)))
        entries = [compare.make_entry(base, label, seed) for seed in chosen for label in labels]
        _compare(entries, checks.efficiency("--target-accuracy", target), ray_address, out)

    terminal.run_command(command)


def _compare(entries: list[compare.Entry], target: float, address: str | None, out: Path) -> None:
    os.environ.update(switches.SWITCHES)
    for entry in entries:
        load_policy(entry.job.selection)
    if len({entry.job.out for entry in entries}) < len(entries):
        raise InputError("Two policies would share a folder. Give them names that differ more.")
    data.load(entries[0].job.data_dir)
    left = [entry for entry in entries if not compare.is_finished(entry.job)]
    failures: list[str] = []
    if len(left) < len(entries):
        terminal.note(f"Skipping {len(entries) - len(left)} finished runs in {out}.")
    if left:
        with terminal.progress(len(left), "Runs") as show:
            done: list[compare.Entry] = []

            def on_done(entry: compare.Entry, failure: str | None) -> None:
                done.append(entry)
                show(len(done), entry.job.out.name)
                if failure:
                    failures.append(entry.job.out.name)
                    terminal.note(f"{entry.job.out.name} failed: {failure}")

            compare.run_all(left, address, on_done)
    if runs := compare.load_runs([each for each in entries if each.job.out.name not in failures]):
        from fl_mmimo.report import comparison_plots  # matplotlib is slow to load

        comparison.print_comparison(runs, target)
        folder.write_table(out / "comparison.csv", comparison.summary_rows(runs, target))
        comparison_plots.save_all(runs, target, out)
        print(f"The table, three plots and a folder for each run are in {printable(out)}.")
    if failures:
        raise FlMmimoError(
            f"{len(failures)} runs failed and are left out. Start again to retry them."
        )


def main() -> None:
    """The entry point of examples/compare_selection.py."""
    app()
