"""The rows of a CSV or xlsx file, from its header on."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fl_mmimo.inputs import text_file
from fl_mmimo.model.errors import InputError

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_ROWS = 5_000_000
HEADER_WITHIN_ROWS = 100
DELIMITERS = ",;\t|"

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells


class Cells(NamedTuple):
    """A table. The delimiter is empty for a workbook."""

    header: list[str]
    rows: Iterator[Row]
    delimiter: str


def read(path: Path, is_header: Callable[[list[str]], bool], encoding: str | None) -> Cells | str:
    """The table below the first row that `is_header`, or else the first row's text."""
    data = text_file.read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, path, is_header)
    text = text_file.decode(data, path, encoding)
    if text.count("\n") > MAX_ROWS + HEADER_WITHIN_ROWS:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
    top = text[:1_000_000].split("\n")[:HEADER_WITHIN_ROWS]
    start = 0
    for number, line in enumerate(top, start=1):
        start += len(line) + 1
        # Spreadsheets write a header of one column without any delimiter.
        for delimiter in sorted(DELIMITERS, key=lambda mark: -_unquoted(line).count(mark)):
            header = next(_parse(line, delimiter, 0, path, strict=False), (0, []))[1]
            if is_header(list(header)):
                delimiter = delimiter if len(header) > 1 else ";"
                return Cells(list(header), _parse(text[start:], delimiter, number, path), delimiter)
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


def _from_workbook(data: bytes, path: Path, is_header: Callable[[list[str]], bool]) -> Cells | str:
    import openpyxl  # slow to load

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        book = None
        if unpacked <= MAX_UNPACKED_BYTES:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise _damaged(path, error) from None
    if book is None:
        raise InputError(f"{path} unpacks to over {MAX_UNPACKED_BYTES / 1e9:g} GB. Split it.")
    found, first_row = {}, ""
    for sheet in book.worksheets:
        rows = _sheet_rows(sheet, path)
        for _, cells in itertools.islice(rows, HEADER_WITHIN_ROWS):
            header = [str(cell) for cell in cells]
            first_row = first_row or ", ".join(filter(None, header))
            if is_header(header):
                found[sheet.title] = Cells(header, rows, "")
                break
    if len(found) > 1:
        raise InputError(f"{path} has client tables on the sheets {', '.join(found)}. Keep one.")
    return next(iter(found.values()), first_row)


def _sheet_rows(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers record a wrong size, which would cut the table
    try:
        for number, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, ["" if cell is None else cell for cell in cells]
    except Exception as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} isn't a readable xlsx workbook ({error}). Save it again, or as CSV.")
