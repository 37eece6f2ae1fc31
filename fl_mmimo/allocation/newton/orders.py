"""The search over the orders in which clients leave the downlink and join the uplink."""

import itertools
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from fl_mmimo.allocation.newton import moves
from fl_mmimo.allocation.newton.kernels import session_solver
from fl_mmimo.allocation.newton.tables import Tables
from fl_mmimo.physics.problem import Floats, Ints

TARGET_GAP = 3e-6
THOROUGH_CLIENTS = 12
WORK_LIMIT = 3e7  # Newton steps times K squared
# The least share of the objective that a swap must promise, if the prices can be trusted or not.
WORTH_TRYING, WORTH_CHECKING = 1e-4, 1e-5
WORTH_HOPING = 1e-3  # the same, for the most that a swap could gain
TRUSTED_MOVES, TRUSTED_JUMPS = 4, 12


class Sessions(NamedTuple):
    """The optimum at fixed orders, in the layout of session_terms.py."""

    orders: Ints  # [link, position]
    objective: float
    steps: int
    time_s: Floats
    rate: Floats
    worth: Floats
    outlook: Floats
    strain: float = 0.0  # the objective's elasticity in the limits on power and frequency
    crowding: float = 0.0  # the largest share of a session's power that only offsets interference


def at_orders(tables: Tables, orders: Ints, guess_s: Floats, cutoff: float = math.inf) -> Sessions:
    """Solve one pair of orders, from a guess of the session lengths."""
    count = tables.count
    work = session_solver.new_workspace(count)
    objective, steps, strain, crowding = session_solver.solve(
        tables.clients, tables.cell, orders, guess_s, TARGET_GAP, cutoff, work
    )
    shape = (2, count, count)
    rate, worth = work.shares["rate"].copy().reshape(shape), work.worth.reshape(shape)
    outlook = work.outlook.reshape(2, 2, count)
    return Sessions(orders, objective, steps, work.time_s, rate, worth, outlook, strain, crowding)


def search(tables: Tables, best: Sessions, bound: float, without_sessions: float) -> Sessions:
    """Change the orders for as long as some move pays.

    The optimum lies between `bound` and `without_sessions`, the asynchronous design's objective.
    """
    tried, steps = {best.orders.tobytes()}, best.steps
    failed: set[Hashable] = set()
    checked = best.objective
    while tables.count > 1 and steps * tables.count**2 < WORK_LIMIT:
        for name, orders in _moves(tables, best, bound, without_sessions):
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


class _Doubt(NamedTuple):
    """How far a solution's prices can be trusted to foresee a move, by empirical thresholds."""

    open_share: float  # of the objective, between it and the bound
    strained: bool  # a limit on power or frequency binds, or the orders look as if one did
    blind: bool  # the prices say next to nothing


def _doubt(tables: Tables, best: Sessions, bound: float, without_sessions: float) -> _Doubt:
    open_share, gain = 1 - bound / best.objective, without_sessions / best.objective
    strained = best.strain > 3e-3
    if tables.count <= 4:
        return _Doubt(open_share, strained, blind=True)
    # Clients that are alike keep one order on both links, unless the round gets tight.
    shuffled = (best.orders[0] != best.orders[1]).sum() > 4 and tables.differ_only_in_gain
    if open_share <= 0.07 and not strained:
        return _Doubt(open_share, strained=shuffled, blind=False)
    # A real link loosens the bound and strains the limits, though little depends on the orders.
    calm = open_share < 0.15 and best.crowding < 0.4 and gain < 1.15 and not shuffled
    is_real = tables.cell["top_rate"].item() < math.inf
    if calm and is_real and best.outlook[1].max() < WORTH_HOPING * best.objective:
        return _Doubt(0.0, strained=False, blind=False)
    blind = open_share > 0.3 or (strained and best.crowding > 0.3)
    if strained and not blind:
        much_at_stake = open_share > 0.1 or gain > 1.2
        blind = shuffled or (
            much_at_stake and (best.crowding > 0.15 or not tables.differ_only_in_gain)
        )
    return _Doubt(open_share, strained, blind)


def _moves(
    tables: Tables, best: Sessions, bound: float, without_sessions: float
) -> Iterator[moves.Move]:
    """The orders to try: those that the prices suggest, and more where prices can't be trusted."""
    open_share, strained, blind = _doubt(tables, best, bound, without_sessions)
    count = tables.count
    likely, hopeful = best.outlook / best.objective
    if blind or strained:
        yield from moves.by_prices(best.orders, best.worth, likely, hopeful, WORTH_CHECKING)
    else:
        suggested = moves.by_prices(best.orders, best.worth, likely, likely, WORTH_TRYING)
        yield from itertools.islice(suggested, TRUSTED_MOVES)
        # The likely gain can be far too low, as it is for the short sessions of tiny payloads.
        yield from moves.single_swaps(best.orders, hopeful, WORTH_HOPING)
    need = tables.clients["unit_w"] * tables.nats
    if blind or strained or open_share > 0.08 or (2 * need.max(axis=1) > need.sum(axis=1)).any():
        yield from moves.weakest_last(best.orders, need)
    if count > THOROUGH_CLIENTS:
        return
    if blind and open_share > 1e-3:
        every_pair = count <= 3 or (count == 4 and (strained or open_share > 0.1))
        yield from moves.all_pairs(count) if every_pair else moves.nearby(best.orders)
    elif open_share > 0.07 and not tables.differ_only_in_gain:
        yield from itertools.islice(moves.jumps(best.orders, best.worth), TRUSTED_JUMPS)
