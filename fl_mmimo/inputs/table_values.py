"""From a table's cells to checked numbers, and from those to its clients' channels and devices."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import client_table, plausibility, table_numbers, table_rows, units, workbook
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.columns import (
    CHANNEL_COLUMNS,
    DEVICE_COLUMNS,
    DEVICE_NAMES,
    TENTATIVE_COLUMNS,
    TEXT_COLUMNS,
    Column,
)
from fl_mmimo.inputs.plausibility import ChannelValues
from fl_mmimo.physics.problem import Floats, Ints, Mask

Blame = Callable[[str, int, str], InputError]  # by our name for the column, and the cell's index

_MAY_LACK_A_SIGNAL = ("gain_db", "path_loss_db", "gain_linear", "rsrp_dbm")


class Rows(NamedTuple):
    """The cells of the columns that we read, without the rows that aren't clients."""

    path: Path
    delimiter: str
    columns: Mapping[str, Column]
    numbers: list[int]  # of the rows in the file
    cells: Mapping[str, list[Any]]
    own: Collection[str]  # the columns of its layout, which don't describe clients

    def only(self, kept: Mask) -> "Rows":
        """These rows alone."""
        cells = {name: list(compress(own, kept)) for name, own in self.cells.items()}
        return self._replace(numbers=list(compress(self.numbers, kept)), cells=cells)

    def blame(self, name: str, index: int, problem: str) -> InputError:
        """The error for a cell, by our name for its column and its index in that."""
        where = f"{self.path}, row {self.numbers[index]}, column {self.columns[name].title!r}"
        return InputError(f"{where}: {problem}.")


def identified(rows: Rows, rounds: Ints | None) -> tuple[tuple[str, ...], Ints]:
    """The clients' names and each row's client, unless one stands twice in a round."""
    cells = dict(rows.cells)
    if rows.delimiter == " " and "client" in cells:
        cells["client"] = list(map(_as_numpy_meant_it, cells["client"]))
    names, client = table_rows.identify(rows.path, cells, rounds, partial(rows.blame, "client"))
    pairs = client if rounds is None else rounds * len(names) + client
    order = pairs.argsort(kind="stable")
    for at in np.flatnonzero(np.diff(pairs[order]) == 0)[:1]:
        first, again = order[at : at + 2]
        problem = f"{names[client[again]]!r} already stands in row {rows.numbers[first]}"
        raise rows.blame("client", again, f"{problem}. Name each client once, or once per round")
    return names, client


def values_of(rows: Rows, optional: Collection[str] = ()) -> dict[str, Floats]:
    """The numbers in each column, in our units. Cells of the `optional` ones may be empty."""
    skipped = [name for name in TENTATIVE_COLUMNS if name not in rows.own]
    cells = {name: own for name, own in rows.cells.items() if name not in skipped}
    cells |= {name: list(map(_blanked, cells[name])) for name in cells.keys() & optional}
    values = _numbers(cells, rows.delimiter, rows.blame, optional, rows.own)
    values = {name: _converted(rows.path, rows.columns[name], own) for name, own in values.items()}
    for name in values.keys() - {*CHANNEL_COLUMNS, "y_m", *rows.own}:
        plausibility.refuse_impossible(name, values[name], partial(rows.blame, name))
        plausibility.note_odd(name, values[name], partial(rows.blame, name))
    return values


def table_of(
    rows: Rows,
    values: Mapping[str, Floats],
    names: tuple[str, ...],
    client: Ints,
    rounds: Ints | None,
) -> ClientTable:
    """The client table in these rows. In a log, it may give devices without channels."""
    if values.keys() & set(CHANNEL_COLUMNS):
        channel = _channel(rows, values)
    else:
        channel, rounds = ChannelValues("drawn", np.zeros(client.size), str(rows.path)), None
    devices = _devices(rows, values, len(names), client)
    return client_table.make(rows.path, names, client, rounds, channel, devices)


@lru_cache(maxsize=4096, typed=True)
def _blanked(cell: Any) -> Any:
    """A cell with NaN as empty, which MATLAB and pandas write for a figure that is missing."""
    if (text := table_numbers.clean(cell)).lower() in plausibility.NO_SIGNAL_TEXTS:
        return ""
    return text[:-1] if text.endswith("%") else cell


def _channel(rows: Rows, values: Mapping[str, Floats]) -> ChannelValues:
    kind = next(name for name in CHANNEL_COLUMNS if name in values)
    where = f"{rows.path}, column {rows.columns[kind].title!r}"
    if kind == "x_m":
        where += f" with {rows.columns['y_m'].title!r}"
        return plausibility.from_coordinates(values, where, partial(rows.blame, kind))
    return plausibility.checked(kind, values[kind], where, partial(rows.blame, kind))


def _devices(
    rows: Rows, values: Mapping[str, Floats], pool: int, client: Ints
) -> dict[str, Floats]:
    path, columns, blame = rows.path, rows.columns, rows.blame
    tentative = {
        name: rows.cells[name]
        for name in TENTATIVE_COLUMNS
        if name in rows.cells and name not in rows.own
    }
    devices = {
        name: _per_client(values[name], client, partial(blame, name))
        for name in DEVICE_COLUMNS
        if name in values and name not in rows.own
    }
    for name, own in tentative.items():
        try:
            found = _tentative(name, own, rows.delimiter, blame)
            found = _converted(path, columns[name], found)
            devices[name] = _per_client(found, client, partial(blame, name))
        except InputError as error:
            if columns[name].is_mapped:
                raise
            warn(
                "ignored-columns",
                f"{path}: ignoring the column {columns[name].title!r}.",
                str(error),
            )
    if (battery := columns.get("battery_j")) and battery.unit and battery.unit.kind == "charge":
        devices["battery_mah"] = devices.pop("battery_j")
        if volts := units.voltage_in(battery.title):
            devices.setdefault("voltage_v", np.full(pool, volts))
    return devices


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


def _numbers(
    cells: Mapping[str, list[Any]],
    delimiter: str,
    blame: Blame,
    optional: Collection[str] = (),
    own: Collection[str] = (),
) -> dict[str, Floats]:
    """The values of these columns, which together show the file's decimal mark."""
    numeric = {name: column for name, column in cells.items() if name not in TEXT_COLUMNS}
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
        if name.endswith(("_db", "_dbm")):  # never in the thousands, so any mark is a decimal one
            column, decimal = list(map(_in_decibels, column)), "."
        found = values[name] = table_numbers.numbers(column, decimal, partial(blame, name))
        for index in np.flatnonzero(np.isnan(found))[
            : name not in (*optional, *_MAY_LACK_A_SIGNAL)
        ]:
            if name not in DEVICE_COLUMNS or name in own:
                raise blame(name, index, "the cell is empty. Fill it or remove the row")
            warn("assumed", str(blame(name, index, "empty cells take the scenario's value")))
    return values


def _in_decibels(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = table_numbers.clean(cell).lower()
    silent = text in plausibility.NO_SIGNAL_TEXTS
    return -np.inf if silent or text in ("inf", "-inf") else cell.replace(",", ".")


def _converted(path: Path, column: Column, values: Floats) -> Floats:
    if (unit := column.unit) is None or unit.factor == 1:
        return values
    own = units.split(column.name)[1]
    plain = {"charge": "mAh", "bit": "bits", "share": "a fraction"}
    to = plain.get(unit.kind, own.name if own else column.name)
    warn("converted", f"{path}, column {column.title!r}: converted from {unit.name} to {to}.")
    return values * unit.factor


def _as_numpy_meant_it(cell: str) -> str:
    """A client's id as a plain whole number, where savetxt wrote 3 as 3.000000000000000000e+00."""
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
