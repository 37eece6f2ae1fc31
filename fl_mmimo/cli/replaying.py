"""The command that charges a stored run or a log anew: replay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from fl_mmimo.cli import flags
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import printable
from fl_mmimo.inputs.reading import read_clients
from fl_mmimo.inputs.scenario_file import parse_value
from fl_mmimo.records import folder
from fl_mmimo.report import tables, terminal
from fl_mmimo.studies import replay_sweep, sweep
from fl_mmimo.studies.replay.changes import Changes
from fl_mmimo.studies.replay.charging import Replay
from fl_mmimo.studies.replay.script import Script, read_table
from fl_mmimo.studies.replay.stored import read_run

_TAKE_A_LIST = ("devices", "cpu_classes_hz")


def _of_the_cell(*names: str, help: str, metavar: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=flags.CELL)


def replay(
    source: Annotated[
        Path, typer.Argument(help="A run folder, or a log with a row for each client and round.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for the new run, or for a list's runs.")],
    design: Annotated[
        list[str] | None,
        typer.Option(help=f"{flags.DESIGN_NAMES} or all; may be repeated."),
    ] = None,
    method: Annotated[
        str | None, typer.Option(help="newton, sca (the paper's), heuristic, or file.py:function.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Draws the clients' channels.")] = None,
    target_accuracy: Annotated[
        float | None, typer.Option(help="The accuracy to which the joules are counted.")
    ] = None,
    hold: Annotated[
        int | None, typer.Option(min=1, help="The mean of so many evaluations must reach it.")
    ] = None,
    overwrite: flags.Overwrite = False,
    scenario: flags.ScenarioFile = None,
    changes: flags.Changes = None,
    deadline: Annotated[
        str | None,
        _of_the_cell("--deadline", "--deadline-s", help="Seconds a round, or auto.", metavar="S"),
    ] = None,
    antennas: Annotated[
        str | None, _of_the_cell("--antennas", help="At the base station.", metavar="M")
    ] = None,
    devices: flags.Devices = None,
    client_table: Annotated[
        Path | None,
        _of_the_cell("--client-table", help="Other channels and devices.", metavar="FILE"),
    ] = None,
    columns: flags.Columns = None,
    encoding: flags.Encoding = None,
    sheet: flags.Sheet = None,
    matrix_rows: flags.MatrixRows = None,
    matrix_scale: flags.MatrixScale = None,
) -> None:
    """Charge a stored run or a log under other designs or another cell, without training.

    What no flag changes stays as in the source. Give one key several values, as in
    --antennas 32,64,128 or --set bs_share=0.1,0.5, to draw the energy against it.
    """
    reading = flags.pairs("--column", columns), encoding
    if source.is_dir():
        if not client_table and (columns or encoding or sheet or matrix_rows or matrix_scale):
            raise InputError("These flags say how to read a table. Name it with --client-table.")
        script = read_run(source)
    else:  # those flags are the log's
        script, reading, sheet = read_table(source, *reading, sheet), ({}, None), None
    if (written := out.resolve()) == source.resolve():
        raise InputError("--out is the source itself. Give the replay a folder of its own.")
    typed = flags.pairs("--set", changes)
    given = {"deadline_s": deadline, "antennas": antennas, "devices": devices}
    keys, lists = _parsed(typed | {key: text for key, text in given.items() if text is not None})
    matrix = {"sheet": sheet, "matrix_rows": matrix_rows, "matrix_scale": matrix_scale}
    wanted = Changes(
        designs=design or (),
        method=method,
        seed=seed,
        scenario_file=scenario,
        keys=keys,
        table=read_clients(client_table, *reading, **matrix) if client_table else None,  # type: ignore[arg-type]
        target_accuracy=target_accuracy and checks.positive("--target-accuracy", target_accuracy),
        hold=hold,
    )
    if lists:
        _sweep(script, wanted, lists, out, overwrite)
        return
    one = Replay(script, wanted, written, overwrite)
    with terminal.progress(len(script.rounds), "Replaying") as show:
        ledger = one.run(lambda done: show(done, ""))
    one.draw()
    tables.print_run(ledger)
    print(f"Plot: {printable(out / folder.PLOT)}")


def _parsed(texts: Mapping[str, str]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The scenario's keys that have one value, and those that have several."""
    single, several = {}, {}
    for key, text in texts.items():
        if key in _TAKE_A_LIST or "," not in text:
            single[key] = parse_value(text)
        else:
            entries = filter(None, map(str.strip, text.strip("[] ").split(",")))
            several[key] = list(dict.fromkeys(map(parse_value, entries)))
    return single, several


def _sweep(
    script: Script, wanted: Changes, lists: Mapping[str, Sequence[Any]], out: Path, overwrite: bool
) -> None:
    (key, values), *others = lists.items()
    if others or not values:
        raise InputError(f"Give a list of values to just one key, not to {' and '.join(lists)}.")
    stem = out / f"replay-{key}"
    if not overwrite:
        sweep.refuse_to_overwrite(stem)
    replays = {
        value: Replay(
            script,
            replace(wanted, keys={**wanted.keys, key: value}),
            (out / f"{key}={value}").absolute(),
            overwrite,
        )
        for value in values
    }
    ledgers, rounds = {}, len(script.rounds)
    with terminal.progress(len(values) * rounds, "Replaying") as show:
        for at, (value, each) in enumerate(replays.items()):
            label, before = f"{key} = {value}", at * rounds
            ledgers[value] = each.run(lambda done, n=before, text=label: show(n + done, text))  # type: ignore[misc]
    replay_sweep.report(key, ledgers, stem)
