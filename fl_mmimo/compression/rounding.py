"""Uniform quantisation by stochastic rounding, whose mean is the value itself."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.compression.entropy import LARGEST, Numbers, sample_of

Values = NDArray[np.floating[Any]]

FINER_WHEN_SMALL = 0.25  # a step goes with this power of its array's size
COARSEST = 64.0  # in root mean squares
_SAMPLE = 2048
_CHUNK = 1 << 16  # fits a core's cache
_SINGLE_PRECISION = (1e-15, 1e15)  # the peaks whose squares add up safely in float32


class Spread(NamedTuple):
    """How one array's values are distributed."""

    sample: NDArray[np.float64]  # less their median, over `peak`
    size: int
    peak: float
    median: float
    rms: float  # about the median, over `peak`


class Grid(NamedTuple):
    """A quantiser's step, and the level of the median, from which the others are counted."""

    step: float
    centre: int


def spread_of(values: Values) -> Spread:
    """The spread of a flat array of finite values."""
    peak = max(float(values.max()), -float(values.min()))
    scale = peak or 1.0
    sample = np.asarray(sample_of(values, _SAMPLE), float) / scale
    median = float(np.partition(sample, sample.size // 2)[sample.size // 2])
    if not _SINGLE_PRECISION[0] < scale < _SINGLE_PRECISION[1]:
        values, scale = values.astype(float) / scale, 1.0
    rms = (
        math.sqrt(sum_of_squares(values - median * scale if median else values) / values.size)
        / scale
    )
    return Spread(sample - median, values.size, peak, median, rms)


def sum_of_squares(values: Values) -> float:
    """The sum of squares of a flat array. BLAS's would depend on its number of threads."""
    return float(np.einsum("i,i", values, values))


def grids_for(spreads: Sequence[Spread], bits_per_value: float) -> list[Grid]:
    """The quantisers at which these arrays together have about this entropy a value.

    Each step follows its own array's spread, so that no layer's scale drowns another's. Small
    arrays get finer ones, as they matter no less and cost little.
    """
    sizes = np.array([each.size for each in spreads], float)
    units = np.array([each.rms for each in spreads]) * (sizes / sizes.max()) ** FINER_WHEN_SMALL
    finest = 8 / LARGEST
    # One pooled sample stands for them all, and each array's part of it for that array's size.
    counted = np.flatnonzero((units > 0) & (sizes > 1e-3 * sizes.max()))
    lengths = np.minimum(_SAMPLE * np.sqrt(sizes / sizes.max()) + 1, sizes).astype(int)
    lengths = np.minimum(lengths, _SAMPLE)[counted]
    owner = counted.repeat(lengths)
    pooled = [
        spreads[at].sample[:length] for at, length in zip(counted.tolist(), lengths, strict=True)
    ]
    sample, weights = np.concatenate([[], *pooled]), (sizes[counted] / lengths).repeat(lengths)

    def steps(octave: float) -> NDArray[np.float64]:
        return np.asarray(np.maximum(units * 2**octave, finest))

    def excess(octave: float) -> float:
        bits = _entropy_bits(sample / steps(octave)[owner], owner, weights)
        return math.log(max(bits, 1e-9) / bits_per_value)

    # About right for a normal distribution.
    octave = min(2.1 - bits_per_value - 1.5 * math.log2(min(bits_per_value / 1.5, 1)), 6.0)
    for _ in range(6 if counted.size else 0):
        if abs(error := excess(octave)) < 0.03:
            break
        # An octave takes a bit off a high rate, and a little under half off a low one.
        change = max(min(error * max(bits_per_value, 1.6), 4), -4)
        octave = min(octave + change, math.log2(COARSEST))
    grids = []
    for each, step in zip(spreads, steps(octave).tolist(), strict=True):
        step = step if each.rms else 1.0  # a constant is one step, exactly
        grids.append(Grid(max(step * each.peak, 1e-300), round(each.median / step)))
    return grids


def distortion(spread: Spread, grid: Grid) -> float:
    """The root mean square of the rounding error, over the median magnitude that isn't zero."""
    if not spread.rms:
        return 0.0
    levels = np.abs(spread.sample + spread.median) * (spread.peak / grid.step)
    if not (levels := levels[levels > 0]).size:
        return 0.0
    past = levels % 1
    return math.sqrt(np.mean(past * (1 - past))) / float(np.median(levels))


def rounded(values: Values, grid: Grid, rng: np.random.Generator) -> Numbers:
    """Each value's quantised level from the centre, folded as 0, -1, 1, -2 to 0, 1, 2, 3."""
    kind = _working_type(values.dtype, grid)
    numbers = np.empty(values.size, np.int32)
    # Sixteen random bits a value, and seven more that all share, are quick and as good as 23.
    shared = (int(rng.integers(128)) + 0.5) / 128
    for first in range(0, values.size, _CHUNK):
        part, out = values[first : first + _CHUNK], numbers[first : first + _CHUNK]
        draws = rng.bit_generator.random_raw(-(-part.size // 4)).astype("<u8", copy=False)
        levels = draws.view("<u2")[: part.size].astype(kind)
        levels += shared
        levels *= 2.0**-16
        levels += np.multiply(part, 1 / grid.step, dtype=kind)
        out[:] = np.floor(levels, out=levels)
        out -= grid.centre
        signs = out >> 31
        out <<= 1
        out ^= signs
    return numbers


def restored(numbers: Numbers, grid: Grid, dtype: np.dtype[Any]) -> Values:
    """The values that `rounded` stands for, in `dtype` or a wider type."""
    levels = numbers.astype(np.int16) if numbers.max(initial=0) < 2**15 else numbers
    values = ((levels >> 1) ^ -(levels & 1)).astype(_working_type(dtype, grid))
    if grid.centre:
        values += grid.centre
    values *= grid.step
    return values


def _working_type(dtype: np.dtype[Any], grid: Grid) -> type[np.floating[Any]]:
    return np.float32 if dtype.itemsize <= 4 and 1e-30 < grid.step < 1e30 else np.float64


def _entropy_bits(levels: Values, owner: NDArray[np.intp], weights: Values) -> float:
    """The estimated entropy a value, with a code table for each array in `owner`.

    Bins widen with the level, so that a small sample fills them.
    """
    levels = np.abs(levels)
    below = np.floor(levels)
    upward = (levels - below) * weights
    chances = np.concatenate([weights - upward, upward]) / weights.sum()
    mantissas, exponents = np.frexp(np.concatenate([below, below + 1]))
    bins = np.tile(owner, 2) * 256 + exponents * 8 + (mantissas * 16).astype(np.intp)
    signs_and_low_bits = (chances * ((exponents > 0) + np.maximum(exponents - 4, 0))).sum()
    both, owners = np.bincount(bins, chances), np.bincount(owner, weights) / weights.sum()
    return float(signs_and_low_bits) + _information(both) - _information(owners)


def _information(shares: NDArray[Any]) -> float:
    shares = shares[shares > 0]
    return -float((shares * np.log2(shares)).sum())
