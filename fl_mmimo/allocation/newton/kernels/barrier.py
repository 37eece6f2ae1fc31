"""What the two interior-point solvers share: their input, and the rules of the barrier."""

from typing import NamedTuple

from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats

# Rows of the client table. Nats are seconds at one nat per second and hertz.
UNIT_W, ERROR, DOWN_NATS, UP_NATS, WORK_JS2, FASTEST_S = range(6)
# Entries of the cell vector. Where there are two, the uplink's follows the downlink's.
ANTENNAS, LIMIT_W, _, LINK_WEIGHT, _, COMPUTE_WEIGHT, SERVED_W, LATENCY_W, CAP_S = range(9)

MAX_STEPS = 400
MAX_HALVINGS = 40
KEPT_SLACK = 0.01  # the share of each slack that a step must leave


class Goal(NamedTuple):
    """When a solver may stop."""

    gap: float  # relative
    enough: float  # stop once the objective is below this by more than the gap
    cutoff: float  # stop once the optimum can't be below this


@kernel
def next_dual(dual: float, slack: float, change: float, new_slack: float, weight: float) -> float:
    """The Newton step on dual * slack = weight, kept positive and within reach of that curve."""
    stepped = max((weight - dual * change) / slack, KEPT_SLACK * dual)
    central = weight / new_slack
    return min(max(stepped, 1e-3 * central), 1e6 * central)


@kernel
def longest_step(slack: Floats, change: Floats) -> float:
    """The longest step, at most 1, after which the linearised slacks are still positive."""
    step = 1.0
    for i in range(slack.size):
        if change[i] < 0:
            step = min(step, -(1 - 2 * KEPT_SLACK) * slack[i] / change[i])
    return step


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
        return max(0.1 * weight, min(weight, floor)), patience
    return weight, patience
