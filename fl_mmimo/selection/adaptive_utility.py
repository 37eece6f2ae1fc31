"""What each client's data still teaches, as `adaptive` reads it from losses and updates.

Its memory of them is in the view's state.
"""

import math
from collections.abc import Mapping

import numpy as np

from fl_mmimo.physics.problem import Floats
from fl_mmimo.selection.view import SelectionView

MEMORY_ROUNDS = 6.0  # of the running means
FRESH_PASSES = 2.0  # data counts as unused for so many passes, whatever its loss
MOST_SURPRISE = 1.5  # a client's loss counts as at most so many times that of fresh data
RARITY = 1.5  # the power of a client's distinctness in its lesson
RIDGE, LEAST_DISTINCTNESS = 0.3, 0.05  # these keep noisy cosines from giving wild weights
# A client that has left comes to count as a new one in so many rounds. With far fewer, the same
# clients are called back in turn, and labels that none of them holds are never found.
FORGETTING_ROUNDS = 150.0


def read(view: SelectionView) -> Floats:
    """Each client's lesson, which is 1 for a client that the model hasn't seen."""
    freshness = _freshness(view)
    return freshness * _rarity(view, freshness)


def toward(mean: float | None, latest: float, weight: float = 1.0) -> float:
    """A running mean after its latest value. It begins at the first one."""
    return latest if mean is None else mean + (latest - mean) * weight / MEMORY_ROUNDS


def _freshness(view: SelectionView) -> Floats:
    """How far each client's data is from used up: from 0 to a little over 1 for unseen data.

    Data is used up once its loss is far below that of data which the model hasn't seen.

    A client's loss during its first pass is such a loss. The model forgets a client that has left,
    so its data becomes fresh again. Without losses, only passes count.
    """
    state, passes = view.state, view.samples_trained / np.maximum(view.samples, 1)
    has_loss = (view.loss >= 0) & (view.loss < math.inf)
    heard = [client for client in state.get("cohort", ()) if has_loss[client]]
    if fresh := [c for c in heard if passes[c] <= 1 or view.times_trained[c] == 1]:
        weight = max(len(fresh) / len(heard), 0.3)
        state["fresh"] = toward(state.get("fresh"), float(view.loss[fresh].mean()), weight)
    before = state.get("shares", {})
    shares = state["shares"] = _faded(before)
    for client in heard if state.get("fresh") else ():
        share = min(float(view.loss[client]) / state["fresh"], MOST_SURPRISE)
        shares[str(client)] = toward(before.get(str(client), 1.0), share)
    by_loss = 1.0 * (has_loss & bool(state.get("fresh")))
    by_loss[list(map(int, shares))] = list(shares.values())
    by_passes = np.sqrt(FRESH_PASSES / np.maximum(passes, FRESH_PASSES))
    freshness: Floats = np.where(passes > 1, np.maximum(by_loss, by_passes), 1)
    return freshness


def _faded(factors: Mapping[str, float]) -> dict[str, float]:
    """Clients' factors, one round nearer to 1. Those that have arrived there are left out."""
    return {
        client: own + (1 - own) / FORGETTING_ROUNDS
        for client, own in factors.items()
        if abs(own - 1) > 0.01
    }


def _rarity(view: SelectionView, freshness: Floats) -> Floats:
    """A factor on each client's lesson that is low if the cohort has others of its kind.

    One that has left keeps its rarity for a while, or it would be called straight back.
    """
    state, updates, rarity = view.state, view.updates, np.ones(view.available.size)
    known = state["rarity"] = _faded(state.get("rarity", {}))
    rarity[list(map(int, known))] = list(known.values())
    if updates is None or not np.isfinite(updates.cosines).all():
        return rarity
    names, before = [str(client) for client in updates.clients], state.get("cosines", {})
    cosines = state["cosines"] = {
        one: {b: toward(before.get(one, {}).get(b), c) for b, c in zip(names, row, strict=True)}
        for one, row in zip(names, updates.cosines.tolist(), strict=True)
    }
    likeness = np.maximum([list(row.values()) for row in cosines.values()], 0)
    distinct = _distinctness(likeness)
    together = (distinct / distinct.mean()) ** RARITY
    known.update(zip(names, together.tolist(), strict=True))
    # Two that are alike may each be spared, but not both. So they are rated as they would
    # leave, the poorest first, and each only against those that are still there.
    staying = list(range(len(names)))
    while staying:
        clients = updates.clients[staying]
        own = (_distinctness(likeness[np.ix_(staying, staying)]) / distinct.mean()) ** RARITY
        poorest = int((own * freshness[clients]).argmin())
        # Without the cap, the last of a cohort that is all alike would seem rare.
        rarity[clients[poorest]] = min(own[poorest], together.max())
        del staying[poorest]
    return rarity


def _distinctness(likeness: Floats) -> Floats:
    """Weights at which each kind of client counts once, so that two of a kind get half each."""
    count = len(likeness)
    weights = np.linalg.lstsq(likeness + RIDGE * np.eye(count), np.ones(count), rcond=None)[0]
    distinct: Floats = np.maximum(weights, LEAST_DISTINCTNESS)
    return distinct
