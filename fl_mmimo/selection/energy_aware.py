"""Our policy: the cohort that teaches most per joule. docs/policies.md gives the reasoning."""

import math

import numpy as np

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.physics.problem import Floats
from fl_mmimo.selection.view import SelectionView

TIME_PRICE = 0.7  # a round's time is worth the energy of this many median clients
NOISE_ROUNDS = 30.0  # the round in which one client's noise halves what it teaches
FULL_FAIRNESS = 6.0  # at fairness 1, a first turn is worth 2^6 second ones
SHORTLIST = 3  # candidates priced by the allocator for each place


def energy_aware(view: SelectionView, fairness: float = 0.1) -> list[int]:
    """Add clients for as long as that raises the cohort's progress per joule, time included."""
    own_j = view.own_energy_j
    pool = np.flatnonzero(
        view.available & (view.own_device_j < view.battery_j) & (view.samples > 0)
    )
    if not pool.size:
        return view.best(-view.fastest_s, 1)
    pool = view.rng.permutation(pool)  # ties go by lot
    samples, own_j = view.samples[pool], own_j[pool]
    appeal = np.log(view.wait[pool]) / 2 - FULL_FAIRNESS * fairness * np.log1p(
        view.times_trained[pool]
    )
    noise = (view.round / NOISE_ROUNDS) ** 2
    time_j = TIME_PRICE * float(np.median(own_j))
    design = design_named(view.design).stand_in.name  # it ranks cohorts alike, and far sooner

    chosen: list[int] = []
    energy_j, merit = 0.0, 0.0
    while len(chosen) < min(view.cohort_size, pool.size):
        taught = cohort_lesson(chosen, samples, noise)
        # Unweighted, or a client with few samples could be a cheap filler in every round.
        taught *= np.exp((appeal[chosen].sum() + appeal) / (len(chosen) + 1))
        hoped = taught / (energy_j + own_j + time_j)
        hoped[chosen] = -1
        shortlist = (-hoped).argsort(kind="stable")[: min(SHORTLIST, pool.size - len(chosen))]
        price_j = {k: view.price(pool[[*chosen, k]].tolist(), design) for k in shortlist.tolist()}
        best = max(price_j, key=lambda k: taught[k] / (price_j[k] + time_j))
        if chosen and taught[best] / (price_j[best] + time_j) <= merit:
            break
        chosen.append(best)
        energy_j, merit = price_j[best], taught[best] / (price_j[best] + time_j)
        if energy_j == math.inf:
            break
    cohort: list[int] = pool[chosen].tolist()
    return cohort


def cohort_lesson(chosen: list[int], samples: Floats, noise: float) -> Floats:
    """What the cohort would teach with each further client in it.

    FedAvg moves the model by the weighted mean of the clients' steps, so more clients teach no
    faster. They average out each other's noise, which matters more as training goes on.
    """
    total = samples[chosen].sum() + samples
    squares = samples[chosen] @ samples[chosen] + samples**2
    mean_step, effective_size = squares / total, total**2 / squares
    taught: Floats = mean_step * effective_size / (effective_size + noise)
    return taught
