"""A user's table of clients, or a measured trace of them."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.inputs import table_cells, table_numbers
from fl_mmimo.model.errors import InputError, unknown_name
from fl_mmimo.model.notes import collecting, warn
from fl_mmimo.model.problem import Floats, Ints

CHANNEL_COLUMNS = ("gain_db", "path_loss_db", "distance_m")
DEVICE_COLUMNS = ("samples", "cycles_per_sample", "max_cpu_hz", "battery_j")
COLUMNS = ("client", "round", *CHANNEL_COLUMNS, *DEVICE_COLUMNS)

_Rule = tuple[Callable[[Floats], Any], str]
_POSITIVE: _Rule = (lambda values: values > 0, "must be above zero")
_RULES: dict[str, _Rule] = {
    "gain_db": (
        lambda values: (values >= -250) & (values < 0),
        "must be negative, down to -250. If these are losses, name the column path_loss_db",
    ),
    "path_loss_db": (
        lambda values: (values > 0) & (values <= 250),
        "must be positive, up to 250. If these are gains, name the column gain_db",
    ),
    "round": (
        lambda values: (values >= 1) & (values < 1e9) & (values % 1 == 0),
        "must be a whole number from 1 on",
    ),
    "samples": (lambda values: (values >= 1) & (values % 1 == 0), "must be a whole number above 0"),
    "battery_j": (lambda values: values >= 0, "must not be negative"),
    "max_cpu_hz": (lambda values: values >= 1e3, "must be in hertz, such as 2e9"),
}


@dataclass(frozen=True, eq=False)
class ClientTable:
    """What `read_clients` found. Clients are numbered in the order in which they first appear."""

    names: tuple[str, ...] = field(repr=False)
    source: str
    notes: tuple[str, ...] = field(repr=False)  # what reading it had to say
    _client: Ints = field(repr=False)  # of each row
    _round: Ints | None = field(repr=False)
    _channel: Floats = field(repr=False)  # a gain in dB, or a distance
    _by_distance: bool = field(repr=False)
    _devices: Mapping[str, Floats] = field(repr=False)  # per client, NaN where left empty


def read_clients(
    path: str | PathLike[str],
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> ClientTable:
    """Read a CSV or xlsx table. `columns` maps our names to the file's: {"gain_db": "RSRP"}."""
    with collecting([]) as notes:
        table = _read(Path(path), columns or {}, encoding)
    return replace(table, notes=tuple(notes))


def _read(path: Path, columns: Mapping[str, str], encoding: str | None) -> ClientTable:
    for name in columns.keys() - COLUMNS:
        raise unknown_name("column", name, COLUMNS)
    ours = {_key(name): name for name in COLUMNS if name not in columns}
    ours |= {_key(theirs): name for name, theirs in columns.items()}
    table = table_cells.read(
        path, lambda cells: any(ours.get(_key(cell)) in CHANNEL_COLUMNS for cell in cells), encoding
    )
    if isinstance(table, str):
        raise InputError(
            f"{path} has no column named {', '.join(columns.get(c, c) for c in CHANNEL_COLUMNS)}; "
            f"it begins with {table[:120]!r}. Rename one, or map it: --column gain_db=NAME."
        )
    places = _find_columns(path, table.header, ours, columns)
    row_numbers, cells = _collect(path, table, places)

    def blame(name: str, index: int, problem: str) -> InputError:
        column = table.header[places[name]].strip()
        return InputError(f"{path}, row {row_numbers[index]}, column {column!r}: {problem}.")

    names, client = _identify(cells, partial(blame, "client"))
    values = _values(cells, table.delimiter, blame)
    rounds = values["round"].astype(np.int64) if "round" in values else None
    pairs = client if rounds is None else rounds * len(names) + client
    order = pairs.argsort(kind="stable")
    for at in np.flatnonzero(np.diff(pairs[order]) == 0)[:1]:
        first, again = order[at : at + 2]
        problem = f"{names[client[again]]!r} already stands in row {row_numbers[first]}"
        raise blame("client", again, f"{problem}. Name each client once, or once per round")
    kind = next(name for name in CHANNEL_COLUMNS if name in values)
    channel = -values[kind] if kind == "path_loss_db" else values[kind]
    devices = {
        name: _per_client(values[name], client, partial(blame, name))
        for name in DEVICE_COLUMNS
        if name in values
    }
    digest = hashlib.sha256(repr((names, kind == "distance_m", list(devices))).encode())
    for array in (pairs, channel, *devices.values()):
        digest.update(array.tobytes())
    source = f"{path.name} (content {digest.hexdigest()[:16]})"
    return ClientTable(names, source, (), client, rounds, channel, kind == "distance_m", devices)


def _key(header: str) -> str:
    """Headers match whatever their case, spaces and brackets: "Path Loss (dB)" is path_loss_db."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def _find_columns(
    path: Path, header: list[str], ours: Mapping[str, str], mapped: Mapping[str, str]
) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, title in enumerate(header):
        if name := ours.get(_key(title)):
            if name in places:
                raise InputError(f"{path} has two columns for {name}. Remove or rename one.")
            places[name] = place
    for name in mapped.keys() - places:
        raise InputError(f"{path}: {unknown_name('column', mapped[name], header)}")
    given = [name for name in CHANNEL_COLUMNS if name in places]
    chosen = [name for name in given if name in mapped] or given
    if len(chosen) > 1:
        raise InputError(
            f"{path} has both {chosen[0]} and {chosen[1]}, which may disagree. Remove one, or "
            f"choose: --column {chosen[0]}={chosen[0]}."
        )
    places = {name: at for name, at in places.items() if name in chosen or name not in given}
    if "round" in places and "client" not in places:
        raise InputError(f"{path} has a round column, so it needs a client column too.")
    if unused := [
        t.strip() for at, t in enumerate(header) if at not in places.values() and t.strip()
    ]:
        warn(f"{path}: ignoring the columns {', '.join(map(repr, unused))}.")
    return places


def _collect(
    path: Path, table: table_cells.Cells, places: Mapping[str, int]
) -> tuple[list[int], dict[str, list[Any]]]:
    """The numbers of the rows that aren't empty, and the cells of each column that we use."""
    row_numbers: list[int] = []
    cells: dict[str, list[Any]] = {name: [] for name in places}
    width = max(at for at, title in enumerate(table.header) if title.strip()) + 1
    for number, row in table.rows:
        if not any(str(cell).strip() for cell in row):
            continue
        if table.delimiter and len(row) > width and any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{path}, row {number}, column {width + 1}: more cells than the header has. If "
                "commas mark decimals, separate the cells with semicolons."
            )
        row_numbers.append(number)
        for name, place in places.items():
            cells[name].append(row[place] if place < len(row) else "")
    if not row_numbers:
        raise InputError(f"{path} has a header but no clients. Add a row for each.")
    return row_numbers, cells


def _identify(
    cells: Mapping[str, list[Any]], blame: table_numbers.Blame
) -> tuple[tuple[str, ...], Ints]:
    """The clients' names, and each row's client."""
    count = len(next(iter(cells.values())))
    index_of: dict[str, int] = {}
    client = np.empty(count, dtype=np.int64)
    for row, cell in enumerate(cells.get("client", range(count))):
        if not (name := unicodedata.normalize("NFC", str(cell).strip())):
            raise blame(row, "the name is empty. Name the client")
        client[row] = index_of.setdefault(name, len(index_of))
    return tuple(index_of), client


def _values(
    cells: Mapping[str, list[Any]], delimiter: str, blame: Callable[[str, int, str], InputError]
) -> dict[str, Floats]:
    numeric = {name: column for name, column in cells.items() if name != "client"}
    marks = table_numbers.decimal_marks(list(numeric.values()))
    if not marks and delimiter == ",":
        marks = {"."}
    values = {}
    for name, column in numeric.items():
        decimal = next(iter(marks)) if len(marks) == 1 else None
        if name.endswith("_db"):  # never in the thousands, so either mark is a decimal one
            column = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in column]
            decimal = "."
        found = values[name] = table_numbers.numbers(column, decimal, partial(blame, name))
        empty = np.isnan(found)
        if name not in DEVICE_COLUMNS and empty.any():
            raise blame(name, int(empty.argmax()), "the cell is empty. Fill it or remove the row")
        holds, rule = _RULES.get(name, _POSITIVE)
        with np.errstate(invalid="ignore"):
            wrong = ~(empty | (np.isfinite(found) & holds(found)))
        if wrong.any():
            raise blame(name, int(wrong.argmax()), f"{found[wrong][0]:g} {rule}")
        if empty.any():
            warn(str(blame(name, int(empty.argmax()), "empty cells take the scenario's value")))
    return values


def _per_client(values: Floats, client: Ints, blame: table_numbers.Blame) -> Floats:
    given = np.flatnonzero(~np.isnan(values))
    own = np.full(client.max() + 1, np.nan)
    own[client[given[::-1]]] = values[given[::-1]]
    for row in given[values[given] != own[client[given]]][:1]:
        problem = f"{values[row]:g} differs from this client's earlier {own[client[row]]:g}"
        raise blame(row, f"{problem}. Only the channel may change between rounds")
    return own


def has_partition_ids(table: ClientTable) -> bool:
    """Whether its clients are called 0 to N-1, in any order."""
    return sorted(_ids(table)) == list(range(len(table.names)))


def in_partition_order(table: ClientTable) -> ClientTable:
    """For training, in which such ids are Flower's partitions."""
    if not has_partition_ids(table):
        return table
    ids = np.array(_ids(table), dtype=np.int64)
    order = ids.argsort()
    return replace(
        table,
        names=tuple(table.names[at] for at in order.tolist()),
        _client=ids[table._client],
        _devices={name: values[order] for name, values in table._devices.items()},
    )


def _ids(table: ClientTable) -> list[float]:
    try:
        return [float(name) for name in table.names]  # numpy writes 1 as 1.000e+00
    except ValueError:
        return []


def channel_in_round(table: ClientTable, round_: int) -> tuple[Floats, bool]:
    """Each client's gain or distance, NaN if a trace lacks it; and whether they are distances."""
    values = np.full(len(table.names), np.nan)
    rows = slice(None) if table._round is None else table._round == round_
    values[table._client[rows]] = table._channel[rows]
    return values, table._by_distance


def traced_rounds(table: ClientTable) -> Ints | None:
    """The rounds of a trace, in order."""
    return None if table._round is None else np.unique(table._round)


def device_column(table: ClientTable | None, name: str, default: Floats) -> Floats:
    """`default`, with the table's value for each client that has one."""
    if table is None or name not in table._devices:
        return default
    given = table._devices[name][: default.size]
    return np.where(np.isnan(given), default, given)
