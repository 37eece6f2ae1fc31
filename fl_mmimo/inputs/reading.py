"""The one reader of users' tables, from a file of any kind or from memory; and `read_clients`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting
from fl_mmimo.inputs import (
    client_table,
    matrix,
    table_cells,
    table_rows,
    table_values,
    text_file,
    workbook,
)
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.columns import TWIN, Header, Layout
from fl_mmimo.inputs.table_cells import Cells
from fl_mmimo.inputs.table_values import Rows
from fl_mmimo.inputs.units import key
from fl_mmimo.physics.problem import Floats

TableSource = str | PathLike[str] | Mapping[Any, Any] | Any  # the last stands for a DataFrame


def read_clients(
    path: TableSource,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    *,
    sheet: str | None = None,
    matrix_rows: str | None = None,
    matrix_scale: str | None = None,
    sample_rows: int | None = None,
    seed: int = 0,
) -> ClientTable:
    """Read your clients' channels and devices from a table, or their gains from a bare matrix.

    A table has a row for each client, or for each client and round. It needs a column of gains,
    path losses, RSRPs, distances or places. Units in its titles are understood.

    Example:
        >>> _ = Path("pool.csv").write_text("client,gain_db\\nkitchen,-101\\ncellar,-119")
        >>> read_clients("pool.csv").names
        ('kitchen', 'cellar')
        >>> read_clients({"distance_m": [40, 95]}).names
        ('0', '1')

    Args:
        path: A text table with any separator, an .xlsx workbook, or a .mat, .npy or .npz file; or
            a pandas DataFrame, or a dictionary with a list for each column.
        columns: Maps our names to the file's titles, as in {"rsrp_dbm": "Level"}.
        encoding: The text's encoding, if it is neither Unicode nor cp1252.
        sheet: The sheet of a workbook, or the array of a .mat or .npz file.
        matrix_rows: What the rows of a matrix are: "rounds" or "clients". For a cell-free array
            they are "access_points", or "clients_by_access_point" if those are the columns.
        matrix_scale: What a matrix holds: "gain_db", "path_loss_db", "gain_linear", "rsrp_dbm", or
            "gain_over_noise_db", which is over the scenario's noise in mW.
        sample_rows: Draw so many of the clients.
        seed: Decides that draw.

    Returns:
        The table, for the argument `clients` of `Run` or of a Flower wrapper.

    Raises:
        InputError: If the file can't be read, or could be read in two ways.
    """
    with collecting([]) as notes:
        found = read_rows(path, Layout(), columns, encoding, sheet)
        if isinstance(found, Rows):
            if matrix_rows or matrix_scale:
                raise InputError(
                    f"{found.path} has titles, so it is no bare matrix. Leave out those options."
                )
            values = table_values.values_of(found)
            rounds = values["round"].astype(np.int64) if "round" in values else None
            table = table_values.table_of(
                found, values, *table_values.identified(found, rounds), rounds
            )
        elif columns:
            raise InputError(
                f"{path} has no titles to map. Use --matrix-scale in place of --column."
            )
        else:
            table = _from_matrix(Path(cast(str, path)), found, matrix_rows, matrix_scale)
        if sample_rows is not None:
            table = client_table.sampled(table, sample_rows, seed)
    return replace(table, notes=tuple(notes))


def is_source(given: object) -> bool:
    """Whether `read_clients` takes this: a path, a dictionary of columns or a DataFrame."""
    return isinstance(given, str | PathLike | Mapping) or hasattr(given, "reset_index")


def read_rows(
    source: TableSource,
    layout: Layout,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Rows | Floats:
    """The cells of the columns that a table of this layout has, or else a file's bare matrix."""
    header = Header(columns or {}, layout)
    if not is_source(source):
        raise InputError(
            f"A table is a file's path, a DataFrame or a dictionary of columns, not {source!r:.40}."
        )
    if isinstance(source, str | PathLike):
        found = _opened(path := Path(source), header, encoding, sheet)
    else:
        found = table_cells.in_memory(source, path := Path(type(source).__name__))
        if not header.tests()[-1](found.header):
            raise header.missing(path, ", ".join(found.header))
    if not isinstance(found, Cells):
        if layout.needed:
            raise header.missing(path, "numbers without titles")
        return found
    chosen = header.columns(path, found.header)
    numbers, cells = table_rows.collect(path, found, chosen)
    for twin in [name for name in chosen if name.startswith(TWIN)]:
        second, again = chosen.pop(twin), cells.pop(twin)
        first = next(name for name, each in chosen.items() if key(each.title) == key(second.title))
        if cells[first] != again:
            raise InputError(
                f"{path} has the title {second.title!r} twice, over other values. Choose one by "
                f"its position: --column '{first}=#{chosen[first].place + 1}' or "
                f"'{first}=#{second.place + 1}'."
            )
    return Rows(path, found.delimiter, chosen, numbers, cells, layout.titles)


def _opened(path: Path, header: Header, encoding: str | None, sheet: str | None) -> Cells | Floats:
    """A file's table from its header on, or its bare matrix."""
    data = text_file.read_bytes(path, table_cells.MAX_BYTES)
    tests = header.tests()
    if (array := matrix.from_binary(data, path, sheet)) is not None:
        return array
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    for mark, kind in ((b"PAR1", "a Parquet"), (b"ARROW1", "an Arrow or Feather")):
        if data.startswith(mark) and data.endswith(mark):
            raise InputError(f"{path} is {kind} file. Save it as CSV, as pandas's to_csv does.")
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
