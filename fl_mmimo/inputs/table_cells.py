"""The rows of a text table from its header on, or of a table in memory."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
HEADER_WITHIN_ROWS = 100
DELIMITERS = ",;\t|"

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells


class Cells(NamedTuple):
    """A table. The delimiter is empty for a workbook."""

    header: list[str]
    rows: Iterator[Row]
    delimiter: str
    summing_rows: frozenset[int] = frozenset()  # whose formulas add up their own column


def read(text: str, path: Path, tests: Sequence[Callable[[list[str]], bool]]) -> Cells | str:
    """The table below the first row that passes the first test, or the next; else the first row."""
    top = text[:1_000_000].split("\n")[:HEADER_WITHIN_ROWS]

    def below(number: int, header: list[str], delimiter: str) -> Cells:
        first = next((line for line in top[number:] if line.strip()[:1] not in "#%"), "")
        is_comment = top[number - 1].lstrip().startswith(("#", "%"))
        if (
            is_comment
            and len(cells := first.split()) > 1
            and not set(first) & set(",;|" + delimiter.strip(" "))
        ):
            # Ray tracers part their titles otherwise than their numbers.
            header, delimiter = _over_spaces(top[number - 1], header, delimiter, cells), " "
        body = text[sum(len(line) + 1 for line in top[:number]) :].rstrip("\n")
        if body.count("\n") >= MAX_ROWS:
            raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
        if delimiter == " ":
            body = re.sub(r"^ +| +$|^ *[#%] .*", "", body.replace("\t", " "), flags=re.MULTILINE)
        return Cells(header, _parse(body, delimiter, number, path), delimiter)

    # A longer line is a row of a matrix, and more than the csv module takes as one cell.
    lines = [(number, line) for number, line in enumerate(top, start=1) if len(line) < 100_000]
    for is_header in tests:
        for number, line in lines:
            # Spreadsheets write a header of one column without any delimiter.
            for delimiter in sorted(DELIMITERS, key=lambda mark: -_unquoted(line).count(mark)):
                header = list(next(_parse(line, delimiter, 0, path, strict=False), (0, []))[1])
                parts_best = delimiter in _unquoted(line) or not set(_unquoted(line)) & set(
                    DELIMITERS
                )
                if is_header(header) and (parts_best or is_header is tests[0]):
                    return below(number, header, delimiter if len(header) > 1 else ";")
    # Prose above a table has spaces too, so the last such line is the header.
    for number, line in reversed(lines):
        if tests[-1](header := _spaced_titles(line)):
            return below(number, header, " ")
    return next((line for line in top if line.strip()), "")


def in_memory(table: Any, path: Path) -> Cells:
    """A DataFrame, with its index if that has a name, or a dictionary of columns."""
    if hasattr(table, "reset_index"):
        table = table.reset_index(drop=not any(table.index.names)).convert_dtypes().astype(object)
        table = table.where(table.notna(), None)
    header, columns = [], []
    for title, cells in table.items():
        if not checks.is_list(cells):
            raise InputError(f"{path}: {title!r} must be a list with an entry for each row.")
        plain = (cell.item() if isinstance(cell, np.generic) else cell for cell in cells)
        header.append(str(title))
        columns.append(["" if cell is None or cell != cell else cell for cell in plain])
    if len(lengths := set(map(len, columns))) > 1:
        raise InputError(f"{path} has columns of {min(lengths)} to {max(lengths)} rows. Fill them.")
    return Cells(header, enumerate(zip(*columns, strict=True), start=1), "")


def _spaced_titles(line: str) -> list[str]:
    """The titles of a line that spaces part. One may be in quotes or angle brackets."""
    titles = re.findall(r'"[^"]*"|<[^>]*>|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?', line.lstrip("#% \t"))
    return [each.strip('"<>') for each in titles]


def _over_spaces(line: str, header: list[str], delimiter: str, first: list[str]) -> list[str]:
    """A comment's titles, fitted to the cells of the first row where that leaves no choice."""
    if delimiter not in line:
        header = _spaced_titles(line)
    titles = [each.strip().lstrip("#% ").strip("<>") for each in header]
    # A word without a unit, just one space before a title with one, as in "Path Gain (dB)".
    joints = [
        at
        for at, (word, rest) in enumerate(pairwise(titles))
        if word.isalpha() and rest.endswith((")", "]")) and f"{word} {rest}" in line
    ]
    if len(titles) - len(joints) in (len(first), len(first) - 1) and len(titles) > len(first):
        for at in reversed(joints):
            titles[at : at + 2] = [" ".join(titles[at : at + 2])]
    has_untitled_index = len(titles) == len(first) - 1 and first[0] in ("0", "1")
    return ["", *titles] if has_untitled_index else titles


def _unquoted(line: str) -> str:
    return re.sub(r'"[^"]*"|\([^)]*\)', "", line)


def _parse(text: str, delimiter: str, above: int, path: Path, strict: bool = True) -> Iterator[Row]:
    if '"' in text:
        text = re.sub(f'" +(?=[{delimiter}]|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    try:
        for cells in reader:
            yield above + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, row {above + reader.line_num}: {error}. Check its quotes."
        ) from None
