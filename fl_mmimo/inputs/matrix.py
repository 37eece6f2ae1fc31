"""A matrix of gains without titles, as MATLAB or numpy saves it. Nothing is ever unpickled."""

import io
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import plausibility, table_cells, table_numbers
from fl_mmimo.inputs.plausibility import ChannelValues
from fl_mmimo.physics.problem import Floats, effective_gain_db

BY_ACCESS_POINT = ("access_points", "clients_by_access_point")
ORIENTATIONS = ("rounds", "clients", *BY_ACCESS_POINT)
SCALES = ("gain_db", "path_loss_db", "gain_linear", "rsrp_dbm", "gain_over_noise_db")
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_NUMBERS = re.compile(rf"[\s,;]*{_NUMBER}(?:[\s,;]+{_NUMBER})*[\s,;]*", re.I | re.A)
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?])|sep=.$)")  # but not a spreadsheet's #DIV/0!
_GAP = re.compile(r"(^|[,;]) *[,;]|\t\t")
_LARGEST_ARRAY_BYTES = 16 * table_cells.MAX_ROWS + 100_000


def from_binary(data: bytes, path: Path, variable: str | None) -> Floats | None:
    """The array of a .npy, .npz or .mat file, or None for another kind of file."""
    if data.startswith(npy.MAGIC_PREFIX):
        with _reading(path):
            return _from_npy(io.BytesIO(data), path)
    if data.startswith(b"PK\x03\x04") and path.suffix.lower() == ".npz":
        with _reading(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
            part = parts[_chosen(path, parts, variable)]
            if part.file_size > _LARGEST_ARRAY_BYTES:
                raise InputError(
                    f"{path} unpacks to {part.file_size / 1e6:,.0f} MB, more than the limit of "
                    f"{table_cells.MAX_ROWS:,} entries can take. Cut it."
                )
            return _from_npy(archive.open(part), path)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path} is an HDF5 file. In MATLAB, save it again with save(..., '-v7').")
    if data.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in data[:20]):
        with _reading(path):
            return _from_mat(data, path, variable)
    if data[:1] == b"\x80" and data[1:2] in b"\x02\x03\x04\x05":
        raise InputError(
            f"{path} is a pickle, which could run code. Save the array with numpy.save."
        )
    return None


def from_text(text: str, path: Path) -> Floats | None:
    """The numbers of a text that holds nothing else but comments, or else None."""
    lines = table_numbers.clean(text).replace('"', "").split("\n")
    lines = [line for line in lines if line.strip(",; \t") and not _COMMENT.match(line)]
    lines = _without_pandas_labels(lines, path)
    if not lines or not _NUMBERS.fullmatch(lines[0][:200].rstrip("eE+-.")):
        return None
    for row, line in enumerate(lines, start=1):  # closing a gap would renumber the clients
        if _GAP.search(line.rstrip(",; \t")):
            raise InputError(f"{path} has an empty entry in row {row}. Write NaN for no signal.")
    if text.count("# name:") > 1:
        raise InputError(f"{path} holds several of Octave's variables. Save it with save -v7.")
    # Beside another separator, a comma between digits is a decimal mark.
    decimal_commas = "." not in lines[0] and bool(re.search(r"\d[;\s]+[-+]?\d", lines[0]))
    rows = [line.replace(",", "." if decimal_commas else " ").replace(";", " ") for line in lines]
    _check_shape(path, (len(rows), len(rows[0].split())))
    try:
        return np.loadtxt(rows, ndmin=2, comments=None)
    except ValueError as error:
        raise InputError(
            f"{path} begins as a matrix of numbers, but {str(error).split(';')[0]}. Fill every "
            "entry, with NaN for no signal, or give the columns titles."
        ) from None


def _without_pandas_labels(lines: list[str], path: Path) -> list[str]:
    """pandas numbers the columns of a bare array from 0, and by default its rows too."""
    labels = re.split(r"[,;\t]", lines[0].strip("\r ")) if len(lines) > 1 else [""]
    has_index = labels[0] == "" and len(labels) > 1
    if labels[has_index:] != list(map(str, range(len(labels) - has_index))):
        return lines
    warn(
        "assumed",
        f"{path}: its first row is taken for pandas's column numbers. If it is a client without a "
        "signal, write NaN.",
    )
    return [re.split(r"[,;\t]", line, maxsplit=1)[-1] if has_index else line for line in lines[1:]]


def as_channel(
    matrix: Floats, path: Path, rows: str | None, scale: str | None
) -> tuple[ChannelValues, tuple[int, int]]:
    """The entries, round after round, and the numbers of rounds and of clients."""
    for name, value, known in (
        ("matrix_rows", rows, ORIENTATIONS),
        ("matrix_scale", scale, SCALES),
    ):
        if value not in (None, *known):
            raise unknown_name(name, value, known)
    if rows is None and min(matrix.shape) > 1:
        raise InputError(
            f"{path} has {matrix.shape[0]} rows of {matrix.shape[1]} numbers, and no titles. Say "
            "what each row is: --matrix-rows rounds or clients, or read_clients(..., matrix_rows=)."
            f" For a cell-free array it is {' or '.join(BY_ACCESS_POINT)}."
        )
    by_client = rows in ("clients", BY_ACCESS_POINT[1]) or (rows is None and matrix.shape[1] == 1)
    scale = scale or _evident_scale(matrix, path)
    rounds, clients = (oriented := matrix.T if by_client else matrix).shape

    def blame(index: int, problem: str) -> InputError:
        row, column = divmod(index, clients)[:: -1 if by_client else 1]
        problem = re.sub(r"name the column (\w+)", r"give --matrix-scale \1", problem)
        return InputError(f"{path}, row {row + 1}, column {column + 1}: {problem}.")

    found = _checked(scale, oriented.ravel(), str(path), blame)
    if rows in BY_ACCESS_POINT:
        warn("assumed", f"{path}: read as the {scale} of {clients} clients at {rounds} points.")
        gain_db = np.nan_to_num(found.values, nan=-250).reshape(rounds, clients)
        is_heard = (gain_db > -250).any(axis=0)
        by_point = np.where(is_heard, gain_db, np.nan)
        return found._replace(values=effective_gain_db(by_point), by_access_point=by_point.T), (
            1,
            clients,
        )
    in_rounds = f" in {rounds} rounds" if rounds > 1 else ""
    warn("assumed", f"{path}: read as the {scale} of {clients} clients{in_rounds}.")
    return found, (rounds, clients)


def _checked(scale: str, values: Floats, where: str, blame: table_numbers.Blame) -> ChannelValues:
    if scale != "gain_over_noise_db":
        return plausibility.checked(scale, values, where, blame)
    return ChannelValues(scale, np.where(np.isfinite(values), values, np.nan), where)


def _evident_scale(matrix: Floats, path: Path) -> str:
    values = matrix[np.isfinite(matrix) & ~plausibility.no_signal("gain_db", matrix)]
    if (values < -1).all():
        return "gain_db"
    if ((values >= 0) & (values < 1)).all():
        return "gain_linear"
    raise InputError(
        f"{path} holds values from {values.min():g} to {values.max():g}, which are plainly neither "
        f"gains in dB nor linear ones. Say what they are: --matrix-scale, or matrix_scale= in "
        f"Python, with one of {', '.join(SCALES)}. If the columns differ in kind, give them titles."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # their readers raise all kinds
        raise InputError(f"{path} is damaged ({error}). Save it again.") from None


def _from_npy(file: IO[bytes], path: Path) -> Floats:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    _check_shape(path, shape)
    _check_kind(path, dtype)
    file.seek(0)
    return _as_matrix(npy.read_array(file, allow_pickle=False))


def _from_mat(data: bytes, path: Path, variable: str | None) -> Floats:
    from scipy.io import loadmat  # slow to load

    found = dict(_arrays_in("", loadmat(io.BytesIO(data), simplify_cells=True)))
    several = {name: each for name, each in found.items() if each.size > 1}
    array = found[_chosen(path, found if variable else several, variable)]
    _check_shape(path, array.shape)
    _check_kind(path, array.dtype)
    return _as_matrix(array)


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """The numeric arrays of a MATLAB workspace by name, and a struct's as "name.field"."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        # An array of structs has, say, one for each client.
        value = {key: [each[key] for each in value] for key in value[0]}
    if isinstance(value, dict):
        for key in (key for key in value if not key.startswith("__")):
            yield from _arrays_in(f"{name}.{key}" if name else key, value[key])
    else:
        is_ragged = isinstance(value, list) and not all(map(np.isscalar, value))
        if not is_ragged and (array := np.asarray(value)).dtype.kind in "fiuc":
            yield name, array


def _chosen(path: Path, names: Mapping[str, Any], variable: str | None) -> str:
    if not names:
        raise InputError(
            f"{path} holds no plain array of numbers; cells or sparse matrices aren't read. "
            "Save the gains as one full matrix."
        )
    if variable is None and len(names) > 1:
        raise InputError(
            f"{path} holds the arrays {', '.join(names)}. Name one: --variable, or sheet=."
        )
    if variable is not None and variable not in names:
        raise InputError(f"{path}: {unknown_name('variable', variable, names)}")
    warn("assumed", f"{path}: reading the variable {(name := variable or next(iter(names)))!r}.")
    return name


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > table_cells.MAX_ROWS:
        raise InputError(
            f"{path} has more than the limit of {table_cells.MAX_ROWS:,} entries. Cut it."
        )
    if sum(length > 1 for length in shape) > 2 or not math.prod(shape):
        raise InputError(
            f"{path} holds an array of shape {shape}. Save one gain a round and client."
        )


def _check_kind(path: Path, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise InputError(f"{path} holds complex channels. Save their mean power, abs(h) squared.")
    if dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {'pickled objects' if dtype.hasobject else dtype}, not plain numbers. "
            "Save the gains as an array of floats."
        )


def _as_matrix(array: Any) -> Floats:
    squeezed = array.squeeze() if array.ndim > 2 else array
    return np.array(squeezed if squeezed.ndim == 2 else squeezed.reshape(1, -1), dtype=float)
