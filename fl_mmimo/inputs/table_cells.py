"""The rows of a text table, from its header on."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fl_mmimo.model.errors import InputError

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
        titles = re.findall(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?', line.lstrip("#% \t"))
        if tests[-1](header := [each.strip('"') for each in titles]):
            return below(number, header, " ")
    return next((line for line in top if line.strip()), "")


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
