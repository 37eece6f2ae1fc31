"""Oort as FedScale implements it by default, with its scale, its draws and its pacer; and EAFL."""

import math

import numpy as np

from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.selection.schedulers import require_losses
from fl_mmimo.selection.view import SelectionView

FIRST_PERCENTILE, PACER_PERCENTILES, PACER_ROUNDS = 30.0, 5.0, 20
CLIP_QUANTILE, CUT_OFF = 0.9, 0.05
EXPLOIT_WINDOW, EXPLORE_WINDOW = 10, 5  # candidates for each place


def oort(view: SelectionView) -> list[int]:
    """Statistical utility with a bonus for staleness and a penalty for slowness."""
    require_losses(view, "oort")
    return _select(view, 1.0)


def eafl(view: SelectionView, utility_share: float = 0.75) -> list[int]:
    """Oort, with the share of the battery that is left mixed into its reward."""
    require_losses(view, "eafl")
    return _select(view, utility_share)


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


def _select(view: SelectionView, utility_share: float) -> list[int]:
    """Choose as FedScale's Oort does. Below a `utility_share` of 1, batteries count, as in EAFL."""
    size, tried = view.cohort_size, view.wait < view.round
    reward, fresh = rewards(view)
    _pace(view, mean_of(fresh[: view.state.get("exploited", 0)], 0.0))
    if utility_share < 1:
        scaled = reward / (np.nanmax(reward, initial=0) or 1)
        reward = utility_share * scaled + (1 - utility_share) * view.battery_share
    penalty = _slowness_penalty(view)
    score = np.nan_to_num(utility(view, reward, penalty))
    seen = np.array(view.best(np.where(tried, score, -np.inf), view.candidates.size), dtype=int)
    seen, unseen = seen[tried[seen]], view.rng.permutation(np.flatnonzero(view.available & ~tried))
    share = max(0.9 * 0.98 ** (view.round - 1), 0.3)
    explored = min(max(int(share * size + 1e-9), size - seen.size), unseen.size)
    exploited = min(size - explored, seen.size)
    if exploited < seen.size:
        good = np.count_nonzero(score[seen] >= CUT_OFF * score[seen[exploited]])
        seen = _drawn(view, seen[: max(good, EXPLOIT_WINDOW * exploited + 1)], score, exploited)
    promise = view.samples * penalty
    unseen = unseen[(-promise[unseen]).argsort(kind="stable")][: EXPLORE_WINDOW * explored]
    cohort: list[int] = [
        *seen[:exploited].tolist(),
        *_drawn(view, unseen, promise, explored).tolist(),
    ]
    view.state["exploited"] = exploited
    return note_cohort(view, cohort)


def _drawn(view: SelectionView, clients: Ints, weight: Floats, count: int) -> Ints:
    if not count:
        return clients[:0]
    weights = np.maximum(weight[clients], 1e-9)
    return view.rng.choice(clients, count, replace=False, p=weights / weights.sum())


def _pace(view: SelectionView, last_reward: float) -> None:
    """Oort's pacer: once the rewards have gone flat, let slower clients in."""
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


def rewards(view: SelectionView) -> tuple[Floats, Floats]:
    """Every client's reward, NaN if never chosen; and the last cohort's, NaN for a lost turn.

    A client whose last turn was lost has the mean reward of that round.
    """
    state, reward = view.state, view.samples * view.loss_rms
    last = np.array(state.get("cohort", []), dtype=int)
    fresh = np.where(view.times_trained[last] > state.get("turns", []), reward[last], np.nan)
    usual = mean_of(reward, 1.0)
    lost = {client: value for client, value in state.get("lost", []) if client not in last}
    lost |= dict.fromkeys(last[np.isnan(fresh)].tolist(), mean_of(fresh, usual))
    state["lost"] = list(lost.items())
    reward[list(lost)] = list(lost.values())
    return np.where((view.wait < view.round) & np.isnan(reward), usual, reward), fresh


def note_cohort(view: SelectionView, cohort: list[int]) -> list[int]:
    """Return the cohort, and store it so that the next round can tell whose turn was lost."""
    view.state.update(cohort=cohort, turns=view.times_trained[cohort].tolist())
    return cohort


def mean_of(values: Floats, otherwise: float) -> float:
    """The mean of the values that aren't NaN, or `otherwise` if there are none."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else otherwise
