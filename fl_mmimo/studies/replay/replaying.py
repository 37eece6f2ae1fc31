"""`replay`: charge a stored run or a log anew, without training."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.allocation.custom import Allocator
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting
from fl_mmimo.inputs.client_table import ClientTable, in_partition_order
from fl_mmimo.inputs.log import read_log
from fl_mmimo.inputs.reading import TableSource, read_clients
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.report import terminal
from fl_mmimo.report.tables import plot_run
from fl_mmimo.studies.replay.changes import Changes
from fl_mmimo.studies.replay.charging import Replay
from fl_mmimo.studies.replay.script import Script, from_log
from fl_mmimo.studies.replay.stored import read_run


def replay(
    source: Ledger | TableSource,
    out: str | PathLike[str] | None = None,
    *,
    design: str | Sequence[str] | None = None,
    method: str | Allocator | None = None,
    scenario: Scenario | str | PathLike[str] | None = None,
    seed: int | None = None,
    clients: ClientTable | TableSource | None = None,
    target_accuracy: float | None = None,
    hold: int | None = None,
    overwrite: bool = False,
    listed_rounds_only: bool = False,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **keys: Any,
) -> Ledger:
    """Charge a stored run, or any program's log, under other designs or on another cell.

    Whatever isn't given stays as in the source. Nothing is trained.

    Example:
        >>> log = {"round": [1, 1], "client": [0, 1], "flops": [1e9, 2e9]}
        >>> log |= {"downlink_bits": [6e6, 6e6], "uplink_bits": [6e6, 6e6]}
        >>> replay(log, antennas=128).energy_j < replay(log, antennas=16).energy_j
        True

    Args:
        source: A run folder or its ledger; or a log with a row for each client and round, as a
            file, a DataFrame or a dictionary of columns.
        out: A folder for the new run. Without one, there is only the ledger.
        design: A design, a list of them, or "all", as for `Run`.
        method: The allocator, as for `Run`.
        scenario: Another cell, as for `Run`.
        seed: Draws the clients' channels anew.
        clients: A table of other channels and devices.
        target_accuracy: The accuracy to which tables and plots count the joules.
        hold: The number of evaluations in a row whose mean must reach it.
        overwrite: Whether to replace a run that is in `out` already.
        listed_rounds_only: Whether to charge a log that lacks some rounds.
        columns: Maps our names to a log's titles.
        encoding: Of a log, if it is neither Unicode nor cp1252.
        sheet: Of a log that is a workbook.
        **keys: Single keys of the scenario, such as `antennas=128`.

    Returns:
        The new run's ledger.

    Raises:
        InputError: If the source can't be read, or a change can't apply to it.
    """
    changes = Changes(
        designs=[design] if isinstance(design, str) else design or (),
        method=method,
        seed=seed,
        scenario=scenario,
        keys=keys,
        table=clients if isinstance(clients, ClientTable | None) else read_clients(clients),
        target_accuracy=target_accuracy and checks.positive("target_accuracy", target_accuracy),
        hold=hold and checks.whole("hold", hold),
    )
    written = None if out is None else Path(out).expanduser().absolute()
    reading = {"columns": columns, "encoding": encoding, "sheet": sheet}
    script = script_of(source, written, changes.table, listed_rounds_only, reading)
    one = Replay(script, changes, written, overwrite)
    with terminal.progress(len(script.rounds), "Replaying") as show:
        ledger = one.run(lambda done: show(done, ""))
    plot_run(ledger)
    return ledger


def script_of(
    source: Ledger | TableSource,
    out: Path | None,
    table: ClientTable | None,
    listed_rounds_only: bool,
    reading: Mapping[str, Any],
) -> Script:
    """Read a replay's source, unless the replay would write over it."""
    if isinstance(source, Ledger) and (source := source.folder) is None:
        raise InputError("A replay reads a run's folder. Give that run out=.")
    name = type(source).__name__
    if isinstance(source, str | PathLike):
        name = (source := Path(source).expanduser()).name
        if out and source.resolve() in [(out / own).resolve() for own in ("", *folder.OF_A_RUN)]:
            raise InputError(f"That would replace {source}. Give the replay a folder of its own.")
        if source.is_dir():
            return read_run(source)
    with collecting([]) as notes, terminal.waiting(f"Reading {name}"):
        log = read_log(source, **reading)
        script = from_log(log, name, table and in_partition_order(table), listed_rounds_only)
    return replace(script, notes=notes)
