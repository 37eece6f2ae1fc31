"""A count of FLOPs that keeps its activations and parameter updates through sums and multiples."""

from numbers import Real
from typing import Any, Self

import numpy as np

FLOPS_OF_COMPLEX = 4  # a complex multiply-add is so many real ones


class Flops(float):
    """A number of FLOPs, as `flops_of` gives it. Multiply it by the steps of a turn.

    Attributes:
        activations: The outputs of the products and convolutions in the forward pass.
        parameter_updates: The parameters that are updated, or None if that isn't known.
    """

    activations: float
    parameter_updates: float | None
    __array_priority__ = 1  # so that numpy's numbers leave their products with this to it

    def __new__(cls, flops: float, activations: float = 0, updates: float | None = None) -> Self:
        count = super().__new__(cls, flops)
        count.activations, count.parameter_updates = activations, updates
        return count

    @property
    def metrics(self) -> dict[str, float]:
        """The three counts, under the names with which a Flower client reports them."""
        counts = {"mmimo-flops": float(self), "mmimo-activations": self.activations}
        if self.parameter_updates is None:
            return counts
        return counts | {"mmimo-parameter-updates": self.parameter_updates}

    def __mul__(self, times: Any) -> Any:
        if not isinstance(times, Real):
            return float(self) * np.asarray(times)
        counts = float(self), self.activations, self.parameter_updates
        return Flops(*(each and each * float(times) for each in counts))  # type: ignore[arg-type]

    def __truediv__(self, parts: Any) -> Any:
        return float(self) / parts if isinstance(parts, Flops) else self * (1 / parts)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Flops):  # nothing is known of a bare number's other counts
            return float(self) + other if other else self
        own, theirs = self.parameter_updates, other.parameter_updates
        updates = None if own is None or theirs is None else own + theirs
        return Flops(float(self) + float(other), self.activations + other.activations, updates)

    __rmul__, __radd__ = __mul__, __add__
