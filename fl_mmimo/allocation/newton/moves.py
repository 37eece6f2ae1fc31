"""Other orders to try. Orders are [link, position], with the uplink counted from its end."""

import itertools
import math
from collections.abc import Hashable, Iterator

import numpy as np

from fl_mmimo.physics.problem import Floats, Ints

REACH = 3  # places

Move = tuple[Hashable, Ints]  # a name that outlasts other moves, and the new orders


def by_prices(
    orders: Ints, worth: Floats, likely: Floats, hopeful: Floats, least: float
) -> Iterator[Move]:
    """The moves that a solution's prices suggest, the boldest first, down to a gain of `least`."""
    swaps = _ranked(likely, least)
    if len(swaps) > 2:
        yield "by prices", _best_response(orders, worth)
    while len(swaps) > 1:
        yield tuple(_name(orders, *swap) for swap in swaps), _swapped(orders, swaps)
        swaps = swaps[: len(swaps) // 2]
    yield from single_swaps(orders, hopeful, least)
    for link, place in _ranked(hopeful, least):
        yield _exchanged(orders, orders[link, place], orders[link, place + 1])


def single_swaps(orders: Ints, gain: Floats, least: float) -> Iterator[Move]:
    """Each swap of two neighbours whose gain, given as [link, place], is above `least`."""
    for swap in _ranked(gain, least):
        yield _name(orders, *swap), _swapped(orders, [swap])


def weakest_last(orders: Ints, need: Floats) -> Iterator[Move]:
    """Give the clients that need most energy the emptiest sessions.

    Prices can't see this far: a very weak client may gain enough from having the array to itself
    to pay for hurrying all the others.
    """
    hardest = need.argsort(kind="stable")
    yield "sorted", hardest
    for link in range(2):
        yield ("sorted", link), _with(orders, link, hardest[link].tolist())
        order = orders[link].tolist()
        yield _inserted(orders, link, order.index(hardest[link, -1]), len(order) - 1)


def jumps(orders: Ints, worth: Floats) -> Iterator[Move]:
    """Moves of one client by a few places, ranked by what the changed sessions gain a second.

    A client may gain from leaving two or three places on, though each swap on the way loses.
    """
    count, ranked = orders.shape[1], []
    for link, price in enumerate(worth.tolist()):
        for near in range(count):
            for far in range(near + 1, min(near + REACH + 1, count)):
                changed = range(near + 1, far + 1)
                ranked.append((sum(price[s][near] - price[s][s] for s in changed), link, near, far))
                if len(changed) > 1:  # a swap is the same both ways
                    gain = sum(price[s][s - 1] - price[s][far] for s in changed)
                    ranked.append((gain, link, far, near))
    for _, link, source, target in sorted(ranked, reverse=True):
        yield _inserted(orders, link, source, target)


def all_pairs(count: int) -> Iterator[Move]:
    """Every pair of orders."""
    for pair in itertools.product(itertools.permutations(range(count)), repeat=2):
        yield pair, np.array(pair)


def nearby(orders: Ints) -> Iterator[Move]:
    """Every move of a client by a few places, whatever the prices say."""
    count = orders.shape[1]
    for distance in range(1, REACH + 1):
        for link, near in itertools.product(range(2), range(count - distance)):
            yield _inserted(orders, link, near, near + distance)
            yield _inserted(orders, link, near + distance, near)
            yield _exchanged(orders, orders[link, near], orders[link, near + distance])


def _with(orders: Ints, link: int, order: list[int]) -> Ints:
    changed = orders.copy()
    changed[link] = order
    return changed


def _inserted(orders: Ints, link: int, source: int, target: int) -> Move:
    """Move one client to another place on one link."""
    order = orders[link].tolist()
    name = (link, order[min(source, target)], order[max(source, target)], source - target)
    order.insert(target, order.pop(source))
    return name, _with(orders, link, order)


def _exchanged(orders: Ints, first: int, second: int) -> Move:
    """Let two clients take each other's places on both links."""
    changed = orders.copy()
    changed[orders == first], changed[orders == second] = second, first
    return (first, second), changed


def _ranked(share: Floats, least: float) -> list[tuple[int, int]]:
    """The (link, place) of each entry above `least`, largest first."""
    flat = share.ravel()
    ranked = (-flat).argsort()[: np.count_nonzero(flat > least)]
    return [divmod(index, share.shape[1]) for index in ranked.tolist()]


def _name(orders: Ints, link: int, place: int) -> Hashable:
    return link, orders[link, place], orders[link, place + 1], -1


def _best_response(orders: Ints, worth: Floats) -> Ints:
    """The orders in which, before each session, the client to whom it is worth least leaves."""
    changed, count = np.empty_like(orders), orders.shape[1]
    for link in range(2):
        left = worth[link].copy()
        for session in range(count):
            leaver = left[min(session + 1, count - 1)].argmin()
            left[:, leaver] = math.inf
            changed[link, session] = orders[link, leaver]
    return changed


def _swapped(orders: Ints, swaps: list[tuple[int, int]]) -> Ints:
    """Exchange the client at each (link, place) with the next, unless one has already moved."""
    changed = orders.copy()
    for link, place in swaps:
        pair = orders[link, place : place + 2]
        if changed[link, place] == pair[0] and changed[link, place + 1] == pair[1]:
            changed[link, place : place + 2] = pair[::-1]
    return changed
