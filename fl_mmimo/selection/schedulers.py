"""The baselines that take a few lines each. docs/policies.md has their sources."""

import math

import numpy as np

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.common.errors import InputError
from fl_mmimo.physics.problem import Floats
from fl_mmimo.rounds.lone_turns import EXTENSION
from fl_mmimo.rounds.orders import Order
from fl_mmimo.selection.view import SelectionView

FEDCS_SHORTLIST = 4


def remembered(view: SelectionView, key: str, at_first: Floats) -> Floats:
    """An array from the policy's state, with `at_first` for clients that it doesn't know yet."""
    values, stored = np.array(at_first, dtype=float), view.state.get(key, [])
    values[: len(stored)] = stored
    return np.where(np.isnan(values), at_first, values)


def uniform(view: SelectionView) -> list[int]:
    """Draw the cohort uniformly from the available clients."""
    return view.best(np.zeros(view.available.size))


def round_robin(view: SelectionView) -> list[int]:
    """The next clients by number, passing over those that aren't available."""
    pool = view.available.size
    cohort = view.best(-((np.arange(pool) - view.state.get("next", 0)) % pool))
    view.state["next"] = cohort[-1] + 1
    return cohort


def best_channel(view: SelectionView) -> list[int]:
    """Choose the clients with the largest gains."""
    return view.best(view.gain_db)


def proportional_fair(view: SelectionView, step: float = 0.02) -> list[int]:
    """The largest rates over their running means, which start at the first rates."""
    rate_bps = view.rate_bps
    mean_bps = remembered(view, "mean_bps", rate_bps)
    cohort = view.best(rate_bps / mean_bps)
    mean_bps *= 1 - step
    mean_bps[cohort] += step * rate_bps[cohort]
    view.state["mean_bps"] = mean_bps.tolist()
    return cohort


def age(view: SelectionView) -> list[int]:
    """Choose the clients that have waited longest."""
    return view.best(view.wait.astype(float))


def one_line(view: SelectionView) -> list[int]:
    """Choose clients that hold much data, have waited long, and cost little energy."""
    return view.best(view.samples**2 * view.wait / view.own_energy_j)


def fixed_pool(view: SelectionView, samples: int = 64, batch: int | None = None) -> list[Order]:
    """The clients with most data, in every round, each for so many samples."""
    kept = [client for client in view.state.get("pool", ()) if view.available[client]]
    if not kept:  # at first, or once none of them can be reached
        if (
            view.candidates.size > view.cohort_size
            and not view.knows_samples[view.candidates].all()
        ):
            raise InputError(
                "fixed-pool keeps the clients with most data, so it must know their sizes before "
                "they train. Give the run samples=[...], or a client table with that column."
            )
        kept = view.state["pool"] = view.best(view.samples)
    return [Order(client, samples=samples, batch=batch) for client in kept[: view.cohort_size]]


def fedcs(view: SelectionView, share: float = 0.4) -> list[int]:
    """From a random share of the pool, keep adding whoever lengthens the round least."""
    drawn = view.rng.permutation(view.candidates)
    drawn = drawn[: max(math.ceil(share * drawn.size), view.cohort_size)]
    waiting: list[int] = drawn[view.fastest_s[drawn].argsort(kind="stable")].tolist()
    design = design_named(view.design).stand_in.name
    cohort: list[int] = []
    limit_s = view.deadline_s
    while waiting and len(cohort) < view.cohort_size:
        length_s = {c: view.shortest_s([*cohort, c], design) for c in waiting[:FEDCS_SHORTLIST]}
        client = min(length_s, key=length_s.__getitem__)
        if not cohort and length_s[client] > limit_s:  # the round is extended, or lost anyway
            limit_s = EXTENSION * length_s[client]
        if length_s[client] > limit_s:
            break
        cohort.append(client)
        waiting.remove(client)
    return cohort


def lyapunov(view: SelectionView, budget: float = 0.3, v: float = 1.0) -> list[int]:
    """Drift plus penalty, with a queue of overspent energy per client.

    Energies are in units of the first round's median client. At `budget` 1, each client may
    spend per round what that client would under uniform selection.
    """
    cost_j, pool = view.own_energy_j, view.available.size
    finite_j = cost_j[np.isfinite(cost_j)]
    if not finite_j.size:
        return view.best(-view.fastest_s, 1)
    unit_j = view.state.setdefault("unit_j", float(np.median(finite_j)))
    spent = (view.spent_j - remembered(view, "spent_j", np.zeros(pool))) / unit_j
    queue = remembered(view, "queue", np.zeros(pool))
    queue = np.maximum(queue + spent - budget * view.cohort_size / pool, 0)
    view.state.update(queue=queue.tolist(), spent_j=view.spent_j.tolist())
    in_time = np.isfinite(cost_j)
    score = (
        v * view.samples / (view.samples.mean() or 1)
        - queue * np.where(in_time, cost_j, 0) / unit_j
    )
    ranked = view.best(np.where(in_time, score, -np.inf))
    return ranked[:1] + [client for client in ranked[1:] if in_time[client] and score[client] > 0]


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
        require_losses(view, "power-of-choice")
        loss = np.nan_to_num(view.loss[drawn], nan=np.inf)
    chosen: list[int] = drawn[(-loss).argsort(kind="stable")][: view.cohort_size].tolist()
    return chosen


def require_losses(view: SelectionView, name: str) -> None:
    """Refuse to go on if replies have come, and none had a loss."""
    if view.times_trained.any() and np.isnan(view.loss).all():
        raise InputError(
            f"The policy {name} needs each client's training loss, and the replies hold none. "
            "Report it as 'train_loss' or as upload's loss=, or name your metric with loss_key."
        )
