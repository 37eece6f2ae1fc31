"""A policy that keeps a small, varied cohort awake for short turns. docs/policies.md has it."""

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.prices import Linear, Tariff
from fl_mmimo.selection.turn_terms import ROOM, able, clients_with_data, of_median_client, terms_for
from fl_mmimo.selection.view import SelectionView

# A turn's steps, the share of a batch that each takes, and the passes over a client's data in which
# its wear comes to 1. Without a server step, the model moves only by the clients' own steps.
WITH_A_SERVER_STEP, WITHOUT_ONE = (2, 1, 6), (16, 0.5, 24)
LEAST_BATCH, LARGEST_BATCH = 16, 64
FIRST_SIZE, LEAST_SIZE, NEWCOMERS = 10, 4, 3
SPARE = 0.6  # the score at which a member leaves
THRIFT = 1.25  # joules on turns, for each joule on waking
USUAL_STAY = 20  # turns, over which a newcomer's waking is spread
LONGEST_PASS = 4000  # samples; or a large client that adds nothing would be tried again and again
MEETINGS = 3  # later cosines show the model's errors more than the clients' data
RIDGE = 0.1  # keeps noisy cosines from explaining everything


def adaptive(
    view: SelectionView, batch: int | None = None, breadth: float = 0.0, bits: bool = True
) -> list[Order]:
    """Short turns for a few clients that differ from each other, until their data is used up.

    `bits` only tells the run to compress, if it doesn't already.
    """
    steps, share, passes = WITH_A_SERVER_STEP if view.server_step else WITHOUT_ONE
    breadth = checks.within("breadth", breadth, 0, 1)
    pool, state, most = clients_with_data(view), view.state, view.cohort_size
    size = min(FIRST_SIZE, most)
    tariff = view.tariff(view.time_price_w / size, size)
    awake_j = tariff.cost_j.turn - view.reach_j - view.time_price_w / size * view.reach_s
    cost_j = tariff.cost_j._replace(turn=awake_j)
    if batch is None:
        batch = int(share * _balanced_batch(view, cost_j, pool))
    batch = checks.whole("batch", batch)
    turn = terms_for(view, cost_j, batch * _in_time(view, tariff, pool, steps, batch), False)
    pool = able(view, pool, tariff, size, turn)
    turn_j = cost_j.of(*turn)

    turns: dict[int, int] = state.get("turns", {})  # of each member, in its present stay
    stay = passes * np.maximum(view.samples, 1) / (steps * batch) / (1 + 30 * breadth)
    members, leaving = _staying(view, {k: (count / stay[k]) ** 2 for k, count in turns.items()})
    cohort = [k for k in members if k in pool][:most]

    unused = view.samples.clip(1) / (1 + view.samples_trained / view.samples.clip(1, LONGEST_PASS))
    merit = unused / (1 + view.times_trained) ** breadth / (view.reach_j + USUAL_STAY * turn_j)
    wanted = min(max(len(members), LEAST_SIZE) + NEWCOMERS, most) if turns else size
    outside = pool[~np.isin(pool, list(turns))]
    new = outside[np.argsort(-merit[outside], kind="stable")][: wanted - len(cohort)]
    waking_j = view.reach_j[new].sum() + view.time_price_w * view.reach_s[new].max(initial=0)
    if new.size and (not cohort or state.get("turns_j", 0) >= THRIFT * waking_j):
        cohort, state["turns_j"] = cohort + new.tolist(), 0.0
    spared = [k for k in reversed(leaving) if k in pool]  # until others have been woken
    cohort += spared[: max(min(LEAST_SIZE, most) - len(cohort), 0)]

    state["turns"] = {k: turns.get(k, 0) + (k in cohort) for k in members + cohort}
    state["turns_j"] = state.get("turns_j", 0.0) + float(turn_j[cohort].sum())
    return [Order(k, samples=int(turn.samples), batch=batch) for k in cohort]


def _staying(view: SelectionView, wear: dict[int, float]) -> tuple[list[int], list[int]]:
    """The members that stay, and those that leave in their order.

    Of two that are alike, either may be spared, but not both. So they leave one at a time.
    """
    members, leaving = list(wear), []
    cosines = _cosines(view, members)
    while members:
        values, vectors = np.linalg.eigh(cosines)
        unexplained = 1 / (vectors**2 / (np.maximum(values, 0) + RIDGE)).sum(axis=1)
        spare = (1 + 2 * RIDGE - unexplained) * (1 + np.array([wear[k] for k in members]))
        if spare[at := int(spare.argmax())] < SPARE:
            break
        leaving.append(members.pop(at))
        cosines = np.delete(np.delete(cosines, at, 0), at, 1)
    return members, leaving


def _cosines(view: SelectionView, members: list[int]) -> Floats:
    """The mean cosine of each two members' updates in their first rounds together, from 0 on."""
    known: dict[tuple[int, int], list[float]] = view.state.get("meetings", {})
    if updates := view.updates:
        clients = updates.clients.tolist()
        for one, row in zip(clients, np.nan_to_num(updates.cosines).tolist(), strict=True):
            for other, cosine in zip(clients, row, strict=True):
                known[one, other] = [*known.get((one, other), ()), cosine][:MEETINGS]
    pairs = [(one, other) for one in members for other in members]
    kept = view.state["meetings"] = {pair: known[pair] for pair in pairs if pair in known}
    means = [1 if a == b else max(float(np.mean(kept.get((a, b), 0))), 0) for a, b in pairs]
    return np.array(means, float).reshape(len(members), len(members))


def _balanced_batch(view: SelectionView, cost_j: Linear, pool: Ints) -> float:
    """The samples whose computing costs the median client as much as its messages do."""
    median_j = of_median_client(cost_j, pool)
    messages_j = median_j.of(0, *view.bits_per_value or (0, 0)).item()
    samples = messages_j / sample_j if (sample_j := median_j.sample.item()) else LARGEST_BATCH
    return float(np.clip(samples, LEAST_BATCH, LARGEST_BATCH))


def _in_time(view: SelectionView, tariff: Tariff, pool: Ints, steps: int, batch: int) -> int:
    """So many steps, or as many as the median client has the time for."""
    fastest_s = of_median_client(tariff.fastest_s, pool)
    if view.extends or not (step_s := batch * fastest_s.sample.item()):
        return steps
    spare_s = ROOM * view.deadline_s - fastest_s.of(0, *view.bits_per_value or (0, 0)).item()
    return max(int(min(steps, spare_s / step_s)), 1)
