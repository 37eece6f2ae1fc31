"""Stochastic rounding with an error relative to each value. Zeros and signs are kept."""

from typing import Any

import numpy as np

from fl_mmimo.compression import entropy
from fl_mmimo.compression.frame import Array
from fl_mmimo.compression.wire import Reader, varint

LEVELS = 128  # in each octave, so no value is off by over 0.8%
ERROR = 0.0025  # the typical relative error
_LOWEST_EXPONENT = -1100  # below that of any float


def write(values: Array, rng: np.random.Generator) -> bytes:
    """The code of a flat array of finite values."""
    nonzero = values != 0
    mantissas, exponents = np.frexp(np.abs(values[nonzero].astype(float)))
    octaves = exponents - _LOWEST_EXPONENT + 2 * mantissas - 1
    levels = np.floor(LEVELS * octaves + rng.random(octaves.size)).astype(np.int32)
    top = int(levels.max(initial=0))
    signs = np.sign(values).astype(np.int32) % 3  # 0 for zero, 1 for positive, 2 for negative
    return entropy.write(signs) + varint(top) + entropy.write(top - levels)


def read(reader: Reader, count: int, dtype: np.dtype[Any]) -> Array:
    """The values that `write` has coded."""
    signs = entropy.read(reader, count)
    top = reader.number(below=entropy.LARGEST)
    octaves, levels = np.divmod(top - entropy.read(reader, int(np.count_nonzero(signs))), LEVELS)
    values, limits = np.zeros(count, dtype), np.finfo(dtype)
    with np.errstate(all="ignore"):
        magnitudes = np.ldexp(0.5 + levels / (2 * LEVELS), octaves + _LOWEST_EXPONENT)
    values[signs > 0] = np.clip(magnitudes, limits.smallest_subnormal, limits.max)
    values[signs > 1] *= -1
    return values
