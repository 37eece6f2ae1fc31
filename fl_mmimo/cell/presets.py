"""Named sets of constants. docs/assumptions.md gives their sources."""

from typing import NamedTuple

# Until it meets a device, work is counted in the cycles of a processor that pays only for FLOPs.
FLOPS_PER_CYCLE = 4


class Devices(NamedTuple):
    """The constants of one kind of device, and the work that it has by default.

    They come as a set, since the paper's CPU gives absurd energies for a phone's work.
    """

    alpha: float
    max_cpu_hz: float
    cycles_per_sample: float
    samples: int
    local_epochs: float
    cpu_static_w: float = 0.0
    min_cpu_hz: float = 0.0
    ue_circuit_w: float = 0.0
    ue_efficiency: float = 1.0
    cycles_per_flop: float = 1 / FLOPS_PER_CYCLE
    cycles_per_activation: float = 0.0
    cycles_per_parameter_update: float = 0.0


class BaseStation(NamedTuple):
    """Circuit power, with the oscillator in the fixed part."""

    fixed_w: float
    per_antenna_w: float


CYCLES_PER_PARAMETER = 6 / FLOPS_PER_CYCLE  # six FLOPs to train on a sample
TIMED_CPU_HZ = 3e9  # the clock assumed for a machine whose CPU time is all that is known

# Where there is no model to measure, a phone trains the MNIST example's.
_MNIST = (199_210 * CYCLES_PER_PARAMETER, 600, 2)
DEVICES = {
    "paper": Devices(5e-21, 5e9, 20.0, 10_000, 5),
    "phone": Devices(2e-28, 2e9, *_MNIST),
    "pixel-3": Devices(9.2e-29, 2.65e9, *_MNIST, 0.20, 0.826e9, 0.41, 0.22),
    "pixel-6": Devices(5.3e-29, 2.253e9, *_MNIST, 0.083, 0.4e9, 0.73, 0.11),
    # Fitted by examples/fit_device.py. One frequency was measured, so all its power is static.
    "meizu-16t": Devices(1e-40, 1.7088e9, *_MNIST, 3.21, 1.7088e9, 0.41, 0.22, 0.0207, 62.4, 39.7),
}
MEASURED = ("pixel-3", "pixel-6", "meizu-16t")
# The constants that may differ by client. They are keys of a problem too.
HARDWARE = ("alpha", "cpu_static_w", "min_cpu_hz", "max_cpu_hz", "ue_circuit_w", "ue_efficiency")
# These may differ by client too. They turn its work into the cycles of its problem.
WORK_COSTS = ("cycles_per_flop", "cycles_per_activation", "cycles_per_parameter_update")
BASE_STATIONS = {
    "bjornson-2015": BaseStation(18 + 2, 1.0),
    "mmimo-book-1": BaseStation(10 + 0.2, 0.4),
    "mmimo-book-2": BaseStation(5 + 0.1, 0.2),
}
PAPER_BITS = 8e6
