"""Training is more than FLOPs: it also moves activations, and updates parameters at each step."""

from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.problem import Floats

# The median of the 52 networks in examples/measured_training.csv, which span 0.1 to 6 times this.
ACTIVATIONS_PER_FLOP = 1.2e-3
ASSUMED_BATCH = 32
# The FLOPs with which a sample uses a parameter: in a dense layer, and at least.
DENSE_FLOPS, FEWEST_FLOPS = 6, 4
ESTIMATE = (
    "Some work is known only as FLOPs or cycles, and its device also pays for activations and "
    f"parameter updates. Those are estimated: {1e3 * ACTIVATIONS_PER_FLOP:g} activations for 1,000 "
    f"FLOPs, and an update of every parameter for each {ASSUMED_BATCH} samples. Computing can be "
    "off severalfold. Use the meter on torch, or state activations and parameter_updates."
)


class WorkMix(NamedTuple):
    """The activations and parameter updates per FLOP, which hardly depend on a turn's length."""

    activations: Floats | float  # outputs of dense layers, convolutions and other products
    parameter_updates: Floats | float


DENSE = WorkMix(ACTIVATIONS_PER_FLOP, 1 / (DENSE_FLOPS * ASSUMED_BATCH))
# The MNIST example's MLP, whose work a phone has where no run gives any.
OF_THE_EXAMPLE = DENSE._replace(activations=410 / (DENSE_FLOPS * 199_210))


def estimated_mix(flops_per_sample: Floats, parameters: Floats | float) -> WorkMix:
    """The mix of a model of this size. If either figure is unknown, it is taken to be dense."""
    with np.errstate(divide="ignore", invalid="ignore"):
        uses = np.where(np.greater(parameters, 0), flops_per_sample / parameters, np.nan)
    uses = np.maximum(np.nan_to_num(uses, nan=DENSE_FLOPS), FEWEST_FLOPS)
    return WorkMix(np.full(uses.shape, ACTIVATIONS_PER_FLOP), 1 / (uses * ASSUMED_BATCH))


def slowdown(device: Any, mix: WorkMix) -> Any:
    """The cycles of a `Devices` or a `Hardware` for this mix, over those of its FLOPs alone."""
    per_flop = device.cycles_per_flop + device.cycles_per_activation * mix.activations
    return FLOPS_PER_CYCLE * (per_flop + device.cycles_per_parameter_update * mix.parameter_updates)


def pays_beyond_flops(device: Any) -> Any:
    """Whether a `Devices`, or each client of a `Hardware`, pays for activations or updates."""
    return device.cycles_per_activation + device.cycles_per_parameter_update > 0


def note_estimate() -> None:
    """Tell the user that a device is being charged for counts that nobody has made."""
    warn(ESTIMATE)
