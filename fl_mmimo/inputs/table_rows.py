"""Which rows of a table are clients, and what those are called."""

import re
import unicodedata
from collections import deque
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import some, warn
from fl_mmimo.inputs.columns import Column
from fl_mmimo.inputs.table_cells import Cells, Row
from fl_mmimo.inputs.table_numbers import Blame
from fl_mmimo.inputs.units import key
from fl_mmimo.physics.problem import Ints

_SUMMARY = re.compile(
    r"(grand|overall|sub)?(average|avg|mean|median|total|sum)s?(value|row|ofall\w*|allclients)?"
    r"|mittelwert|durchschnitt|summe|gesamt|moyenne|somme|promedio|平均值?|合计|总计|合計"
)
# These could be clients' names, and count only beside one of the above.
_STATISTIC = re.compile(
    r"min(imum)?|max(imum)?|st(an)?d(ard)?(dev(iation)?)?|stdev|sd|count|variance"
)
_CLOSING_ROWS = 12
_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")


def collect(
    path: Path, table: Cells, columns: Mapping[str, Column]
) -> tuple[list[int], dict[str, list[Any]]]:
    """The numbers of the clients' rows, and the cells of each column that we use."""
    row_numbers: list[int] = []
    cells: dict[str, list[Any]] = {name: [] for name in columns}
    width = max(at for at, title in enumerate(table.header) if title.strip()) + 1
    closing: deque[Row] = deque(maxlen=_CLOSING_ROWS)
    headers: list[int] = []
    places = [(cells[name].append, column.place) for name, column in columns.items()]
    for number, row in table.rows:
        if not "".join(row if table.delimiter else map(str, row)).strip():
            continue
        if row == table.header:
            headers.append(number)
            continue
        if table.delimiter and len(row) != width:
            _check_width(path, number, row, width, table.delimiter)
        row_numbers.append(number)
        closing.append((number, row))
        padded = row if len(row) >= width else [*row, *[""] * width]
        for append, place in places:
            append(padded[place])
    if headers:
        warn("ignored-rows", f"{path}: leaving out rows that repeat the header: {some(headers)}.")
    if summaries := _summaries(list(closing), columns, cells, table):
        warn(
            "ignored-rows",
            f"{path}: leaving out the closing summary, which is no client: {some(summaries)}.",
        )
        for values in (row_numbers, *cells.values()):
            del values[-len(summaries) :]
    if not row_numbers:
        raise InputError(f"{path} has a header but no rows. Add them below it.")
    return row_numbers, cells


def _check_width(path: Path, number: int, row: Sequence[str], width: int, delimiter: str) -> None:
    if delimiter == " ":
        raise InputError(
            f"{path}, row {number}: {len(row)} cells under {width} titles. Where spaces part the "
            "cells, each must be filled, and names with spaces need quotes."
        )
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"{path}, row {number}, column {width + 1}: more cells than the header has. If "
            "commas mark decimals, separate the cells with semicolons."
        )


def _summaries(
    closing: list[Row], columns: Mapping[str, Column], cells: Mapping[str, list[Any]], table: Cells
) -> list[str]:
    """The rows at the end that sum up those above, by their labels or by their formulas."""
    places = [columns[name].place for name in ("client", "round") if name in columns]
    found: list[str] = []
    certain = 0  # of them; a client called Max may stand just above the average
    for number, row in reversed(closing[1:]):
        own = [row[at] for at in places if at < len(row) and str(row[at]).strip()] or row
        texts = [each.strip() for each in own if isinstance(each, str)]
        label = next((text for text in texts if _SUMMARY.fullmatch(key(text))), None)
        if label and cells.get("client", []).count(label) > 1:
            break  # a client of a trace, however it is called
        if label or number in table.summing_rows:
            certain = len(found) + 1
        elif not (label := next((t for t in texts if _STATISTIC.fullmatch(key(t))), None)):
            break
        found.append(f"row {number} ({label!r})" if label else f"row {number}")
    paired = certain and len(found) - certain > 1  # as Min with Max
    return found[: len(found) if paired else certain][::-1]


@lru_cache(maxsize=100_000)
def tidy_name(name: str) -> str:
    """A name without what can't be seen: the kind of a space, or how an accent is coded."""
    return _SPACE.sub(" ", _INVISIBLE.sub("", unicodedata.normalize("NFC", name))).strip()


def identify(
    path: Path, cells: Mapping[str, list[Any]], rounds: Ints | None, blame: Blame
) -> tuple[tuple[str, ...], Ints]:
    """The clients' names, and each row's client."""
    count = len(next(iter(cells.values())))
    index_of: dict[str, int] = {}
    client = np.empty(count, dtype=np.int64)
    for row, cell in enumerate(cells.get("client", range(count))):
        if not (name := tidy_name(str(cell))):
            raise blame(row, "the name is empty. Name the client")
        client[row] = index_of.setdefault(name, len(index_of))
    alike: dict[str, list[str]] = {}
    for name in index_of if "client" in cells else ():
        alike.setdefault(name.casefold(), []).append(name)
    merged, apart, same = list[str](), list[str](), np.arange(len(index_of))
    for names in (names for names in alike.values() if len(names) > 1):
        numbers = [index_of[name] for name in names]
        own = None if rounds is None else rounds[np.isin(client, numbers)]
        if own is not None and np.unique(own).size == own.size:
            same[numbers] = numbers[0]
        (merged if same[numbers[1]] == numbers[0] else apart).append(" and ".join(map(repr, names)))
    if merged:
        warn(
            "similar-names",
            f"{path}: names that differ only by case, and share no round, are one client: "
            f"{some(merged)}.",
        )
    if apart:
        warn(
            "similar-names",
            f"{path}: names that differ only by case are separate clients: {some(apart)}.",
        )
    kept, renumbered = np.unique(same, return_inverse=True)
    names = list(index_of)
    return tuple(names[at] for at in kept.tolist()), renumbered[client]
