"""The command that charges a stored run or a log anew: replay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from fl_mmimo.cli import flags
from fl_mmimo.cli.flags import CellFlags, TableFlags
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


def replay(
    source: Path,
    /,
    *,
    out: Path,
    design: Annotated[
        list[str] | None, Parameter(help=f"{flags.DESIGN_NAMES} or all; may be repeated.")
    ] = None,
    method: str | None = None,
    seed: Annotated[int | None, flags.FROM_0] = None,
    target_accuracy: float | None = None,
    hold: Annotated[int | None, flags.FROM_1] = None,
    overwrite: flags.Overwrite = False,
    client_table: Annotated[Path | None, Parameter(group="The cell")] = None,
    cell_flags: CellFlags = CellFlags(),
    table_flags: TableFlags = TableFlags(),
) -> None:
    """Charge a stored run or a log under other designs or another cell, without training.

    What no flag changes stays as in the source. Give one key several values, as in
    --antennas 32,64,128 or --set bs_share=0.1,0.5, to draw the energy against it.

    Args:
        source: A run folder, or a log with a row for each client and round.
        out: The folder for the new run, or for a list's runs.
        method: newton, sca (the paper's), heuristic, or file.py:function.
        seed: Draws the clients' channels.
        target_accuracy: The accuracy to which the joules are counted.
        hold: The mean of so many evaluations must reach it.
        client_table: Other channels and devices.
    """
    reading = table_flags.arguments()
    if source.is_dir():
        script = read_run(source)
    else:  # these three flags are the log's
        script = read_table(
            source, *(reading.pop(n, None) for n in ("columns", "encoding", "sheet"))
        )
    if reading and not client_table:
        raise InputError("These flags say how to read a table. Name it with --client-table.")
    if (written := out.resolve()) == source.resolve():
        raise InputError("--out is the source itself. Give the replay a folder of its own.")
    keys, lists = _parsed(cell_flags.texts())
    wanted = Changes(
        designs=design or (),
        method=method,
        seed=seed,
        scenario_file=cell_flags.scenario,
        keys=keys,
        table=read_clients(client_table, seed=seed or 0, **reading) if client_table else None,
        target_accuracy=target_accuracy and checks.positive("--target-accuracy", target_accuracy),
        hold=hold,
    )
    if lists:
        _sweep(script, wanted, lists, out, overwrite)
        return
    one = Replay(script, wanted, written, overwrite)
    with terminal.progress(len(script.rounds), "Replaying") as show:
        ledger = one.run(lambda done: show(done, ""))
    tables.plot_run(ledger)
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
