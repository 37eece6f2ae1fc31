"""The audit's tolerance, and the limits of CPUs, which every design has."""

from collections.abc import Iterator

import numpy as np

from fl_mmimo.allocation.result import Allocation
from fl_mmimo.physics.problem import client_arrays

TOLERANCE = 1e-6
MOST = 1 + TOLERANCE


def cpu_faults(allocation: Allocation) -> Iterator[str]:
    """A sentence for each client whose frequency is outside its CPU's range."""
    hz, cpus = allocation.cpu_hz, client_arrays(allocation.problem).cpus
    for k in np.flatnonzero(~((hz > 0) & (hz >= cpus.min_cpu_hz / MOST))):
        yield (
            f"Client {k}'s CPU frequency is {hz[k]:.8g} Hz. It must be above zero, and at least "
            f"min_cpu_hz, which is {cpus.min_cpu_hz[k]:.8g}."
        )
    for k in np.flatnonzero(hz > cpus.max_cpu_hz * MOST):
        yield (
            f"Client {k}'s CPU frequency is {hz[k]:.8g} Hz, above max_cpu_hz, which is "
            f"{cpus.max_cpu_hz[k]:.8g}."
        )
