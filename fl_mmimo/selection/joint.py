"""Our policy for clients, work and bits together. docs/policies.md has its rule."""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.physics.problem import Floats, Ints, Mask
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.prices import Tariff
from fl_mmimo.selection.turn_terms import ROOM, able, clients_with_data, of_median_client, terms_for
from fl_mmimo.selection.view import SelectionView

# These describe learning. Whatever describes the cell or the devices comes from the tariff.
DRIFT_STEPS = 36.0  # in a turn this long, a step teaches half of what a first one does
HORIZON_STEPS = 1600.0  # after so many, a lone client's noise halves what a step teaches
NOISE_GROWTH = 3.0
SKEW_STEPS = 2.0  # in a turn this long, a client's skewed data doubles that noise
APPEAL_POWER = 1 / 3  # turns differ less in what they teach than the signs of it do
MEMORY_ROUNDS = 7.0  # of the level of the losses
_STEPS = np.unique(np.round(1.15 ** np.arange(34)))  # the turns that are tried, up to about 100


class Terms(NamedTuple):
    """The best turn in a cohort of some size, for the median client."""

    size: int
    tariff: Tariff
    steps: int
    merit: float


def joint(
    view: SelectionView,
    batch: int = 32,
    horizon: float = HORIZON_STEPS,
    clients: bool = True,
    bits: bool = True,
) -> list[Order]:
    """Short, equal turns, sized so that a round teaches most for its joules and its seconds."""
    batch, state = checks.whole("batch", batch), view.state
    pool = clients_with_data(view)
    noise = min(state.get("steps", 0) / checks.positive("horizon", horizon), 1e3) ** NOISE_GROWTH
    most, bits = min(view.cohort_size, pool.size), bits and view.bits_per_value is not None
    sizes = dict.fromkeys(min(state.get("size", 1) + more, most) for more in (0, 1))
    options = (_terms(view, pool, size, noise, batch, bits) for size in sizes)
    terms = max(options, key=lambda each: each.merit)

    samples = terms.steps * batch
    turn = terms_for(view, terms.tariff.cost_j, samples, bits)
    pool = able(view, pool, terms.tariff, terms.size, turn)
    if clients:
        appeal = _log_appeal(view, samples, obeys=terms.tariff.cost_j.sample > 0)
        worth = APPEAL_POWER * appeal - np.log(terms.tariff.cost_j.of(*turn))
        rank = -worth[pool]
        if rank.size > terms.size:  # sorting all of a large pool would be slow
            contending = ~(rank > np.partition(rank, terms.size)[terms.size])
            pool, rank = pool[contending], rank[contending]
        pool = pool[rank.argsort(kind="stable")]
    cohort = pool[: terms.size].tolist()
    state.update(size=terms.size, steps=state.get("steps", 0) + terms.steps, cohort=cohort)
    return turn.orders(cohort, bits)


def _terms(
    view: SelectionView, pool: Ints, size: int, noise: float, batch: int, bits: bool
) -> Terms:
    """The best turn in a cohort of this size, whose clients share the price of each second."""
    tariff, steps = view.tariff(view.time_price_w / size, size), _STEPS
    cost_j, fastest_s = (of_median_client(each, pool) for each in (tariff.cost_j, tariff.fastest_s))
    turn = terms_for(view, cost_j, steps * batch, bits)
    taught = steps / (1 + steps / DRIFT_STEPS) / (1 + noise * (1 + steps / SKEW_STEPS) / size)
    in_time = view.extends | (fastest_s.of(*turn) <= ROOM * view.deadline_s)
    merit = in_time * taught / (size * cost_j.of(*turn))
    return Terms(size, tariff, int(steps[merit.argmax()]), float(merit.max()))


def _log_appeal(view: SelectionView, samples: int, obeys: Mask) -> Floats:
    """The logarithm of each client's expected progress in a turn, relative to the others'."""
    fresh = np.clip(view.samples / samples, 1e-9, 1)  # past its own data, a turn repeats it
    fresh[~obeys & (view.samples > 0)] = 1  # their counts may be batches
    passes = view.samples_trained / np.maximum(view.samples, 1)
    appeal: Floats = np.log(fresh * np.sqrt(view.wait / (1 + passes))) + _surprise(view)
    return appeal


def _surprise(view: SelectionView) -> Floats:
    """Each client's smoothed log loss, less the running mean of all; 0 while it has none."""
    state, surprise = view.state, np.zeros(view.loss.size)
    known = state.setdefault("surprise", {})
    heard = [client for client in state.get("cohort", ()) if 0 < view.loss[client] < math.inf]
    if heard:
        mean = float(np.log(view.loss[heard]).mean())
        level = state.get("level", mean)
        state["level"] = level + (mean - level) / MEMORY_ROUNDS
    for client in heard:
        latest = math.log(view.loss[client]) - state["level"]
        known[str(client)] = (known.get(str(client), latest) + latest) / 2
    surprise[list(map(int, known))] = list(known.values())
    return surprise
