"""The command that charges a stored run or a log anew: replay."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.cli import flags
from fl_mmimo.cli.flags import CellFlags, TableFlags
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import printable
from fl_mmimo.inputs.reading import read_clients
from fl_mmimo.inputs.scenario_file import parse_value
from fl_mmimo.records import folder
from fl_mmimo.report import tables, terminal
from fl_mmimo.studies import replay_sweep, sweep
from fl_mmimo.studies.replay import replaying
from fl_mmimo.studies.replay.changes import Changes
from fl_mmimo.studies.replay.charging import Replay
from fl_mmimo.studies.replay.script import Script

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
    listed_rounds_only: bool = False,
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
        listed_rounds_only: Charge a log that lacks some rounds.
        client_table: Other channels and devices.
    """
    reading, of_log = table_flags.arguments(), dict.fromkeys(("columns", "encoding", "sheet"))
    if not source.is_dir():
        of_log = {name: reading.pop(name, None) for name in of_log}
    if reading and not client_table:
        raise InputError("These flags say how to read a table. Name it with --client-table.")
    keys, lists = _parsed(cell_flags.texts())
    table = read_clients(client_table, seed=seed or 0, **reading) if client_table else None
    shared: dict[str, Any] = {"method": method, "seed": seed, "scenario": cell_flags.scenario}
    shared["hold"] = hold
    shared["target_accuracy"] = target_accuracy and checks.positive(
        "--target-accuracy", target_accuracy
    )
    if lists:
        script = replaying.script_of(source, out, table, listed_rounds_only, of_log)
        wanted = Changes(designs=design or (), keys=keys, table=table, **shared)
        _sweep(script, wanted, lists, out, overwrite)
        return
    shared |= {"overwrite": overwrite, "listed_rounds_only": listed_rounds_only, **of_log}
    if unknown := keys.keys() - Scenario().to_dict().keys():
        raise unknown_name("key", min(unknown), Scenario().to_dict())
    tables.print_run(replaying.replay(source, out, design=design, clients=table, **shared, **keys))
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
