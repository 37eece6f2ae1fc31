"""Named sets of constants. docs/assumptions.md gives their sources."""

from typing import NamedTuple


class Devices(NamedTuple):
    """CPU constants that belong together; a mix of two sets gives absurd energies."""

    alpha: float
    max_cpu_hz: float
    cycles_per_sample: float
    samples: int
    local_epochs: float


class BaseStation(NamedTuple):
    """Circuit power, with the oscillator in the fixed part."""

    fixed_w: float
    per_antenna_w: float


FLOPS_PER_CYCLE = 4
CYCLES_PER_PARAMETER = 6 / FLOPS_PER_CYCLE  # six FLOPs to train on a sample
TIMED_CPU_HZ = 3e9  # the clock assumed for a machine whose CPU time is all that is known

# Where there is no model to measure, a phone trains the MNIST example's.
DEVICES = {
    "paper": Devices(5e-21, 5e9, 20.0, 10_000, 5),
    "phone": Devices(2e-28, 2e9, 199_210 * CYCLES_PER_PARAMETER, 600, 2),
}
BASE_STATIONS = {
    "bjornson-2015": BaseStation(18 + 2, 1.0),
    "mmimo-book-1": BaseStation(10 + 0.2, 0.4),
    "mmimo-book-2": BaseStation(5 + 0.1, 0.2),
}
PAPER_BITS = 8e6
