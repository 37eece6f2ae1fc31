"""Signs in the updates that `adaptive` needs more clients or longer turns.

Its memory of them is in the view's state.
"""

import math
import statistics
from typing import Any, NamedTuple

from fl_mmimo.selection.adaptive_utility import toward
from fl_mmimo.selection.updates import Updates
from fl_mmimo.selection.view import SelectionView

STEADY = 0.3  # successive mean updates of a lower cosine are mostly noise
GROWTH = 0.15  # clients that such a round adds to the cohort
# What doubled turns must gain in an update's length per joule. With momentum, mere noise gains 1.3.
WORTH_LENGTHENING = 1.4
TRIAL_ROUNDS = frozenset(round(6 * 1.5**trial) for trial in range(16))
MOST_STEPS = 64


class Signs(NamedTuple):
    """What the rounds so far say."""

    growth: float  # the clients that noise has added to the cohort
    steps: int  # the fewest that the clients' optimiser has been seen to need
    tries_longer: bool  # whether this round's turns are twice as long, to see what that does


def read(view: SelectionView) -> Signs:
    """Update the policy's state with the last round, and return what it now says."""
    state, updates = view.state, view.updates
    persistence = updates.persistence if updates else math.nan
    if math.isfinite(persistence):
        state["persistence"] = toward(state.get("persistence"), persistence)
    # Without a sight of the updates, a larger cohort is the safer one.
    if view.round > 2 and state.get("persistence", 0) < STEADY:
        state["growth"] = state.get("growth", 0.0) + GROWTH
    _judge_trial(state, updates, view.round)
    tries_longer = view.round in TRIAL_ROUNDS and updates is not None
    return Signs(state.get("growth", 0.0), state.get("steps", 0), tries_longer)


def _judge_trial(state: dict[str, Any], updates: Updates | None, round_: int) -> None:
    """After a round of doubled turns, keep that length if the updates grew more than the joules.

    They do where the optimiser needs some steps to get going, as with momentum. If they grew
    less, an earlier doubling is taken back. Only clients that trained in both rounds count.
    """
    before, steps_before = state.pop("norms_per_j", {}), state.get("steps_before", 0)
    if updates is None:
        return
    norms = zip(map(str, updates.clients), updates.norms.tolist(), strict=True)
    now = state["norms_per_j"] = {c: n / state["turn_j"] for c, n in norms if 0 < n < math.inf}
    gains = [each / before[client] for client, each in now.items() if client in before]
    steps = state["steps_before"] = state["ordered_steps"]
    # The deadline may have kept the turns from growing, and then any gain is noise.
    if round_ - 1 in TRIAL_ROUNDS and steps > steps_before and gains:
        if (gain := statistics.median(gains)) > WORTH_LENGTHENING:
            state["steps"] = min(steps, MOST_STEPS)
        elif gain < 1:
            state["steps"] = state.get("steps", 0) // 2
