"""The search over the orders in which clients leave the downlink and join the uplink."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from fl_mmimo.allocation.newton import moves
from fl_mmimo.allocation.newton.kernels.entries import solve_sessions
from fl_mmimo.allocation.newton.tables import Tables
from fl_mmimo.model.problem import Floats, Ints

TARGET_GAP = 3e-6
THOROUGH_CLIENTS = 12
WORK_LIMIT = 3e7  # Newton steps times K squared


class Sessions(NamedTuple):
    """The optimum at fixed orders, in the layout of session_terms.py."""

    orders: Ints  # [link, position]
    objective: float
    steps: int
    time_s: Floats
    rate: Floats
    worth: Floats
    outlook: Floats


def at_orders(tables: Tables, orders: Ints, guess_s: Floats, cutoff: float = math.inf) -> Sessions:
    """Solve one pair of orders, from a guess of the session lengths."""
    return Sessions(
        orders, *solve_sessions(tables.clients, tables.cell, orders, guess_s, TARGET_GAP, cutoff)
    )


def search(tables: Tables, best: Sessions, bound: float) -> Sessions:
    """Change the orders for as long as some move pays."""
    tried, steps = {best.orders.tobytes()}, best.steps
    failed: set[Hashable] = set()
    checked = best.objective
    while tables.count > 1 and steps * tables.count**2 < WORK_LIMIT:
        for name, orders in _moves(tables, best, bound):
            if name in failed or orders.tobytes() in tried:
                continue
            tried.add(orders.tobytes())
            trial = at_orders(tables, orders, best.time_s, best.objective)
            steps += trial.steps
            if trial.objective < best.objective * (1 - TARGET_GAP):
                best = trial
                break
            failed.add(name)
            if steps * tables.count**2 >= WORK_LIMIT:
                break
        else:
            if best.objective > checked * (1 - 1e-3):
                break
            # So much has changed that moves which failed may pay now.
            checked, failed = best.objective, set()
    return best._replace(steps=steps)


def _moves(tables: Tables, best: Sessions, bound: float) -> Iterator[moves.Move]:
    yield from moves.by_prices(best.orders, best.worth, best.outlook / best.objective)
    yield from moves.weakest_last(best.orders, tables.clients)
    # The more the bound leaves open, the more sessions matter and the less the prices foresee.
    open_share, count = 1 - bound / best.objective, tables.count
    if open_share < 1e-3:
        return
    if count <= 3 or (count == 4 and open_share > 0.1):
        yield from moves.all_pairs(count)
    elif count == 4 or (count <= THOROUGH_CLIENTS and open_share > 0.25):
        yield from moves.nearby(best.orders, reach=3)
    elif count <= THOROUGH_CLIENTS and open_share > 0.08:
        yield from moves.nearby(best.orders, reach=1)
