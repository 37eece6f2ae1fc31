"""The rows of an xlsx workbook, with what its filters hide and its formulas lack."""

import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import some, warn
from fl_mmimo.inputs.table_cells import HEADER_WITHIN_ROWS, Cells, Row

MAX_UNPACKED_BYTES = 2_000_000_000
# Real sheets shrink 5 to 20 times. One that shrinks far more is mostly padding.
_SMALL_BYTES, _MOST_SHRINKING = 50_000_000, 50
LAST_ROW = 1_048_576  # of any spreadsheet
UNCALCULATED = "=(not calculated)"

_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row\b(?=[^>]*\shidden="(?:1|true)")[^>]*\sr="(\d+)"')
_LONG_ROW_NUMBER = re.compile(rb'row\b[^>]*\sr="(\d{7,})"')
_FORMULA = re.compile(
    rb'<c\b([^>]*\br="([A-Z]+)(\d+)"[^>]*)><f\b[^>]*?(?:/>|>([^<]*)</f>)(<v>[^<])?'
)
_SUMS_A_COLUMN = re.compile(
    rb"(?:AVERAGE|SUM|MEDIAN|SUBTOTAL)\((?:\d+,)?\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)"
)


def read(
    data: bytes, path: Path, tests: Sequence[Callable[[list[str]], bool]], sheet: str | None
) -> Cells | str:
    """The table under the first test that any sheet's row passes, or else the first row's text."""
    book = _opened(data, path)
    sheets = {each.title: each for each in book.worksheets}
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{path}: {unknown_name('sheet', sheet, sheets)}")
        sheets = {sheet: sheets[sheet]}
    tops = {
        title: [
            (n, list(map(str, row)))
            for n, row in itertools.islice(_rows(each, path), HEADER_WITHIN_ROWS)
        ]
        for title, each in sheets.items()
    }
    for is_header in tests:
        headers = {title: [row for row in top if is_header(row[1])] for title, top in tops.items()}
        if len(found := [title for title in headers if headers[title]]) > 1:
            raise InputError(
                f"{path} has client tables on the sheets {', '.join(found)}. Name one: --sheet, or "
                "sheet= in Python."
            )
        if found:
            return _table(sheets[found[0]], path, *headers[found[0]][0])
    texts = (", ".join(filter(None, row)) for top in tops.values() for _, row in top)
    return next(filter(None, texts), "")


def _opened(data: bytes, path: Path) -> Any:
    import openpyxl  # slow to load

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked <= min(max(_MOST_SHRINKING * len(data), _SMALL_BYTES), MAX_UNPACKED_BYTES):
            if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
                raise ValueError("it is Strict Open XML, and not an ordinary Excel workbook")
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise _damaged(path, error) from None
    raise InputError(
        f"{path} unpacks to {unpacked / 1e6:,.0f} MB. The limit is {_MOST_SHRINKING} times its "
        f"size, and {MAX_UNPACKED_BYTES / 1e9:g} GB. Save just the table, or as CSV."
    )


def _table(sheet: Any, path: Path, header_row: int, header: list[str]) -> Cells:
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # a sheet that is streamed tells none of what follows
        xml = source.read()
    if max(map(int, _LONG_ROW_NUMBER.findall(xml)), default=0) > LAST_ROW:
        raise _damaged(path, ValueError(f"it has rows beyond number {LAST_ROW:,}"))
    hidden = sorted(n for n in map(int, _HIDDEN_ROW.findall(xml)) if n > header_row)
    filtered = set(hidden) if b"autoFilter" in xml or b"tablePart" in xml else set()
    if filtered:
        warn("ignored-rows", f"{path}: leaving out the rows that a filter hides: {some(hidden)}.")
    elif hidden:
        warn(
            "hidden-rows",
            f"{path}: these rows are hidden, but not by a filter, and are read: {some(hidden)}.",
        )
    uncalculated: dict[int, list[int]] = {}
    summing = set()
    for attributes, letters, row, formula, value in _FORMULA.findall(xml):
        if not value and b't="str"' not in attributes:
            uncalculated.setdefault(int(row), []).append(column_index_from_string(letters.decode()))
        if (sums := _SUMS_A_COLUMN.fullmatch(formula)) and sums[1] == letters:
            summing.add(int(row))

    def rows() -> Iterator[Row]:
        for number, cells in _rows(sheet, path):
            for column in uncalculated.get(number, ()):
                cells[column - 1] = UNCALCULATED
            if number > header_row and number not in filtered:
                yield number, cells

    return Cells(header, rows(), "", frozenset(summing))


def _rows(sheet: Any, path: Path) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table
    try:
        for number, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, ["" if cell is None else cell for cell in cells]
    except Exception as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} isn't a readable xlsx workbook ({error}). Save it as an ordinary .xlsx, or as CSV."
    )
