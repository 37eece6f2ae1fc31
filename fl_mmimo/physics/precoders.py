"""How the base station forms its beams. Every solver takes that from here; the audit doesn't."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Numbers = TypeVar("Numbers", float, NDArray[np.float64])


class Precoder(NamedTuple):
    """A linear precoder, and the combiner that mirrors it on the uplink."""

    title: str
    antennas_per_client: int  # of the array gain, spent on each client in a session
    leaked_estimate: float  # the share of a channel's known part that still interferes

    def array_gain(self, antennas: int, served: Numbers) -> Numbers:
        """The array gain that each client gets in a session of `served` clients."""
        return antennas - self.antennas_per_client * served

    def leakage(self, estimate: Numbers, error: Numbers) -> Numbers:
        """The part of a client's gain through which all beams interfere, its own included."""
        return error + self.leaked_estimate * estimate


PRECODERS = {
    "zf": Precoder("zero-forcing", antennas_per_client=1, leaked_estimate=0.0),
    "mr": Precoder("maximum ratio", antennas_per_client=0, leaked_estimate=1.0),
}
