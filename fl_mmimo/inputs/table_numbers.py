"""Read a column of numbers as people type them, and refuse what could mean two things."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.physics.problem import Floats

_DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014"
_TYPESET = str.maketrans({**dict.fromkeys(_DASHES, "-"), **dict.fromkeys("\xa0\u202f\u2009", " ")})
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"([-+]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?", re.ASCII
)
_ONLY_PLAIN = re.compile(r"[-+.eE0-9]*")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)

Blame = Callable[[int, str], InputError]  # the error for a cell, by its index in the column


def clean(cell: Any) -> str:
    """A cell's text without typography or the apostrophe that marks text in a spreadsheet."""
    text = str(cell)
    return (text if text.isascii() else text.translate(_TYPESET)).strip().removeprefix("'")


def decimal_marks(columns: Sequence[Sequence[Any]]) -> set[str]:
    """The marks that the file uses as a decimal mark beyond doubt, in its first rows."""
    marks = set()
    for column in columns:
        for text in (clean(cell) for cell in column[:5000] if isinstance(cell, str)):
            if _PLAIN.fullmatch(text) and not _TWO_WAYS.fullmatch(text):
                marks |= set(text) & set(".,")
            elif (grouped := _GROUPED.fullmatch(text)) and grouped[3]:
                marks.add(grouped[3])
    return marks


def numbers(cells: Sequence[Any], decimal: str | None, blame: Blame) -> Floats:
    """The values, NaN where a cell is empty. `decimal` is the file's mark, if that is known."""
    if decimal == "." and _ONLY_PLAIN.fullmatch("".join(map(str, cells))):
        with suppress(ValueError):  # most columns need none of the care below
            return np.array([cell if cell != "" else math.nan for cell in cells], dtype=float)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if type(cell) in (int, float):
            values[index] = cell
        elif not (text := clean(cell)):
            values[index] = math.nan
        elif (unclear := _TWO_WAYS.fullmatch(text)) and unclear[1] != decimal:
            if decimal is None:
                problem = f"{text} could be a decimal or a thousands mark. Write it without one"
                raise blame(index, f"{problem}, or with another number of decimals")
            values[index] = float(text.replace(unclear[1], ""))
        elif _PLAIN.fullmatch(text):
            values[index] = float(text.replace(",", "."))
        elif grouped := _GROUPED.fullmatch(text):
            values[index] = float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
        else:
            raise blame(index, f"{text[:40]!r} isn't a number. Write digits only, without a unit")
    return values
