"""How many bits a value may get, and what coding costs a device."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError

Amount = TypeVar("Amount", float, NDArray[np.float64])

FEWEST_BITS, MOST_BITS = 0.1, 16.0


class Rates(NamedTuple):
    """Bits a value on each link."""

    downlink: float
    uplink: float


# A download's error harms each step of training. An upload's averages out over clients and rounds.
AUTO = Rates(downlink=5.0, uplink=2.0)


class Effort(NamedTuple):
    """A device's cycles, as benchmarks/coder.py measures them on the MNIST example's model."""

    per_value: float
    per_bit: float

    def cycles(self, values: Amount, bits: Amount) -> Amount:
        """The cycles that it takes to code so many values into so many bits."""
        return self.per_value * values + self.per_bit * bits


DECODING, ENCODING = Effort(13.0, 1.5), Effort(40.0, 4.5)


def bits_per_value(name: str, value: object) -> float:
    """Check a number of bits a value that a user has given."""
    return checks.within(name, value, FEWEST_BITS, MOST_BITS)


def checked_compression(value: object) -> str | float | None:
    """The wrappers' argument: None, "auto" or a number."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    if isinstance(value, str | bool):
        raise InputError(
            f"compression is 'auto' or a number of bits a value, as in 4, not {value!r:.40}. "
            "For none, leave it out."
        )
    return bits_per_value("compression, in bits a value,", value)


def rates_of(compression: str | float | None) -> Rates | None:
    """The bits a value on each link, for a client whose order names none."""
    if compression is None:
        return None
    return AUTO if isinstance(compression, str) else Rates(compression, compression)
