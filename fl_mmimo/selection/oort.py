"""Oort and EAFL, by their top scores. docs/selection.md compares them with their public code."""

import math

import numpy as np

from fl_mmimo.physics.problem import Floats
from fl_mmimo.selection import fedscale as as_published
from fl_mmimo.selection.rewards import note_cohort, rewards
from fl_mmimo.selection.schedulers import require_losses
from fl_mmimo.selection.view import SelectionView


def oort(view: SelectionView, fedscale: bool = False) -> list[int]:
    """Statistical utility with a bonus for staleness and a penalty for slowness."""
    require_losses(view, "oort")
    return eafl(view, 1.0, fedscale)


def eafl(view: SelectionView, utility_share: float = 0.75, fedscale: bool = False) -> list[int]:
    """Oort's utility, mixed with the share of the battery that is left."""
    require_losses(view, "eafl")
    if fedscale:
        return as_published.select(view, utility_share)
    score = utility_share * oort_utility(view) + (1 - utility_share) * view.battery_share
    return note_cohort(view, _explore_and_exploit(view, score))


def oort_utility(view: SelectionView) -> Floats:
    """Each client's Oort utility, or NaN for one that has never been chosen."""
    reward, _ = rewards(view)
    seen = view.available & ~np.isnan(reward)
    if not seen.any():
        return reward
    reward = np.minimum(reward, np.quantile(reward[seen], 0.9))
    reward = (reward - reward[seen].min()) / (np.ptp(reward[seen]) or 1)
    last_round = np.maximum(view.round - view.wait, 1)
    utility = reward + np.sqrt(0.1 * math.log(view.round) / last_round)
    result: Floats = utility * _slowness_penalty(view)
    return result


def _slowness_penalty(view: SelectionView) -> Floats:
    preferred_s = np.quantile(view.fastest_s[view.candidates], 0.3)
    penalty: Floats = np.minimum(preferred_s / view.fastest_s, 1) ** 2
    return penalty


def _explore_and_exploit(view: SelectionView, score: Floats) -> list[int]:
    tried = view.wait < view.round
    unseen = np.flatnonzero(view.available & ~tried)
    seen = view.best(np.where(tried, score, -np.inf))
    seen = [client for client in seen if tried[client]]
    share = max(0.9 * 0.98 ** (view.round - 1), 0.3)
    explored = min(max(round(share * view.cohort_size), view.cohort_size - len(seen)), unseen.size)
    if not explored:
        return seen
    weights = np.maximum(view.samples * _slowness_penalty(view), 1e-9)[unseen]
    drawn = view.rng.choice(unseen, explored, replace=False, p=weights / weights.sum())
    return [*seen[: view.cohort_size - explored], *drawn.tolist()]
