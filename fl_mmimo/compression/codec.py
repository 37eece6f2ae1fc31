"""A model or an update as one payload for each array. docs/compression.md gives the format."""

import math
import struct
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression import entropy, frame, relative, rounding, tolerance
from fl_mmimo.compression.frame import Array, Mode
from fl_mmimo.compression.rounding import Values
from fl_mmimo.compression.tolerance import Places
from fl_mmimo.compression.wire import varint

MOST_RETURNED = 4  # an update holds at most so many times the values that were sent
_FEWEST_ROUNDED = 16  # fewer aren't worth a step and a table


class Source(NamedTuple):
    """The received array that an array of an update was trained from."""

    place: int
    array: Array
    was_rounded: bool  # by uniform quantisation, which leaves any array few distinct values


class _OnGrid(NamedTuple):
    """An array that is to be quantised, once the steps of all the message's arrays are set."""

    mode: Mode
    prefix: bytes
    values: Values
    spread: rounding.Spread
    outliers: bytes = b""  # their places and exact values


def takes(array: Array) -> bool:
    """Whether the coder takes an array: one of ordinary floats, whole numbers or truth values."""
    return array.dtype in frame.DTYPES


class Encoder:
    """Settles how each array of a message travels. Only the rounding is then left to chance.

    The arrays are a model, or an update if their `sources` are given. Those at the places `exact`
    aren't rounded, nor are any beyond `room` values in all.
    """

    def __init__(
        self,
        arrays: Sequence[Array],
        bits_per_value: float,
        sources: Sequence[Source | None] | None = None,
        exact: Collection[int] = (),
        room: float = math.inf,
    ) -> None:
        self._arrays, self._is_update = arrays, sources is not None
        self._ways: list[tuple[Mode, bytes] | _OnGrid] = []
        roundable = [at for at, each in enumerate(arrays) if _is_roundable(each)]
        statistics = [arrays[at] for at in roundable if tolerance.has_one_sign(arrays[at])]
        for at, array in enumerate(arrays):
            source = sources[at] if sources else None
            if array.size > room or array.size < _FEWEST_ROUNDED or (sources and not source):
                way: tuple[Mode, bytes] | _OnGrid = _exact(array)
            elif source and _same(array, source.array):
                way = Mode.UNCHANGED, varint(source.place)
            elif (twin := _twin(arrays, at, exact)) is not None:
                way = Mode.COPY, varint(twin)
            elif at in exact or at not in roundable:
                way = _exact(array)
            else:
                far = tolerance.outliers_of(array)
                way = _with_care(array, far, source, statistics) or _on_grid(array, far, source)
            self._ways.append(way)
            room -= array.size * (way[0] is not Mode.EXACT)
        spreads = {at: w.spread for at, w in enumerate(self._ways) if isinstance(w, _OnGrid)}
        grids = rounding.grids_for(list(spreads.values()), bits_per_value) if spreads else ()
        self._grids = dict(zip(spreads, grids, strict=True))

    @cached_property
    def distortions(self) -> list[float]:
        """In a model: each array's error as a root mean square, over its typical magnitude."""
        return [
            rounding.distortion(way.spread, self._grids[at])
            if isinstance(way, _OnGrid)
            else relative.ERROR * (way[0] is Mode.RELATIVE)
            for at, way in enumerate(self._ways)
        ]

    @property
    def rounded_values(self) -> int:
        """The values that take work to code."""
        pairs = zip(self._arrays, self._ways, strict=True)
        return sum(array.size * takes_work(way[0]) for array, way in pairs)

    def payloads(self, rng: np.random.Generator, packed: bool = True) -> list[bytes]:
        """A payload for each array. Unpacked ones decode to the same values, and far sooner."""
        write, found = entropy.write if packed else entropy.write_unpacked, []
        for at, (array, way) in enumerate(zip(self._arrays, self._ways, strict=True)):
            body = [way[1]]
            if isinstance(way, _OnGrid):
                numbers = rounding.rounded(way.values, grid := self._grids[at], rng)
                body += [struct.pack("<di", *grid), write(numbers), way.outliers]
            elif way[0] is Mode.RELATIVE:
                body = [relative.write(array.ravel(), rng)]
            label = int(self._is_update), at, len(self._arrays)
            found.append(frame.sealed(way[0], label, array, body))
        return found


def takes_work(mode: Mode) -> bool:
    """Whether an array that travels like this costs the device cycles for each value."""
    return mode not in (Mode.EXACT, Mode.UNCHANGED, Mode.COPY)


def _exact(array: Array) -> tuple[Mode, bytes]:
    return Mode.EXACT, frame.write_exact(array, array.dtype)


def _is_roundable(array: Array) -> bool:
    if array.dtype.kind != "f" or array.size < _FEWEST_ROUNDED:
        return False
    return bool(np.isfinite(array).all())


def _same(first: Array, second: Array) -> bool:
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    ends = (first.flat[at] == second.flat[at] for at in (0, first.size // 2, -1))
    return all(ends) and np.array_equal(first, second)


def _twin(arrays: Sequence[Array], at: int, exact: Collection[int]) -> int | None:
    """An earlier array with the same values. Rounded apart, tied weights would come untied."""
    earlier = (k for k in range(at) if arrays[k].shape == arrays[at].shape)
    return next(
        (k for k in earlier if (k in exact or at not in exact) and _same(arrays[k], arrays[at])),
        None,
    )


def _with_care(
    array: Array, outliers: Places, source: Source | None, statistics: Sequence[Array]
) -> tuple[Mode, bytes] | None:
    """The code of an array that uniform quantisation would harm, or None for ordinary weights."""
    is_weight, levels = bool(source and source.was_rounded), tolerance.levels_of(array)
    # Weights that training has hardly touched still have the few values of their download.
    most = np.unique(source.array).size if source and is_weight and levels is not None else math.inf
    if levels is not None and levels.size < most:
        numbers = levels.searchsorted(array.ravel()).astype(np.int32)
        return Mode.PALETTE, varint(levels.size) + frame.write_exact(
            levels, array.dtype
        ) + entropy.write(numbers)
    if not (
        any(array is each for each in statistics)
        or tolerance.scales_with(array, statistics)
        or (not is_weight and tolerance.has_wide_range(_without(array, outliers)))
    ):
        return None
    if array.size <= tolerance.SHORT:
        return _exact(array)
    return Mode.RELATIVE, b""


def _without(array: Array, outliers: Places) -> Array:
    """The array, flat, with zeros at these places."""
    if not outliers.size:
        return array.ravel()
    flat = array.flatten()
    flat[outliers] = 0
    return flat


def _on_grid(array: Array, outliers: Places, source: Source | None) -> _OnGrid:
    """The values to round: an array's change since it was received, or the array itself.

    The smaller of the two is taken. For a gradient, that is the array.
    """
    values = _without(array, outliers).astype(np.promote_types(array.dtype, np.float32), copy=False)
    mode, prefix = Mode.ROUNDED, varint(source.place if source else 0)
    is_constant = values[0] == values[-1] and values.min() == values.max()
    if source and source.array.dtype.kind == "f" and not is_constant:
        before = _without(source.array, outliers)
        with np.errstate(all="ignore"):  # whatever isn't finite loses the comparison
            difference = values - before
            is_smaller = rounding.sum_of_squares(difference) < rounding.sum_of_squares(values)
        if is_smaller and (zeros := values == 0).any() and (zeros & (before != 0)).any():
            mode, values = Mode.PRUNED, difference[~zeros]
            prefix += entropy.write(zeros.astype(np.int32))
        elif is_smaller:
            mode, values = Mode.DIFFERENCE, difference
    exact = b""
    if outliers.size:
        exact = varint(outliers.size) + entropy.write(np.diff(outliers, prepend=0).astype(np.int32))
        exact += frame.write_exact(array.ravel()[outliers], array.dtype)
    return _OnGrid(mode, prefix, values, rounding.spread_of(values), exact)
