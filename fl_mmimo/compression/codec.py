"""A model or an update as one payload for each array. docs/compression.md gives the format."""

import math
import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression import entropy, frame, relative, rounding, tolerance
from fl_mmimo.compression.frame import Array, Mode
from fl_mmimo.compression.rounding import Values
from fl_mmimo.compression.wire import varint

MOST_RETURNED = 4  # an update holds at most so many times the values that were sent
_FEWEST_ROUNDED = 16  # fewer aren't worth a step and a table


class Coded(NamedTuple):
    """One array's payload."""

    payload: bytes
    rounded_values: int  # that take work to code; none if it passes as it is
    distortion: float = 0.0  # in a model: its error's root mean square, over its typical magnitude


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


def takes(array: Array) -> bool:
    """Whether the coder takes an array: one of ordinary floats, whole numbers or truth values."""
    return array.dtype in frame.DTYPES


def encode(
    arrays: Sequence[Array],
    bits_per_value: float,
    rng: np.random.Generator,
    sources: Sequence[Source | None] | None = None,
    exact: Collection[int] = (),
    room: float = math.inf,
) -> list[Coded]:
    """Code each array of a model, or of an update if its arrays' `sources` are given.

    The arrays at the places `exact` aren't rounded, nor are any beyond `room` values in all.
    """
    roundable = [at for at, each in enumerate(arrays) if _is_roundable(each)]
    statistics = [arrays[at] for at in roundable if tolerance.has_one_sign(arrays[at])]
    ways: list[tuple[Mode, bytes] | _OnGrid] = []
    for at, array in enumerate(arrays):
        source = sources[at] if sources else None
        if array.size > room or array.size < _FEWEST_ROUNDED or (sources and not source):
            way: tuple[Mode, bytes] | _OnGrid = Mode.EXACT, array.tobytes()
        elif source and _same(array, source.array):
            way = Mode.UNCHANGED, varint(source.place)
        elif (twin := _twin(arrays, at, exact)) is not None:
            way = Mode.COPY, varint(twin)
        elif at in exact or at not in roundable:
            way = Mode.EXACT, array.tobytes()
        else:
            way = _with_care(array, source, statistics, rng) or _on_grid(array, source)
        ways.append(way)
        room -= array.size * (way[0] is not Mode.EXACT)
    spreads = [way.spread for way in ways if isinstance(way, _OnGrid)]
    grids, coded = iter(rounding.grids_for(spreads, bits_per_value) if spreads else ()), []
    for at, (array, way) in enumerate(zip(arrays, ways, strict=True)):
        mode, body, distortion = way[0], way[1], relative.ERROR * (way[0] is Mode.RELATIVE)
        if isinstance(way, _OnGrid):
            grid = next(grids)
            body += struct.pack("<di", *grid) + entropy.write(
                rounding.rounded(way.values, grid, rng)
            )
            distortion = 0.0 if sources else rounding.distortion(way.spread, grid)
        payload = frame.sealed(mode, (int(sources is not None), at, len(arrays)), array, body)
        coded.append(Coded(payload, array.size * takes_work(mode), distortion))
    return coded


def takes_work(mode: Mode) -> bool:
    """Whether an array that travels like this costs the device cycles for each value."""
    return mode not in (Mode.EXACT, Mode.UNCHANGED, Mode.COPY)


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
    array: Array, source: Source | None, statistics: Sequence[Array], rng: np.random.Generator
) -> tuple[Mode, bytes] | None:
    """The code of an array that uniform quantisation would harm, or None for ordinary weights."""
    is_weight, levels = bool(source and source.was_rounded), tolerance.levels_of(array)
    # Weights that training has hardly touched still have the few values of their download.
    most = np.unique(source.array).size if source and is_weight and levels is not None else math.inf
    if levels is not None and levels.size < most:
        numbers = levels.searchsorted(array.ravel()).astype(np.int32)
        return Mode.PALETTE, varint(levels.size) + levels.tobytes() + entropy.write(numbers)
    if not (
        any(array is each for each in statistics)
        or tolerance.scales_with(array, statistics)
        or (not is_weight and tolerance.has_wide_range(array))
    ):
        return None
    if array.size <= tolerance.SHORT:
        return Mode.EXACT, array.tobytes()
    return Mode.RELATIVE, relative.write(array.ravel(), rng)


def _on_grid(array: Array, source: Source | None) -> _OnGrid:
    """The values to round: an array's change since it was received, or the array itself.

    The smaller of the two is taken. For a gradient, that is the array.
    """
    values = array.ravel().astype(np.promote_types(array.dtype, np.float32), copy=False)
    mode, prefix = Mode.ROUNDED, varint(source.place if source else 0)
    is_constant = values[0] == values[-1] and values.min() == values.max()
    if source and source.array.dtype.kind == "f" and not is_constant:
        before = source.array.ravel()
        with np.errstate(all="ignore"):  # whatever isn't finite loses the comparison
            difference = values - before
            is_smaller = rounding.sum_of_squares(difference) < rounding.sum_of_squares(values)
        if is_smaller and (zeros := values == 0).any() and (zeros & (before != 0)).any():
            mode, values = Mode.PRUNED, difference[~zeros]
            prefix += entropy.write(zeros.astype(np.int32))
        elif is_smaller:
            mode, values = Mode.DIFFERENCE, difference
    return _OnGrid(mode, prefix, values, rounding.spread_of(values))
