"""What `adaptive` reads from losses and updates. Its memory of them is in the view's state."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.model.problem import Floats
from fl_mmimo.rounds.updates import Updates
from fl_mmimo.rounds.view import SelectionView

MEMORY_ROUNDS = 6.0  # of the running means
FRESH_PASSES = 2.0  # data counts as unused for so many passes, whatever its loss
MOST_SURPRISE = 2.0  # a client's loss counts as at most so many times that of fresh data
RARITY = 2.0  # the power of a client's rarity in its lesson
FORGETTING_ROUNDS = 30.0  # in which a client that has left comes to count as a new one
STEADY = 0.3  # successive mean updates of a lower cosine are mostly noise
GROWTH = 0.15  # clients that such a round adds to the cohort
# What doubled turns must gain in an update's length per joule. With momentum, mere noise gains 1.3.
WORTH_LENGTHENING = 1.4
TRIAL_ROUNDS = frozenset(round(6 * 1.5**trial) for trial in range(16))
MOST_STEPS = 64


class Signs(NamedTuple):
    """What the rounds so far say."""

    lesson: Floats  # what each client's data still teaches, against fresh data
    growth: float  # the clients that noise has added to the cohort
    steps: int  # the fewest that the clients' optimiser has been seen to need
    tries_longer: bool  # whether this round's turns are twice as long, to see what that does


def read(view: SelectionView) -> Signs:
    """Update the policy's state with the last round, and return what it now says."""
    state, updates = view.state, view.updates
    persistence = updates.persistence if updates else math.nan
    if math.isfinite(persistence):
        state["persistence"] = _toward(state.get("persistence"), persistence)
    # Without a sight of the updates, a larger cohort is the safer one.
    if view.round > 2 and state.get("persistence", 0) < STEADY:
        state["growth"] = state.get("growth", 0.0) + GROWTH
    _judge_trial(state, updates, view.round)
    tries_longer = view.round in TRIAL_ROUNDS and updates is not None
    lesson = _freshness(view) * _rarity(view, updates)
    return Signs(lesson, state.get("growth", 0.0), state.get("steps", 0), tries_longer)


def _toward(mean: float | None, latest: float, weight: float = 1.0) -> float:
    return latest if mean is None else mean + (latest - mean) * weight / MEMORY_ROUNDS


def _freshness(view: SelectionView) -> Floats:
    """How much each client's data still teaches, from 0 to a little over 1 for unseen data.

    Data is used up once its loss is far below that of data which the model hasn't seen.

    A client's loss during its first pass is such a loss. The model forgets a client that has left,
    so its data becomes fresh again. Without losses, only passes count.
    """
    state, passes = view.state, view.samples_trained / np.maximum(view.samples, 1)
    has_loss = (view.loss >= 0) & (view.loss < math.inf)
    heard = [client for client in state.get("cohort", ()) if has_loss[client]]
    if fresh := [c for c in heard if passes[c] <= 1 or view.times_trained[c] == 1]:
        weight = max(len(fresh) / len(heard), 0.3)
        state["fresh"] = _toward(state.get("fresh"), float(view.loss[fresh].mean()), weight)
    before = state.get("shares", {})
    shares = state["shares"] = _faded(before)
    for client in heard if state.get("fresh") else ():
        share = min(float(view.loss[client]) / state["fresh"], MOST_SURPRISE)
        shares[str(client)] = _toward(before.get(str(client), 1.0), share)
    by_loss = 1.0 * (has_loss & bool(state.get("fresh")))
    by_loss[list(map(int, shares))] = list(shares.values())
    by_passes = FRESH_PASSES / np.maximum(passes, FRESH_PASSES)
    lesson: Floats = np.sqrt(np.where(passes > 1, np.maximum(by_loss, by_passes), 1))
    return lesson


def _faded(factors: Mapping[str, float]) -> dict[str, float]:
    """Clients' factors, one round nearer to 1. Those that have arrived there are left out."""
    return {
        client: own + (1 - own) / FORGETTING_ROUNDS
        for client, own in factors.items()
        if abs(own - 1) > 0.01
    }


def _rarity(view: SelectionView, updates: Updates | None) -> Floats:
    """A factor on each client's lesson that is low if its updates are like the others'.

    Clients whose updates point the same way hold the same kind of data, and share its lesson.

    One that has left keeps its rarity for a while, or it would be called straight back.
    """
    state, rarity = view.state, np.ones(view.available.size)
    known = _faded(state.get("rarity", {}))
    if updates is not None and np.isfinite(updates.cosines).all():
        names, before = [str(client) for client in updates.clients], state.get("cosines", {})
        cosines = state["cosines"] = {
            one: {
                b: _toward(before.get(one, {}).get(b), c) for b, c in zip(names, row, strict=True)
            }
            for one, row in zip(names, updates.cosines.tolist(), strict=True)
        }
        copies = np.maximum([list(row.values()) for row in cosines.values()], 0).sum(axis=1)
        shares = copies**-RARITY / (copies**-RARITY).mean()
        known |= dict(zip(names, shares.tolist(), strict=True))
    state["rarity"] = known
    rarity[list(map(int, known))] = list(known.values())
    return rarity


def _judge_trial(state: dict[str, Any], updates: Updates | None, round_: int) -> None:
    """After a round of doubled turns, keep that length if the updates grew more than the joules.

    They do where the optimiser needs some steps to get going, as with momentum. If they grew
    less, an earlier doubling is taken back. Only clients that trained in both rounds count.
    """
    before = state.pop("norms_per_j", {})
    if updates is None:
        return
    norms = zip(map(str, updates.clients), updates.norms.tolist(), strict=True)
    now = state["norms_per_j"] = {c: n / state["turn_j"] for c, n in norms if 0 < n < math.inf}
    gains = [each / before[client] for client, each in now.items() if client in before]
    if round_ - 1 in TRIAL_ROUNDS and gains:
        if (gain := statistics.median(gains)) > WORTH_LENGTHENING:
            state["steps"] = min(state["ordered_steps"], MOST_STEPS)
        elif gain < 1:
            state["steps"] = state.get("steps", 0) // 2
