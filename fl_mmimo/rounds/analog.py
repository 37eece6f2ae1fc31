"""The size and the weights of an over-the-air sum, as keys of a round's problem."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fl_mmimo.cell.devices import FLOPS_PER_CYCLE

SIDE_BITS = 64.0  # each client sends its update's mean and RMS digitally
LEAST_WEIGHT = 1e-6  # of the largest; a solver has no logarithm of a power of zero


class AnalogSum(NamedTuple):
    """The number of summed values, and each client's weight times the RMS of its update."""

    values: int
    weights: Mapping[int, float] = {}

    def problem_keys(self, cohort: Sequence[int]) -> dict[str, Any]:
        """The keys of a cohort's problem. A client whose weight isn't known has the mean one."""
        known = list(self.weights.values()) or [1.0]
        usual, least = sum(known) / len(known), LEAST_WEIGHT * max(known)
        own = [max(self.weights.get(client, usual), least) or 1.0 for client in cohort]
        return {"air_values": self.values, "air_weight": own}

    @property
    def rotation_cycles(self) -> float:
        """A client's work in flipping signs and taking a DCT, which spreads the error evenly."""
        return self.values * (4 + 2 * math.log2(self.values or 1)) / FLOPS_PER_CYCLE
