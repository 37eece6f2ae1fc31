"""Independent random streams from one seed.

Draws fill arrays from the front, so a client's value doesn't depend on how many others there are.
"""

from collections.abc import Sequence
from enum import IntEnum
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray


class Stream(IntEnum):
    """The purposes of random draws. Stored seeds depend on these numbers, so never change one."""

    PLACE = 1
    SHADOWING = 2
    SIGHT = 3
    CPU = 4
    AVAILABILITY = 5
    DROPOUT = 6
    SELECTION = 7
    PARTITION = 8
    TRAINING = 9
    SWEEP = 10
    ROWS = 11
    ROUNDING = 12
    AIR = 13


def generator(seed: int, stream: Stream, *steps: int) -> np.random.Generator:
    """The generator of one stream at one step, such as a round."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *steps)))


class Lots:
    """A draw for each client of a pool: by its number, or by its name if the pool has `names`.

    A name gets the same draws in any pool, so two logs of the same phones share their cell.
    """

    def __init__(self, seed: int, names: Sequence[str] = ()) -> None:
        self.seed, self.by_name = seed, bool(names)
        digests = (
            blake2b(name.casefold().encode(errors="replace"), digest_size=8).digest()
            for name in names
        )
        self._keys = np.frombuffer(b"".join(digests), "<u8")

    def uniform(self, count: int, stream: Stream, *steps: int) -> NDArray[np.float64]:
        """A number between 0 and 1 for each of the first clients."""
        rng = generator(self.seed, stream, *steps)
        if not self.by_name:
            return rng.random(count)
        mixed = self._keys[:count] ^ rng.integers(2**64, dtype=np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
            mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
        return np.asarray(((mixed >> np.uint64(12)) + 0.5) / 2**52)

    def normal(self, count: int, stream: Stream, *steps: int) -> NDArray[np.float64]:
        """A standard normal number for each of the first clients."""
        if not self.by_name:
            return generator(self.seed, stream, *steps).standard_normal(count)
        from scipy.special import ndtri  # slow to load

        return np.asarray(ndtri(self.uniform(count, stream, *steps)))
