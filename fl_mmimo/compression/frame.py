"""The frame around each compressed array: a header that describes the array, and a checksum."""

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng as zlib

from fl_mmimo.compression.wire import PayloadError, Reader, varint

Array = NDArray[Any]
Label = tuple[int, int, int]  # whether it is an answer, the array's place, and the count of arrays

MAGIC = b"\x93FM3"  # the last byte is the format's version
_CODES = ("f4", "f8", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "b1")
# numpy lacks bfloat16. The coder holds it as float32 with a low half of zeros, which isn't sent.
BFLOAT16 = np.dtype("<f4", metadata={"bfloat16": True})
DTYPES = [*(np.dtype(f"<{code}") for code in _CODES), BFLOAT16]


class Mode(IntEnum):
    """How an array travels."""

    EXACT = 0  # its bytes
    ROUNDED = 1  # to multiples of one step
    DIFFERENCE = 2  # from the array that it answers, rounded like that
    PRUNED = 3  # where its zeros are, and that difference elsewhere
    RELATIVE = 4  # each value rounded to a share of itself
    PALETTE = 5  # its few values, and which stands where
    UNCHANGED = 6  # it is the array that it answers
    COPY = 7  # it is an earlier array of the same message, as tied weights are


class Header(NamedTuple):
    """A payload's description, with a reader at the start of its body."""

    mode: Mode
    label: Label
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    reader: Reader


def is_bfloat16(dtype: np.dtype[Any]) -> bool:
    """Whether this is `BFLOAT16`, which compares as equal to float32."""
    return dtype.metadata is not None and "bfloat16" in dtype.metadata


def from_bfloat16(bits: Array) -> Array:
    """The values of bfloat16's bit patterns."""
    return np.asarray(bits.view(np.uint16).astype(np.uint32) << 16).view(BFLOAT16)


def to_bfloat16(values: Array) -> Array:
    """The bit patterns of the nearest bfloat16 values, with ties to even."""
    bits = np.asarray(values, np.float32).view(np.uint32)
    return np.asarray((bits + (0x7FFF + (bits >> 16 & 1))) >> 16).astype(np.uint16)


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """These values in a type of `DTYPES`."""
    if is_bfloat16(dtype):
        return from_bfloat16(to_bfloat16(values))
    return values.astype(dtype, copy=False)


def value_bytes(dtype: np.dtype[Any]) -> int:
    """The size of one exact value on the air."""
    return 2 if is_bfloat16(dtype) else dtype.itemsize


def write_exact(values: Array, dtype: np.dtype[Any]) -> bytes:
    """The bytes of values that are of this type."""
    return (to_bfloat16(values) if is_bfloat16(dtype) else values).tobytes()


def read_exact(reader: Reader, count: int, dtype: np.dtype[Any]) -> Array:
    """The values that `write_exact` has written."""
    data = reader.take(count * value_bytes(dtype))
    if is_bfloat16(dtype):
        return from_bfloat16(np.frombuffer(data, np.uint16))
    return np.frombuffer(data, dtype)


def sealed(mode: Mode, label: Label, array: Array, body: Sequence[bytes]) -> bytes:
    """The payload of an array whose code is the parts of `body`."""
    kind = len(_CODES) if is_bfloat16(array.dtype) else DTYPES.index(array.dtype)
    numbers = (mode, *label, kind, array.ndim, *array.shape)
    parts = [MAGIC, *map(varint, numbers), *body]
    checksum = reduce(lambda so_far, part: zlib.crc32(part, so_far), parts, 0)
    return b"".join([*parts, checksum.to_bytes(4, "little")])


def opened(payload: bytes) -> Header:
    """A payload's header, unless the payload is damaged."""
    content = memoryview(payload)[:-4]
    if zlib.crc32(content).to_bytes(4, "little") != payload[-4:]:
        raise PayloadError("its checksum is wrong")
    reader = Reader(content)
    if reader.take(len(MAGIC)) != MAGIC:
        raise PayloadError("it isn't in a format that this fl-mmimo knows")
    mode = Mode(reader.number(below=len(Mode)))
    label = reader.number(), reader.number(), reader.number()
    dtype = DTYPES[reader.number(below=len(DTYPES))]
    shape = tuple(reader.number(below=2**40) for _ in range(reader.number(below=33)))
    return Header(mode, label, dtype, shape, reader)
