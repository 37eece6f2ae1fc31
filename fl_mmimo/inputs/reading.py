"""From a user's file, of whatever kind, to a client table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.inputs import (
    channel_values,
    client_table,
    matrix,
    plausibility,
    table_cells,
    table_numbers,
    table_rows,
    text_file,
    units,
    workbook,
)
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.columns import (
    CHANNEL_COLUMNS,
    DEVICE_COLUMNS,
    DEVICE_NAMES,
    TENTATIVE_COLUMNS,
    Column,
    Header,
)
from fl_mmimo.inputs.table_cells import Cells
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import collecting, warn
from fl_mmimo.model.problem import Floats, Ints

Blame = Callable[[str, int, str], InputError]  # by our name for the column, and the cell's index


def read_clients(
    path: str | PathLike[str],
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    *,
    sheet: str | None = None,
    matrix_rows: str | None = None,
    matrix_scale: str | None = None,
    sample_rows: int | None = None,
    seed: int = 0,
) -> ClientTable:
    """Read a table of clients, or a matrix of their gains; docs/files.md has the forms.

    `columns` maps our names to the file's titles, as in {"rsrp_dbm": "Level"}. `sheet` names a
    workbook's sheet, or an array of a .mat or .npz file. `sample_rows` draws so many clients.
    """
    path, header = Path(path), Header(columns or {})
    with collecting([]) as notes:
        found = _opened(path, header, encoding, sheet)
        if isinstance(found, Cells):
            if matrix_rows or matrix_scale:
                raise InputError(
                    f"{path} has titles, so it is no bare matrix. Leave out those options."
                )
            table = _from_cells(path, found, header.columns(path, found.header))
        elif columns:
            raise InputError(
                f"{path} has no titles to map. Use --matrix-scale in place of --column."
            )
        else:
            table = _from_matrix(path, found, matrix_rows, matrix_scale)
        if sample_rows is not None:
            table = client_table.sampled(table, sample_rows, seed)
    return replace(table, notes=tuple(notes))


def _opened(path: Path, header: Header, encoding: str | None, sheet: str | None) -> Cells | Floats:
    data = text_file.read_bytes(path, table_cells.MAX_BYTES)
    tests = header.tests()
    if (array := matrix.from_binary(data, path, sheet)) is not None:
        return array
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        found = workbook.read(data, path, tests, sheet)
    elif sheet is not None:
        raise InputError(f"{path} is text, and has no sheet {sheet!r}. Leave out the sheet.")
    else:
        found = table_cells.read(text := text_file.decode(data, path, encoding), path, tests)
        if isinstance(found, str) and (array := matrix.from_text(text, path)) is not None:
            return array
    if isinstance(found, str):
        raise header.missing(path, found)
    return found


def _from_matrix(path: Path, array: Floats, rows: str | None, scale: str | None) -> ClientTable:
    channel, (rounds, clients) = matrix.as_channel(array, path, rows, scale)
    round_, client = np.divmod(np.arange(rounds * clients), clients)
    names = tuple(map(str, range(clients)))
    return client_table.make(path, names, client, round_ + 1 if rounds > 1 else None, channel, {})


def _from_cells(path: Path, table: Cells, columns: Mapping[str, Column]) -> ClientTable:
    row_numbers, cells = table_rows.collect(path, table, columns)

    def blame(name: str, index: int, problem: str) -> InputError:
        where = f"{path}, row {row_numbers[index]}, column {columns[name].title!r}"
        return InputError(f"{where}: {problem}.")

    tentative = {name: cells.pop(name) for name in TENTATIVE_COLUMNS if name in cells}
    values = _numbers(cells, table.delimiter, blame)
    values = {name: _converted(path, columns[name], each) for name, each in values.items()}
    for name in values.keys() - {*CHANNEL_COLUMNS, "y_m"}:
        plausibility.refuse_impossible(name, values[name], partial(blame, name))
        plausibility.note_odd(name, values[name], partial(blame, name))
    kind = next(name for name in CHANNEL_COLUMNS if name in values)
    where = f"{path}, column {columns[kind].title!r}"
    if kind == "x_m":
        where += f" with {columns['y_m'].title!r}"
        channel = channel_values.from_coordinates(values, where, partial(blame, kind))
    else:
        channel = channel_values.checked(kind, values[kind], where, partial(blame, kind))

    rounds = values["round"].astype(np.int64) if "round" in values else None
    if table.delimiter == " " and "client" in cells:
        cells["client"] = list(map(_as_numpy_meant_it, cells["client"]))
    names, client = table_rows.identify(path, cells, rounds, partial(blame, "client"))
    pairs = client if rounds is None else rounds * len(names) + client
    order = pairs.argsort(kind="stable")
    for at in np.flatnonzero(np.diff(pairs[order]) == 0)[:1]:
        first, again = order[at : at + 2]
        problem = f"{names[client[again]]!r} already stands in row {row_numbers[first]}"
        raise blame("client", again, f"{problem}. Name each client once, or once per round")
    devices = {
        name: _per_client(values[name], client, partial(blame, name))
        for name in DEVICE_COLUMNS
        if name in values
    }
    for name, own in tentative.items():
        try:
            found = _tentative(name, own, table.delimiter, blame)
            devices[name] = _per_client(found, client, partial(blame, name))
        except InputError as error:
            if columns[name].is_mapped:
                raise
            warn(f"{path}: ignoring the column {columns[name].title!r}.", str(error))
    if (battery := columns.get("battery_j")) and battery.unit and battery.unit.kind == "charge":
        devices["battery_mah"] = devices.pop("battery_j")
        if volts := units.voltage_in(battery.title):
            devices.setdefault("voltage_v", np.full(len(names), volts))
    return client_table.make(path, names, client, rounds, channel, devices)


def _tentative(name: str, cells: list[Any], delimiter: str, blame: Blame) -> Floats:
    if not any(str(cell).strip() for cell in cells):
        raise blame(name, 0, "the column is empty")
    if name != "device":
        values = _numbers({name: cells}, delimiter, blame)[name]
        plausibility.refuse_impossible(name, values, partial(blame, name))
        return values
    known = {units.key(each): number for number, each in enumerate(DEVICE_NAMES)} | {"": np.nan}
    for index, cell in enumerate(cells):
        if units.key(str(cell)) not in known:
            raise blame(name, index, f"{cell!r:.40} isn't one of {', '.join(DEVICE_NAMES)}")
    return np.array([known[units.key(str(cell))] for cell in cells], dtype=float)


def _numbers(cells: Mapping[str, list[Any]], delimiter: str, blame: Blame) -> dict[str, Floats]:
    numeric = {name: column for name, column in cells.items() if name != "client"}
    marks = table_numbers.decimal_marks(list(numeric.values()))
    if not marks and delimiter == ",":
        marks = {"."}
    values = {}
    for name, column in numeric.items():
        if workbook.UNCALCULATED in column:
            problem = (
                "its formula was never calculated. Open the workbook in a spreadsheet, and save it"
            )
            raise blame(name, column.index(workbook.UNCALCULATED), problem)
        decimal = next(iter(marks)) if len(marks) == 1 else None
        if name.endswith(
            ("_db", "_dbm")
        ):  # never in the thousands, so either mark is a decimal one
            column, decimal = [_in_decibels(name, cell) for cell in column], "."
        found = values[name] = table_numbers.numbers(column, decimal, partial(blame, name))
        for index in np.flatnonzero(np.isnan(found))[:1]:
            if name not in DEVICE_COLUMNS:
                raise blame(name, index, "the cell is empty. Fill it or remove the row")
            warn(str(blame(name, index, "empty cells take the scenario's value")))
    return values


def _in_decibels(name: str, cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = table_numbers.clean(cell).lower()
    silent = text in plausibility.NO_SIGNAL_TEXTS and name == "rsrp_dbm"
    return -np.inf if silent or text in ("inf", "-inf") else cell.replace(",", ".")


def _converted(path: Path, column: Column, values: Floats) -> Floats:
    unit, own = column.unit, units.split(column.name)[1]
    if unit is None or own is None or unit.factor == 1:
        return values
    to = own.name if unit.kind == own.kind else "mAh"
    warn(f"{path}, column {column.title!r}: converted from {unit.name} to {to}.")
    return values * unit.factor


def _as_numpy_meant_it(cell: str) -> str:
    """savetxt writes the id 3 as 3.000000000000000000e+00."""
    mantissa, plus, exponent = cell.partition("e+")
    numeric = plus and exponent.isdecimal() and mantissa.replace(".", "", 1).isdecimal()
    return str(int(float(cell))) if numeric and float(cell).is_integer() else cell


def _per_client(values: Floats, client: Ints, blame: table_numbers.Blame) -> Floats:
    given = np.flatnonzero(~np.isnan(values))
    own = np.full(client.max() + 1, np.nan)
    own[client[given[::-1]]] = values[given[::-1]]
    for row in given[values[given] != own[client[given]]][:1]:
        problem = f"{values[row]:g} differs from this client's earlier {own[client[row]]:g}"
        raise blame(row, f"{problem}. Only the channel may change between rounds")
    return own
