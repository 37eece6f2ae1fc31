"""The clients' processors and modems, and the cycles that work takes on them.

docs/assumptions.md gives the sources of the constants.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Lots, Stream
from fl_mmimo.inputs.client_table import ClientTable, device_column, has_column
from fl_mmimo.inputs.columns import DEVICE_NAMES
from fl_mmimo.physics.energy import frozen
from fl_mmimo.physics.problem import Floats, Ints, check_frequencies, one_or_each
from fl_mmimo.physics.processor import Processors

# Work that is declared or timed in cycles is that of a processor that pays only for FLOPs.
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
    ue_power_w: float = 0.2


DENSE_FLOPS = 6  # with which training on a sample uses a parameter of a dense layer
CYCLES_PER_PARAMETER = DENSE_FLOPS / FLOPS_PER_CYCLE
# The median of the 52 networks in examples/measured_training.csv, which span 0.1 to 6 times this.
ACTIVATIONS_PER_FLOP = 1.2e-3
ASSUMED_BATCH = 32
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
HARDWARE = (
    *("alpha", "cpu_static_w", "min_cpu_hz", "max_cpu_hz"),
    *("ue_circuit_w", "ue_efficiency", "ue_power_w"),
)
# These may differ by client too. They turn its work into the cycles of its problem.
WORK_COSTS = ("cycles_per_flop", "cycles_per_activation", "cycles_per_parameter_update")


class WorkMix(NamedTuple):
    """The activations and parameter updates per FLOP, which hardly depend on a turn's length."""

    activations: Floats | float  # outputs of dense layers, convolutions and other products
    parameter_updates: Floats | float


DENSE_MIX = WorkMix(ACTIVATIONS_PER_FLOP, 1 / (DENSE_FLOPS * ASSUMED_BATCH))
# The MNIST example's MLP, whose work a phone has where no run gives any.
EXAMPLE_MIX = DENSE_MIX._replace(activations=410 / (DENSE_FLOPS * 199_210))


def estimated_counts(
    flops: float, trained_samples: float, parameters: float
) -> tuple[float, float]:
    """The activations and parameter updates of training that is known only by its FLOPs.

    If the samples or the parameters are unknown, as NaN or 0, the model is taken to be dense.
    """
    uses = trained_samples * parameters
    if not uses > 0:
        uses = flops / DENSE_FLOPS
    return ACTIVATIONS_PER_FLOP * flops, uses / ASSUMED_BATCH


def note_estimated_counts() -> None:
    """Tell the user that a device is being charged for counts that nobody has made."""
    warn(
        "estimated-counts",
        "Some work is known only as FLOPs or cycles, and its device also pays for activations and "
        f"parameter updates. Those are estimated: {1e3 * ACTIVATIONS_PER_FLOP:g} activations for "
        f"1,000 FLOPs, and an update of every parameter for each {ASSUMED_BATCH} samples. "
        "Computing can be off severalfold. Use the meter on torch or flops_of on a whole batch, or "
        "state activations and parameter_updates.",
    )


class Hardware(NamedTuple):
    """The constants of processors and modems, with an entry per client."""

    alpha: Floats
    cpu_static_w: Floats
    min_cpu_hz: Floats
    max_cpu_hz: Floats
    ue_circuit_w: Floats
    ue_efficiency: Floats
    cycles_per_flop: Floats
    cycles_per_activation: Floats
    cycles_per_parameter_update: Floats
    ue_power_w: Floats

    @classmethod
    def of(
        cls,
        kinds: Sequence[Devices],
        classes_hz: Sequence[float],
        lots: Lots,
        count: int,
        table: ClientTable | None,
    ) -> "Hardware":
        """Each client's constants: from its table's columns, or else of these kinds in turn.

        With `classes_hz`, the seed draws each client's top frequency from those.
        """
        places = (
            lots.uniform(count, Stream.CPU, 0) * len(kinds) if lots.by_name else np.arange(count)
        )
        kind = np.asarray(places, dtype=int) % len(kinds)
        values = {key: np.take([getattr(k, key) for k in kinds], kind) for key in cls._fields}
        if classes_hz:
            draws = lots.uniform(count, Stream.CPU)
            values["max_cpu_hz"] = np.take(classes_hz, (draws * len(classes_hz)).astype(int))
        if table and has_column(table, "device"):
            listed = device_column(table, "device", np.full(count, np.nan))
            for key, own in list(values.items())[:-1]:  # a kind of phone has no power of its own
                for number, name in enumerate(DEVICE_NAMES):
                    own[listed == number] = getattr(DEVICES[name], key)
        found = cls(*(frozen(device_column(table, key, own)) for key, own in values.items()))
        check_frequencies(found.cpus, lambda client: repr(table.names[client] if table else client))
        return found

    @property
    def cpus(self) -> Processors:
        """The constants of computing."""
        return Processors(self.alpha, self.cpu_static_w, self.min_cpu_hz, self.max_cpu_hz)

    @property
    def pays_beyond_flops(self) -> bool:
        """Whether any of these devices pays for activations or parameter updates."""
        return bool(self.cycles_per_activation.any() or self.cycles_per_parameter_update.any())

    def among(self, clients: Sequence[int] | Ints) -> "Hardware":
        """The constants of these clients alone."""
        at = np.asarray(clients, dtype=np.int64)
        return Hardware(*(each[at] for each in self))

    def cycles(
        self, flops: Floats | float, activations: Floats | float, updates: Floats | float
    ) -> Floats:
        """The cycles that each device takes for so many FLOPs, activations and updates."""
        cycles = self.cycles_per_flop * flops + self.cycles_per_activation * activations
        return cycles + self.cycles_per_parameter_update * updates

    def problem_keys(self) -> dict[str, Any]:
        """The constants as keys of these clients' problem."""
        return {key: one_or_each(getattr(self, key)) for key in HARDWARE}
