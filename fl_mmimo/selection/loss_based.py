"""Baselines that favour clients with a high loss. docs/selection.md has sources."""

import math

import numpy as np

from fl_mmimo.model.errors import InputError
from fl_mmimo.model.problem import Floats
from fl_mmimo.rounds.view import SelectionView


def power_of_choice(view: SelectionView, pool: float = 2.0, fresh: bool = True) -> list[int]:
    """Draw `pool` times K clients in proportion to their data, and keep the highest losses."""
    weights = np.maximum(view.samples[view.candidates], 1e-9)
    count = min(max(round(pool * view.cohort_size), 1), weights.size)
    drawn = view.rng.choice(view.candidates, count, replace=False, p=weights / weights.sum())
    if fresh:
        loss = view.ask_losses(drawn)
        # Later on, weak batteries can explain a silence.
        view.state["answered"] = view.state.get("answered", False) or not np.isnan(loss).all()
        if not view.state["answered"] and count > 1:
            raise InputError(
                "power-of-choice asked clients for their losses and got none. Give the clients an "
                "evaluate handler that reports 'loss', or use power-of-choice:fresh=false."
            )
        loss = np.nan_to_num(loss, nan=-np.inf)
    else:
        _require_losses(view, "power-of-choice")
        loss = np.nan_to_num(view.loss[drawn], nan=np.inf)
    chosen: list[int] = drawn[(-loss).argsort(kind="stable")][: view.cohort_size].tolist()
    return chosen


def oort(view: SelectionView) -> list[int]:
    """Statistical utility with a bonus for staleness and a penalty for slowness."""
    _require_losses(view, "oort")
    return _explore_and_exploit(view, oort_utility(view))


def eafl(view: SelectionView, utility_share: float = 0.75) -> list[int]:
    """Oort's utility, mixed with the share of the battery that is left."""
    _require_losses(view, "eafl")
    score = utility_share * oort_utility(view) + (1 - utility_share) * view.battery_share
    return _explore_and_exploit(view, score)


def oort_utility(view: SelectionView) -> Floats:
    """NaN for a client that has reported no loss yet."""
    reward = view.samples * view.loss_rms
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
    seen = view.best(np.where(tried, np.nan_to_num(score, nan=-1.0), -np.inf))
    seen = [client for client in seen if tried[client]]
    share = max(0.9 * 0.98 ** (view.round - 1), 0.3)
    explored = min(max(round(share * view.cohort_size), view.cohort_size - len(seen)), unseen.size)
    if not explored:
        return seen
    weights = np.maximum(view.samples * _slowness_penalty(view), 1e-9)[unseen]
    drawn = view.rng.choice(unseen, explored, replace=False, p=weights / weights.sum())
    return [*seen[: view.cohort_size - explored], *drawn.tolist()]


def _require_losses(view: SelectionView, name: str) -> None:
    if view.times_trained.any() and np.isnan(view.loss).all():
        raise InputError(
            f"The policy {name} needs each client's training loss, and the replies hold none. "
            "Report it as 'train_loss', or name your metric with loss_key."
        )
