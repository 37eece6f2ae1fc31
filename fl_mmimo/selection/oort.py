"""Oort as FedScale runs it, with its defaults, and EAFL. docs/selection.md lists our departures."""

import math
from collections.abc import Callable

import numpy as np

from fl_mmimo.model.problem import Floats, Ints, Mask
from fl_mmimo.rounds.view import SelectionView
from fl_mmimo.selection.loss_based import require_losses

FIRST_PERCENTILE, PACER_PERCENTILES, PACER_ROUNDS = 30.0, 5.0, 20
CLIP_QUANTILE, CUT_OFF = 0.9, 0.05
EXPLOIT_WINDOW, EXPLORE_WINDOW = 10, 5  # candidates for each place


def oort(view: SelectionView, sample: bool = True) -> list[int]:
    """Statistical utility with a bonus for staleness and a penalty for slowness."""
    require_losses(view, "oort")
    return _select(view, lambda reward: reward, sample)


def eafl(view: SelectionView, utility_share: float = 0.75, sample: bool = True) -> list[int]:
    """Oort, with the share of the battery that is left mixed into the reward."""
    require_losses(view, "eafl")

    def mixed(reward: Floats) -> Floats:
        scaled = reward / (np.nanmax(reward, initial=0) or 1)
        return utility_share * scaled + (1 - utility_share) * view.battery_share

    return _select(view, mixed, sample)


def utility(view: SelectionView, reward: Floats, penalty: Floats) -> Floats:
    """Each client's score; NaN for one without a reward."""
    known = np.sort(reward[view.available & ~np.isnan(reward)])
    if not known.size:
        return reward
    least, clip = 0.999 * known[0], known[int(CLIP_QUANTILE * known.size)]
    scaled = (np.minimum(reward, clip) - least) / max(known[-1] - least, 1e-4)
    last_round = np.maximum(view.round - view.wait, 1)
    score: Floats = (scaled + np.sqrt(0.1 * math.log(view.round) / last_round)) * penalty
    return score


def _select(view: SelectionView, mixed: Callable[[Floats], Floats], sample: bool) -> list[int]:
    size, tried = view.cohort_size, view.wait < view.round
    reward, penalty = _rewards(view, tried), _slowness_penalty(view)
    score = np.nan_to_num(utility(view, mixed(reward), penalty))
    seen = np.array(view.best(np.where(tried, score, -np.inf), view.candidates.size), dtype=int)
    seen, unseen = seen[tried[seen]], view.rng.permutation(np.flatnonzero(view.available & ~tried))
    share = max(0.9 * 0.98 ** (view.round - 1), 0.3)
    explored = min(max(int(share * size + 1e-9), size - seen.size), unseen.size)
    exploited = min(size - explored, seen.size)
    if sample and exploited < seen.size:
        good = np.count_nonzero(score[seen] >= CUT_OFF * score[seen[exploited]])
        seen = _drawn(view, seen[: max(good, EXPLOIT_WINDOW * exploited + 1)], score, exploited)
    promise = view.samples * penalty
    unseen = unseen[(-promise[unseen]).argsort(kind="stable")][: EXPLORE_WINDOW * explored]
    cohort: list[int] = [
        *seen[:exploited].tolist(),
        *_drawn(view, unseen, promise, explored).tolist(),
    ]
    turns = view.times_trained[cohort].tolist()
    view.state.update(cohort=cohort, turns=turns, exploited=exploited)
    return cohort


def _drawn(view: SelectionView, clients: Ints, weight: Floats, count: int) -> Ints:
    if not count:
        return clients[:0]
    weights = np.maximum(weight[clients], 1e-9)
    return view.rng.choice(clients, count, replace=False, p=weights / weights.sum())


def _rewards(view: SelectionView, tried: Mask) -> Floats:
    """Samples times loss. A client whose last turn was lost has the mean reward of that round."""
    state, reward = view.state, view.samples * view.loss_rms
    last = np.array(state.get("cohort", []), dtype=int)
    heard = (view.times_trained[last] > state.get("turns", [])) & ~np.isnan(reward[last])
    usual = _mean(reward[~np.isnan(reward)], 1.0)
    lost = {client: value for client, value in state.get("lost", []) if client not in last}
    lost |= dict.fromkeys(last[~heard].tolist(), _mean(reward[last[heard]], usual))
    state["lost"] = list(lost.items())
    exploited = last[heard & (np.arange(last.size) < state.get("exploited", 0))]
    _pace(view, _mean(reward[exploited], 0.0))
    reward[list(lost)] = list(lost.values())
    return np.where(tried & np.isnan(reward), usual, reward)


def _mean(values: Floats, otherwise: float) -> float:
    return float(values.mean()) if values.size else otherwise


def _pace(view: SelectionView, last_reward: float) -> None:
    """When the rewards have gone flat, slower clients are let in."""
    state = view.state
    recent = state["recent"] = [*state.get("recent", []), last_reward][-2 * PACER_ROUNDS :]
    percentile = state.get("percentile", FIRST_PERCENTILE)
    if view.round % PACER_ROUNDS == 0 and len(recent) == 2 * PACER_ROUNDS:
        before, since = sum(recent[:PACER_ROUNDS]), sum(recent[PACER_ROUNDS:])
        if abs(since - before) <= 0.1 * before:
            percentile = min(percentile + PACER_PERCENTILES, 100)
        elif abs(since - before) >= 5 * before:
            percentile = max(percentile - PACER_PERCENTILES, PACER_PERCENTILES)
    state["percentile"] = percentile


def _slowness_penalty(view: SelectionView) -> Floats:
    durations_s = np.sort(view.fastest_s[view.candidates])
    place = min(int(durations_s.size * view.state["percentile"] / 100), durations_s.size - 1)
    penalty: Floats = np.minimum(durations_s[place] / view.fastest_s, 1) ** 2
    return penalty
