"""A CPU's energy: a static power while it computes, and a part that grows with its frequency."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Processors(NamedTuple):
    """The constants of the clients' CPUs, with an entry per client."""

    alpha: Floats
    cpu_static_w: Floats
    min_cpu_hz: Floats
    max_cpu_hz: Floats

    @property
    def cheapest_hz(self) -> Floats:
        """The frequency at which a cycle costs least, within each CPU's range."""
        cubed = self.cpu_static_w / self.alpha
        unbounded_hz = np.cbrt(cubed[:1] if (cubed == cubed[:1]).all() else cubed)  # cbrt is slow
        hz: Floats = np.minimum(np.maximum(unbounded_hz, self.min_cpu_hz), self.max_cpu_hz)
        return hz

    def best_hz(self, cycles: Floats, spare_s: Floats | float) -> Floats:
        """The cheapest frequency that is done in this time, or else the top one."""
        in_time_hz = cycles / np.maximum(spare_s, cycles / self.max_cpu_hz)
        hz: Floats = np.maximum(in_time_hz, self.cheapest_hz)
        return hz

    def energy_j(self, cycles: Floats, cpu_hz: Floats) -> Floats:
        """The joules of these cycles at this frequency. Waiting afterwards is free."""
        return self.alpha / 2 * cycles * cpu_hz * cpu_hz + self.cpu_static_w * cycles / cpu_hz
