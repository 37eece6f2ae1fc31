"""What `adaptive` reads from losses and updates. Its memory of them is in the view's state."""

import math
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.model.problem import Floats
from fl_mmimo.rounds.updates import Updates
from fl_mmimo.rounds.view import SelectionView

MEMORY_ROUNDS = 6.0  # of the running means
FRESH_PASSES = 2.0  # data counts as unused for so many passes, whatever its loss
MOST_SURPRISE = 2.0  # a client's loss counts as at most so many times that of fresh data
RARITY = 2.0  # the power of a client's rarity in its lesson
RARITY_ROUNDS = 30.0  # in which the rarity of a client that has left is forgotten
STEADY = 0.3  # successive mean updates of a lower cosine are mostly noise
GROWTH = 0.15  # clients that such a round adds to the cohort
TOO_SHORT = 1.15  # turns are too short if an update grows faster than their steps to this power
TRIAL_ROUNDS = (8, 40, 160, 640)
MOST_STEPS = 64


class Signs(NamedTuple):
    """What the rounds so far say."""

    lesson: Floats  # what each client's data still teaches, against fresh data
    growth: float  # the clients that noise has added to the cohort
    steps: int  # the fewest that the clients' optimiser has been seen to need
    tries_longer: bool  # whether this round's turns are twice as long, to see what that does


def read(view: SelectionView) -> Signs:
    """Take in the last round."""
    state, updates = view.state, view.updates
    persistence = updates.persistence if updates else math.nan
    if math.isfinite(persistence):
        state["persistence"] = _toward(state.get("persistence"), persistence)
    # Without a sight of the updates, a larger cohort is the safer one.
    if view.round > 2 and state.get("persistence", 0) < STEADY:
        state["growth"] = state.get("growth", 0.0) + GROWTH
    tries_longer = _try_longer(state, updates, view.round)
    lesson = _freshness(view) * _rarity(view, updates)
    return Signs(lesson, state.get("growth", 0.0), state.get("steps", 0), tries_longer)


def _toward(mean: float | None, latest: float, weight: float = 1.0) -> float:
    return latest if mean is None else mean + (latest - mean) * weight / MEMORY_ROUNDS


def _freshness(view: SelectionView) -> Floats:
    """Data is used up once its loss is far below that of data which the model hasn't seen.

    A client's loss during its first pass is such a loss. Without losses, only passes count.
    """
    state, passes = view.state, view.samples_trained / np.maximum(view.samples, 1)
    losses, shares = state.setdefault("losses", {}), state.setdefault("shares", {})
    heard = [client for client in state.get("cohort", ()) if 0 <= view.loss[client] < math.inf]
    if fresh := [
        client for client in heard if passes[client] <= 1 or view.times_trained[client] == 1
    ]:
        weight = max(len(fresh) / len(heard), 0.3)
        state["fresh"] = _toward(state.get("fresh"), float(view.loss[fresh].mean()), weight)
    for client in heard:
        own = losses[str(client)] = _toward(losses.get(str(client)), float(view.loss[client]))
        if state.get("fresh"):
            shares[str(client)] = min(own / state["fresh"], MOST_SURPRISE)
    by_loss = np.zeros(passes.size)
    by_loss[list(map(int, shares))] = list(shares.values())
    by_passes = FRESH_PASSES / np.maximum(passes, FRESH_PASSES)
    lesson: Floats = np.sqrt(np.where(passes > 1, np.maximum(by_loss, by_passes), 1))
    return lesson


def _rarity(view: SelectionView, updates: Updates | None) -> Floats:
    """Clients whose updates point the same way hold the same kind of data, and share its lesson.

    One that has left keeps its rarity for a while, or it would be called straight back.
    """
    state, rarity = view.state, np.ones(view.available.size)
    known = {
        client: own + (1 - own) / RARITY_ROUNDS
        for client, own in state.get("rarity", {}).items()
        if abs(own - 1) > 0.01
    }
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


def _try_longer(state: dict[str, Any], updates: Updates | None, round_: int) -> bool:
    """Whether to double this round's turns. A doubling stays if it more than doubles the updates.

    That happens where an optimiser needs some steps to get going, as momentum does.
    """
    was_trial, before = state.pop("in_trial", False), state.pop("before", None)
    if updates is None or not (updates.norms > 0).all() or not np.isfinite(updates.norms).all():
        return False
    steps, log_norm = state["ordered_steps"], float(np.log(updates.norms).mean())
    state["before"] = steps, log_norm
    if was_trial and before and steps > before[0]:
        power = (log_norm - before[1]) / math.log(steps / before[0])
        if power > TOO_SHORT:
            state.update(steps=steps, goes_on=True)
        return False
    state["in_trial"] = (
        state.pop("goes_on", False) or round_ in TRIAL_ROUNDS
    ) and steps < MOST_STEPS
    return bool(state["in_trial"])
