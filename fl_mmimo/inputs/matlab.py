"""The numeric arrays of a MATLAB workspace, with those inside its structs."""

import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

LARGEST_STRUCT_BYTES = 100_000_000  # a struct must be loaded whole to see its fields
_HEADER_BYTES, _COMPRESSED = 128, 15
_NUMERIC_CLASSES = re.compile(r"double|single|u?int\d+")


class Variable(NamedTuple):
    """An array that hasn't been loaded yet. A struct too large to look into has no shape."""

    shape: tuple[int, ...] | None
    load: Callable[[], Any]


def variables(data: bytes) -> dict[str, Variable]:
    """The workspace's arrays by name, and a struct's as "name.field"."""
    from scipy.io import whosmat  # slow to load

    found = {}
    for part, size_bytes in _each_variable(data):
        listed = []
        with suppress(TypeError):  # scipy can't list MATLAB's objects, such as strings and tables
            listed = whosmat(io.BytesIO(part))
        for name, shape, kind in listed:
            load = partial(_loaded, part, name)
            if _NUMERIC_CLASSES.fullmatch(kind) and not name.startswith("__"):
                found[name] = Variable(shape, load)
            elif kind == "struct" and size_bytes > LARGEST_STRUCT_BYTES:
                found[name] = Variable(None, load)
            elif kind == "struct":
                found |= _fields(name, load())
    return found


def _each_variable(data: bytes) -> Iterator[tuple[bytes, int]]:
    """Each variable as a file of its own, with its unpacked size."""
    if not data.startswith(b"MATLAB 5"):
        yield data, len(data)
        return
    order: Any = "little" if data[126:128] == b"IM" else "big"
    at = _HEADER_BYTES
    while at + 8 <= len(data):
        kind, size = (int.from_bytes(data[k : k + 4], order) for k in (at, at + 4))
        element, at = data[at : at + 8 + size], at + 8 + size
        if kind == _COMPRESSED:
            size = int.from_bytes(zlib.decompressobj().decompress(element[8:], 8)[4:], order)
        yield data[:_HEADER_BYTES] + element, size


def _loaded(part: bytes, name: str) -> Any:
    from scipy.io import loadmat

    return loadmat(io.BytesIO(part), variable_names=[name])[name]


def _fields(name: str, value: Any) -> dict[str, Variable]:
    if not isinstance(value, np.ndarray):
        return {}
    if not value.dtype.names:
        return {name: Variable(value.shape, lambda: value)} if value.dtype.kind in "fiuc" else {}
    found: dict[str, Variable] = {}
    for field in value.dtype.names:
        entries = list(value[field].flat)  # an array of structs has, say, one for each client
        numbers = all(np.size(each) == 1 and not each.dtype.hasobject for each in entries)
        if len(entries) == 1 or (entries and numbers):
            found |= _fields(
                f"{name}.{field}", entries[0] if len(entries) == 1 else np.hstack(entries)
            )
    return found
