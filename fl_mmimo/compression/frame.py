"""The frame around each compressed array: a header that describes the array, and a checksum."""

import zlib
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.compression.wire import PayloadError, Reader, varint

Array = NDArray[Any]
Label = tuple[int, int, int]  # whether it is an answer, the array's place, and the count of arrays

MAGIC = b"\x93FM2"  # the last byte is the format's version
_CODES = ("f4", "f8", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "b1")
DTYPES = [np.dtype(f"<{code}") for code in _CODES]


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


def sealed(mode: Mode, label: Label, array: Array, body: bytes) -> bytes:
    """The payload of an array whose code is `body`."""
    numbers = (mode, *label, DTYPES.index(array.dtype), array.ndim, *array.shape)
    content = MAGIC + b"".join(map(varint, numbers)) + body
    return content + zlib.crc32(content).to_bytes(4, "little")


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
