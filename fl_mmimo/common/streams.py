"""Independent random streams from one seed.

Draws fill arrays from the front, so a client's value doesn't depend on how many others there are.
"""

from enum import IntEnum

import numpy as np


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


def generator(seed: int, stream: Stream, *steps: int) -> np.random.Generator:
    """The generator of one stream at one step, such as a round."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *steps)))
