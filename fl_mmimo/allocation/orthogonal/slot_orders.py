"""TDMA's search for the order of its slots: for the shortest round, and for the cheapest."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from fl_mmimo.allocation.orthogonal.slot_bounds import OrderBounds
from fl_mmimo.allocation.orthogonal.slots import Queue, Slots
from fl_mmimo.allocation.orthogonal.transfers import MARGIN
from fl_mmimo.physics.problem import Floats, Ints

EXACT_SHORTEST, PROVED_CHEAPEST = 7, 5  # up to so many clients, every order is accounted for
PROVED_WITHIN = 1.005
WORTH_SOLVING = 2e-3  # the share of the objective that a change of the orders must promise
MOST_SOLVES = 2  # after the first
EVERY_MOVE = 12  # among more clients, a move goes a few places, or to an end


def quickest(queue: Queue) -> Ints:
    """The orders of the shortest round. For a given downlink, the first to be ready sends first."""
    count, compute_s = queue.clients, queue.transfers.fastest_compute_s

    def with_uplinks(downlinks: Ints) -> Ints:
        ready_s = queue.until_s(0, downlinks, queue.fastest_s) + compute_s
        return np.stack([downlinks, (-ready_s).argsort(axis=1, kind="stable")], axis=1)

    def lateness(candidates: Ints) -> Floats:
        """The latency, with a trace of the other clients' turns to break its many ties."""
        busy_s = queue.busy_s(candidates, queue.fastest_s)
        latency_s = queue.shortest_s(busy_s)
        crowding: Floats = (((busy_s + compute_s) / latency_s[:, None]) ** 16).mean(axis=1)
        return latency_s * (1 + 1e-9 * crowding)

    exact = queue.broadcasts or count <= EXACT_SHORTEST
    starts = with_uplinks(_every_downlink(queue) if exact else _likely_downlinks(queue))
    best: Ints = starts[lateness(starts).argmin()]
    if exact:
        return best
    return _descend(best, lambda orders: with_uplinks(orders[0][_moves(count)]), lateness, 1e-12)


def cheapest(queue: Queue) -> tuple[Slots, float]:
    """The best slots found, and a bound on those of any order, which is 0 if there is none."""
    strongest = (-np.array(queue.transfers.problem.gain_db)).argsort(kind="stable")
    first = np.array([strongest, strongest[::-1]])  # the strongest is first in time on both links
    if not queue.fits(first) and not queue.fits(first := quickest(queue)):
        raise queue.transfers.missed("tdma", queue.latency_s(first))
    solved = [best := queue.solve(first)]
    while len(solved) <= MOST_SOLVES and (orders := _promising(queue, best)) is not None:
        solved.append(queue.solve(orders, best, best.objective_j))
        if solved[-1].objective_j >= best.objective_j:
            break
        best = solved[-1]
    bound_j = _prove(queue, solved) if queue.clients <= PROVED_CHEAPEST else 0.0
    return _best(solved)._replace(steps=sum(slots.steps for slots in solved)), bound_j


def _promising(queue: Queue, best: Slots) -> Ints | None:
    """Orders that fit, and that would be cheaper even if every slot kept its length."""
    if queue.clients == 1:
        return None
    transfers, gap_s = queue.transfers, best.latency_s - best.duration_s.sum()
    second_w = best.client_w.sum() + best.links_w

    def varying_j(candidates: Ints) -> Floats:
        """The cost of the CPUs and of time, with the round as it is or as short as they allow."""
        spare_s = best.latency_s - queue.busy_s(candidates, best.duration_s)
        shift_s = np.maximum((transfers.fastest_compute_s - spare_s).max(axis=1), -gap_s)
        shifts_s = np.array([shift_s, np.maximum(shift_s, 0)])
        cpus_j = transfers.compute_j(spare_s + shifts_s[..., None]).sum(axis=2)
        least_j: Floats = (cpus_j + second_w * shifts_s).min(axis=0)
        return least_j

    fixed_j = best.objective_j - varying_j(best.orders[None])[0]
    orders = _descend(
        best.orders,
        partial(_neighbours, only_uplink=queue.broadcasts),
        lambda candidates: fixed_j + varying_j(candidates),
        WORTH_SOLVING / 5,
    )
    pays = fixed_j + varying_j(orders[None])[0] < best.objective_j * (1 - WORTH_SOLVING)
    return orders if pays and queue.fits(orders) else None


def _prove(queue: Queue, solved: list[Slots]) -> float:
    """Solve the pair of orders with the lowest bound, until none can be much below the best.

    Each solution's prices bound every pair. This adds to `solved`, and returns the lowest bound.
    """
    bounds, downs, ups = OrderBounds(queue), _every_downlink(queue), _every_order(queue.clients)
    down_s, up_s = queue.until_s(0, downs, queue.fastest_s), queue.until_s(1, ups, queue.fastest_s)
    fit = queue.shortest_s(down_s[:, None] + up_s) * MARGIN <= queue.transfers.allowed_s * (
        1 + 1e-12
    )
    bound_j = np.where(fit, 0, math.inf)
    for slots in solved:  # it grows meanwhile
        np.maximum(bound_j, bounds.at(slots, downs, ups), out=bound_j)
        own_down = (downs == slots.orders[0]).all(axis=1).argmax()  # 0 for a broadcast
        own = own_down, (ups == slots.orders[1]).all(axis=1).argmax()
        bound_j[own] = max(bound_j[own], slots.bound_j)
        if slots is solved[-1] and bound_j.min() * PROVED_WITHIN < _best(solved).objective_j:
            down, up = np.unravel_index(bound_j.argmin(), bound_j.shape)
            solved.append(queue.solve(np.array([downs[down], ups[up]]), _best(solved)))
    return float(bound_j.min())


def _best(solved: list[Slots]) -> Slots:
    return min(solved, key=lambda slots: slots.objective_j)


def _likely_downlinks(queue: Queue) -> Ints:
    """Orders that begin with the strongest clients, or with those who have most left to do."""
    (down_s, up_s), transfers = queue.fastest_s.reshape(2, -1), queue.transfers
    compute_s, gain_db = transfers.fastest_compute_s, np.array(transfers.problem.gain_db)
    keys = [-gain_db, -compute_s, down_s - up_s, down_s / compute_s, down_s / (compute_s + up_s)]
    return np.argsort(keys, axis=1, kind="stable")


def _every_downlink(queue: Queue) -> Ints:
    return np.arange(queue.clients)[None] if queue.broadcasts else _every_order(queue.clients)


def _neighbours(orders: Ints, only_uplink: bool) -> Ints:
    """The orders in which one client has moved: on the downlink, the uplink, or both alike."""
    moves = _moves(orders.shape[1])
    found = np.tile(orders, (3, len(moves), 1, 1))
    found[0, :, 1] = orders[1][moves]
    found[1:, :, 0] = orders[0][moves]
    found[2, :, 1] = found[2, :, 0][:, orders[0].argsort()[orders[1]]]
    return found[: 1 if only_uplink else 3].reshape(-1, *orders.shape)


def _descend(
    orders: Ints,
    neighbours: Callable[[Ints], Ints],
    cost: Callable[[Ints], Floats],
    least_share: float,
) -> Ints:
    """Move to the cheapest neighbour for as long as that saves this share."""
    least = cost(orders[None])[0]
    for _ in range(2 * orders.shape[1]):
        costs = cost(candidates := neighbours(orders))
        if not costs.min() < least * (1 - least_share):
            break
        orders, least = candidates[costs.argmin()], costs.min()
    return orders


@lru_cache(maxsize=8)
def _every_order(count: int) -> Ints:
    """A row for each order of so many clients."""
    return np.array(list(itertools.permutations(range(count))))


@lru_cache(maxsize=32)
def _moves(count: int) -> Ints:
    """A row of positions for each way to move one client to another place."""
    found = []
    for source, target in itertools.permutations(range(count), 2):
        near = count <= EVERY_MOVE or abs(source - target) <= 2 or target in (0, count - 1)
        if near and target != source - 1:  # which is the same as its neighbour's move
            positions = list(range(count))
            positions.insert(target, positions.pop(source))
            found.append(positions)
    return np.array(found)
