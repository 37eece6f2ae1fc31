"""The rules of the barrier, which both interior-point solvers follow."""

import math

from fl_mmimo.allocation.newton.kernels.solver_inputs import Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Struct, Structs

MAX_STEPS = 400
MAX_HALVINGS = 40
KEPT_SLACK = 0.01  # the share of each slack that a step must leave


class Limit(Struct):
    """The state of one inequality constraint."""

    slack: float  # at the point that was last evaluated
    kept: float  # at the point from which the step starts
    change: float  # along the step, to first order
    dual: float
    stiffness: float  # dual over slack
    extra: float  # its barrier counts 1 + extra times


@kernel
def next_dual(dual: float, slack: float, change: float, new_slack: float, weight: float) -> float:
    """The Newton step on dual * slack = weight, kept positive and within reach of that curve."""
    stepped = max((weight - dual * change) / slack, KEPT_SLACK * dual)
    central = weight / new_slack
    return min(max(stepped, 1e-3 * central), 1e6 * central)


@kernel
def accept(r: Frame, limits: Structs[Limit], weight: float, first: bool) -> None:
    """Make the trial point the current one, and update the duals.

    The first point gets duals on the central path.
    """
    for i in range(r.limits):
        limit = limits[i]
        own = weight * (1 + limit.extra)
        stepped = next_dual(limit.dual, limit.kept, limit.change, limit.slack, own)
        limit.dual = own / limit.slack if first else stepped
        limit.kept, limit.stiffness = limit.slack, limit.dual / limit.slack


@kernel
def longest_step(r: Frame, limits: Structs[Limit]) -> float:
    """The longest step, at most 1, after which the linearised slacks are still positive."""
    step = 1.0
    for i in range(r.limits):
        limit = limits[i]
        if limit.change < 0:
            step = min(step, -(1 - 2 * KEPT_SLACK) * limit.kept / limit.change)
    return step


@kernel
def barrier_change(r: Frame, limits: Structs[Limit], least: float) -> float:
    """The change of the log barrier along the step, per unit of its weight.

    It is infinite if a slack has shrunk to less than `least` of itself.
    """
    logs, product = 0.0, 1.0
    for i in range(r.limits):
        share = limits[i].slack / limits[i].kept
        if not share >= least:
            return math.inf
        if limits[i].extra:
            logs += limits[i].extra * math.log(share)
        product *= share  # one logarithm serves many factors
        if not 1e-200 < product < 1e200:
            logs, product = logs + math.log(product), 1.0
    return -logs - math.log(product)


@kernel
def is_descent(merit: float, trial: float, predicted_gain: float, weight: float) -> bool:
    """Armijo's test, with room for rounding in the objective and in the smallest slacks."""
    return trial <= merit * (1 + 1e-13) - 1e-4 * predicted_gain + 1e-3 * weight


@kernel
def next_weight(
    weight: float, patience: float, length: float, longest: float, gain: float, floor: float
) -> tuple[float, float]:
    """The barrier's weight after a step, and the gain, in weights, that counts as centred.

    The weight falls boldly at first. If the point then jams against a curved power limit, the
    weight rises to push it off, and from then on falls only from better centred points.
    """
    if length < 0.1 * longest and gain * length > 0.01 * weight and gain > 300 * weight:
        return min(10 * weight, gain / 300), max(0.3 * patience, 2.0)
    if length > 0.7 and gain < patience * weight:
        bold = length == 1 and gain < 0.3 * patience * weight and patience > 2
        return max((0.03 if bold else 0.1) * weight, min(weight, floor)), patience
    return weight, patience
