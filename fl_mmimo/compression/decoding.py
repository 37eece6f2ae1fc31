"""From payloads back to arrays, trusting nothing that they state."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression import entropy, frame, relative, rounding, tolerance
from fl_mmimo.compression.codec import MOST_RETURNED, takes_work
from fl_mmimo.compression.frame import Array, Header, Mode
from fl_mmimo.compression.rounding import Grid
from fl_mmimo.compression.wire import PayloadError

_LARGEST_BFLOAT16 = 2.0**127 * (2 - 2**-7)
Sent = Sequence[Array] | None  # the arrays that an update answers; None for a model


class Decoded(NamedTuple):
    """One array, and how it travelled."""

    array: Array
    mode: Mode
    step: float = 0.0  # if it was rounded to one
    source: int | None = None  # the place of the array that it answers

    @property
    def rounded_values(self) -> int:
        """The values that took work to code."""
        return self.array.size * takes_work(self.mode)


def decode(payloads: Sequence[bytes], sent: Sent = None) -> list[Decoded]:
    """The arrays of a model, or else of the answer to `sent`.

    A difference is added to the array as it was before rounding, so that a download's error never
    enters the model. An answer takes no more memory than its bytes and `sent` account for.
    """
    headers = [frame.opened(each) for each in payloads]
    if any(h.label != (sent is not None, at, len(headers)) for at, h in enumerate(headers)):
        raise PayloadError("its arrays are incomplete, out of order, or meant for the other link")
    claimed = sum(math.prod(each.shape) for each in headers if each.mode is not Mode.EXACT)
    if sent is not None and claimed > MOST_RETURNED * sum(each.size for each in sent):
        raise PayloadError("it claims far more values than were sent")
    decoded: list[Decoded] = []
    for header in headers:
        if math.prod(filter(None, header.shape)) > 2**40:
            raise PayloadError("its shape is impossible")
        found = _flat(header, sent, decoded)
        header.reader.finish()
        decoded.append(found._replace(array=found.array.reshape(header.shape)))
    return decoded


def _flat(header: Header, sent: Sent, earlier: Sequence[Decoded]) -> Decoded:
    (mode, _, dtype, shape, reader), count = header, math.prod(header.shape)
    if mode is Mode.EXACT:
        return Decoded(frame.read_exact(reader, count, dtype), mode)
    if mode is Mode.COPY:
        twin = earlier[_place(header, [each.array for each in earlier])]
        return twin._replace(array=frame.cast(twin.array.copy(), dtype), mode=mode)
    if mode is Mode.UNCHANGED:
        at = _place(header, sent := sent or ())
        return Decoded(frame.cast(sent[at].copy(), dtype), mode, source=at)
    if dtype.kind != "f" or (sent is not None and all(each.shape != shape for each in sent)):
        raise PayloadError("its type is invalid, or it answers an array that wasn't sent")
    if mode is Mode.RELATIVE:
        return Decoded(frame.cast(relative.read(reader, count, dtype), dtype), mode)
    if mode is Mode.PALETTE:
        size = reader.number(below=tolerance.MOST_LEVELS + 1)
        levels = frame.read_exact(reader, size, dtype)
        numbers = entropy.read(reader, count)
        if not size or not ((numbers >= 0) & (numbers < size)).all():
            raise PayloadError("it names a value that it doesn't list")
        return Decoded(levels[numbers], mode)
    return _from_grid(header, sent)


def _place(header: Header, arrays: Sequence[Array]) -> int:
    """The place of the array that a payload refers to, which must have its shape."""
    if (at := header.reader.number()) >= len(arrays) or arrays[at].shape != header.shape:
        raise PayloadError("it answers an array that wasn't sent")
    return at


def _from_grid(header: Header, sent: Sent) -> Decoded:
    (mode, _, dtype, _, reader), count = header, math.prod(header.shape)
    stands_alone = sent is None and mode is Mode.ROUNDED
    at = reader.number() if stands_alone else _place(header, sent or ())
    kept = entropy.read(reader, count) == 0 if mode is Mode.PRUNED else slice(None)
    grid = Grid(*struct.unpack("<di", reader.take(12)))
    top = _LARGEST_BFLOAT16 if frame.is_bfloat16(dtype) else float(np.finfo(dtype).max)
    if not 0 < grid.step < math.inf:
        raise PayloadError("its step is invalid")
    numbers = entropy.read(reader, count if isinstance(kept, slice) else int(kept.sum()))
    with np.errstate(over="ignore"):  # a step past the type's largest value is cut off
        values = rounding.restored(numbers, grid, dtype)
        if sent and mode is not Mode.ROUNDED:
            values += sent[at].ravel()[kept]
        if frame.value_bytes(dtype) == 2 or grid.step > top / entropy.LARGEST:
            values = np.clip(values, -top, top)
        array = frame.cast(values, dtype)
    if mode is Mode.PRUNED:
        array, others = np.zeros(count, dtype), array
        array[kept] = others
    if reader.has_more:
        outliers = reader.number(below=count // tolerance.RARE + 1)
        places = entropy.read(reader, outliers).cumsum(dtype=np.int64)
        if not outliers or places.min() < 0 or places.max() >= count:
            raise PayloadError("it goes on after its end, or its outliers lie outside it")
        array[places] = frame.read_exact(reader, outliers, dtype)
    is_rounded = mode is not Mode.ROUNDED or numbers.any()  # a constant is exact
    return Decoded(array, mode, grid.step * bool(is_rounded), None if stands_alone else at)
