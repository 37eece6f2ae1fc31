"""Which arrays tolerate uniform quantisation, judged by their values alone.

Weights do: they lie around zero, on one scale. Variances, masks, a standardiser's means and an
optimiser's moments don't.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.compression.entropy import LARGEST, sample_of
from fl_mmimo.compression.frame import Array

Places = NDArray[np.intp]  # in a flat array

MOST_LEVELS = 256  # an array of few values has no more
SHORT = 16_384  # values; up to here, an array that needs care simply goes exactly
# An array has a wide range if this quantile of its magnitudes lies so far below their root mean
# square. For normal values, the first lies 4 times below, and the second 1.5 times.
_WIDE_IF_SHORT, _WIDE = (0.2, 50.0), (0.5, 30.0)
_LONE = 1000.0  # in a tiny array, one value this far below the least of normal ones is enough
_SCALES_WITH = 0.4  # the correlation of two arrays' log magnitudes
_SAMPLE = 1024
# Outliers lie so far above the median magnitude, and there is at most one in so many values.
_FAR, RARE = 100.0, 64


def levels_of(array: Array) -> Array | None:
    """The values of an array that has only a few, each of them many times. A constant has none."""
    sample = sample_of(array.ravel(), MOST_LEVELS)
    if len(set(sample.tolist())) > sample.size // 4:
        return None
    if np.unique(sample_of(array.ravel(), 4096)).size > MOST_LEVELS:  # far quicker than all
        return None
    levels: Array = np.unique(array)
    return levels if 1 < levels.size <= MOST_LEVELS else None


def outliers_of(array: Array) -> Places:
    """The places of a few values far beyond the rest, as a counter is in a flattened model."""
    flat, none = array.ravel(), np.zeros(0, np.intp)
    sample = np.abs(sample_of(flat, 256).astype(float))
    if not (sample := sample[sample > 0]).size:
        return none
    limit = _FAR * float(np.partition(sample, sample.size // 2)[sample.size // 2])
    if max(float(flat.max()), -float(flat.min())) <= limit:
        return none
    places = np.flatnonzero(np.abs(flat) > limit)
    is_few = places.size * RARE <= flat.size and np.diff(places, prepend=0).max(initial=0) < LARGEST
    return places if is_few else none


def has_one_sign(array: Array) -> bool:
    """Whether an array has no negative entry, or no positive one, and isn't a constant."""
    first = array.flat[:16].tolist()
    if min(first) < 0 < max(first):  # which settles it for most weights
        return False
    low, high = array.min(), array.max()
    return bool(low < high and (low >= 0 or high <= 0))


def has_wide_range(array: Array) -> bool:
    """Whether a step that suits its large values would wipe out many small ones."""
    flat = array.ravel()
    sample = np.abs(sample_of(flat, _SAMPLE).astype(float))
    if not (sample := sample[sample > 0]).size:
        return False
    peak = max(float(flat.max()), -float(flat.min()))
    sample /= peak
    # The sample may have missed a few huge values.
    rms = max(float(np.sqrt(np.mean(sample**2))), flat.size**-0.5)
    if flat.size <= _SAMPLE and sample.min() * _LONE * flat.size < rms:
        return True
    quantile, factor = _WIDE_IF_SHORT if flat.size <= SHORT else _WIDE
    rank = int(quantile * sample.size)
    return bool(np.partition(sample, rank)[rank] * factor < rms)


def scales_with(array: Array, statistics: Sequence[Array]) -> bool:
    """Whether an array is small where another is, as Adam's first moment is with its second."""
    return any(each > _SCALES_WITH for each in _correlations(array, statistics))


def _correlations(array: Array, others: Sequence[Array]) -> Iterator[float]:
    for other in (each for each in others if each.shape == array.shape):
        pair = np.abs([sample_of(each.ravel(), _SAMPLE).astype(float) for each in (array, other)])
        logs = np.log(pair[:, (pair > 0).all(axis=0)])
        if logs.shape[1] >= 16 and (logs.std(axis=1) > 0.5).all():
            yield float(np.corrcoef(logs)[0, 1])
