"""A model or an update as one payload for each array. docs/compression.md gives the format."""

import math
import struct
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.compression import entropy, rounding
from fl_mmimo.compression.rounding import Grid, Values
from fl_mmimo.compression.wire import PayloadError, Reader, varint

Array = NDArray[Any]

MAGIC = b"\x93FM1"  # the last byte is the format's version
LARGEST_VARIANCE = 4096  # values of a vector that may be a norm layer's
MOST_RETURNED = 4  # an update holds at most so many times the rounded values that were sent
_FEWEST_ROUNDED = 16  # fewer aren't worth a step and a table
_EXACT, _ROUNDED, _DIFFERENCE = range(3)
_CODES = ("f4", "f8", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "b1")
_DTYPES = [np.dtype(f"<{code}") for code in _CODES]


class Coded(NamedTuple):
    """One array's payload."""

    payload: bytes
    rounded_values: int  # none if it passes exactly


class _Header(NamedTuple):
    mode: int
    label: tuple[int, int, int]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    reader: Reader


def takes(array: Array) -> bool:
    """Whether it is an ordinary array of floats, whole numbers or truth values."""
    return array.dtype in _DTYPES


def encode(
    arrays: Sequence[Array],
    bits_per_value: float,
    rng: np.random.Generator,
    received: Sequence[Array] | None = None,
    likeliest: Sequence[int | None] = (),
) -> list[Coded]:
    """A model, or else the answer to `received`, where `likeliest` says which each came from.

    An array of an answer is coded as its difference from that one, unless it is smaller by itself.
    """
    matrix_size = max((each.size for each in arrays if each.ndim > 1), default=0)
    room = math.inf if received is None else MOST_RETURNED * sum(each.size for each in received)
    jobs: dict[int, tuple[int, int, Values, rounding.Spread]] = {}
    for at, array in enumerate(arrays):
        source = likeliest[at] if received is not None else 0
        if source is None or array.size > room or _passes_exactly(array, matrix_size):
            continue
        mode, values = _smaller(array, None if received is None else received[source])
        if spread := rounding.spread_of(values):
            jobs[at], room = (mode, source, values, spread), room - array.size
    spreads = [spread for *_, spread in jobs.values()]
    grids = iter(rounding.grids_for(spreads, bits_per_value) if jobs else ())
    coded = []
    for at, array in enumerate(arrays):
        label = _label(received is not None, at, len(arrays))
        if at in jobs:
            (mode, source, values, _), grid = jobs.pop(at), next(grids)
            body = varint(source) + struct.pack("<di", *grid)
            body += entropy.write(rounding.rounded(values, grid, rng))
            coded.append(Coded(_sealed(mode, label, array, body), array.size))
        else:
            coded.append(Coded(_sealed(_EXACT, label, array, array.tobytes()), 0))
    return coded


def decode(
    payloads: Sequence[bytes], sent: Sequence[Array] | None = None
) -> list[tuple[Array, int]]:
    """Each array with its rounded values: of a model, or else of the answer to `sent`.

    A difference is added to the array as it was before rounding, so that a download's error never
    enters the model. An answer takes no more memory than its bytes and `sent` account for.
    """
    headers = [_opened(each) for each in payloads]
    if any(h.label != _label(sent is not None, at, len(headers)) for at, h in enumerate(headers)):
        raise PayloadError("its arrays are incomplete, out of order, or meant for the other link")
    claimed = sum(math.prod(each.shape) for each in headers if each.mode != _EXACT)
    if sent is not None and claimed > MOST_RETURNED * sum(each.size for each in sent):
        raise PayloadError("it claims far more values than were sent")
    arrays = [_array(header, sent) for header in headers]
    return [(a, a.size * (h.mode != _EXACT)) for a, h in zip(arrays, headers, strict=True)]


def _passes_exactly(array: Array, matrix_size: int) -> bool:
    """Rounding could turn a norm layer's variance negative, and the model's output into NaN."""
    if array.dtype.kind != "f" or array.size < _FEWEST_ROUNDED:
        return True
    beside_matrix = array.ndim == 1 and array.size <= min(matrix_size, LARGEST_VARIANCE)
    return bool(beside_matrix and array.min() >= 0 and array.any())


def _smaller(array: Array, source: Array | None) -> tuple[int, Values]:
    """Some clients return gradients, to which the weights are no guide."""
    values = array.ravel().astype(np.promote_types(array.dtype, np.float32), copy=False)
    if source is None or source.dtype.kind != "f":
        return _ROUNDED, values
    with np.errstate(all="ignore"):  # whatever isn't finite loses the comparison
        difference = values - source.ravel()
        if rounding.energy(difference) < rounding.energy(values) or not difference.any():
            return _DIFFERENCE, difference
    return _ROUNDED, values


def _label(is_answer: bool, place: int, count: int) -> tuple[int, int, int]:
    return int(is_answer), place, count


def _sealed(mode: int, label: tuple[int, int, int], array: Array, body: bytes) -> bytes:
    numbers = (mode, *label, _DTYPES.index(array.dtype), array.ndim, *array.shape)
    content = MAGIC + b"".join(map(varint, numbers)) + body
    return content + zlib.crc32(content).to_bytes(4, "little")


def _opened(payload: bytes) -> _Header:
    content = memoryview(payload)[:-4]
    if zlib.crc32(content).to_bytes(4, "little") != payload[-4:]:
        raise PayloadError("its checksum is wrong")
    reader = Reader(content)
    if reader.take(len(MAGIC)) != MAGIC:
        raise PayloadError("it isn't in a format that this fl-mmimo knows")
    mode, label = reader.number(below=3), (reader.number(), reader.number(), reader.number())
    dtype = _DTYPES[reader.number(below=len(_DTYPES))]
    shape = tuple(reader.number(below=2**40) for _ in range(reader.number(below=33)))
    return _Header(mode, label, dtype, shape, reader)


def _array(header: _Header, sent: Sequence[Array] | None) -> Array:
    mode, _, dtype, shape, reader = header
    if math.prod(filter(None, shape)) > 2**40:
        raise PayloadError("its shape is impossible")
    if mode == _EXACT:
        array = np.frombuffer(reader.take(math.prod(shape) * dtype.itemsize), dtype)
    else:
        array = _values(header, sent)
    reader.finish()
    return array.reshape(shape)


def _values(header: _Header, sent: Sequence[Array] | None) -> Array:
    mode, _, dtype, shape, reader = header
    at, grid = reader.number(), Grid(*struct.unpack("<di", reader.take(12)))
    if dtype.kind != "f" or not 0 < grid.step < math.inf:
        raise PayloadError("its type or its step is invalid")
    if (mode == _DIFFERENCE) if sent is None else (at >= len(sent) or sent[at].shape != shape):
        raise PayloadError("it answers an array that wasn't sent")
    numbers, top = entropy.read(reader, math.prod(shape)), float(np.finfo(dtype).max)
    with np.errstate(over="ignore"):  # a step past the type's largest value is cut off
        values = rounding.restored(numbers, grid, dtype)
        if sent is not None and mode == _DIFFERENCE:
            values += sent[at].ravel()
        if dtype.itemsize == 2 or grid.step > top / entropy.LARGEST:
            values = np.clip(values, -top, top)
        return values.astype(dtype, copy=False)
