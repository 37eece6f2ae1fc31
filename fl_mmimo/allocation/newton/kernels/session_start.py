"""A start for the session-based design at fixed orders, from a guess of the session lengths."""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.session_terms import (
    Point,
    Round,
    evaluate_session,
    time_slacks,
)
from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats, Ints


@kernel
def make_round(clients: Floats, cell: Floats, orders: Ints) -> Round:
    """Arrange the clients by their positions on each link."""
    count = clients.shape[1]
    position, table = np.empty_like(orders), np.zeros((4, 2, count))
    for link in range(2):
        for j in range(count):
            k = orders[link, j]
            position[link, k] = j
            table[0, link, j], table[1, link, j] = clients[at.UNIT_W, k], clients[at.ERROR, k]
            table[2, link, j] = clients[at.DOWN_NATS + link, k]
    return Round(clients, cell, position, table[0], table[1], table[2], table[3])


@kernel
def empty_point(count: int) -> Point:
    """Room for the variables and what follows from them."""
    shape = (2, count, count)
    return Point(
        np.zeros(shape),
        np.zeros(2 * count + 1),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros((2, count, 3)),
        np.zeros(3 * count + 2),
    )


@kernel
def steady_rates(r: Round, point: Point, link: int) -> bool:
    """Give each client one rate in all its sessions. Returns whether the powers allow that."""
    count, end_s = r.nats.shape[1], 0.0
    for j in range(count):
        end_s += point.time_s[link * count + j]
        r.pace[link, j] = end_s / r.nats[link, j]
        for i in range(j + 1):
            point.rate[link, i, j] = 1 / r.pace[link, j]
    for i in range(count):
        evaluate_session(r, point, link, i)
        for j in range(i, count):
            if not point.headroom[link, i, j] > 0.02:
                return False
    return True


@kernel
def start(r: Round, guess_s: Floats, point: Point) -> float:
    """Fill `point` so that it meets every limit but the deadline. Returns the latency it needs."""
    count, time_s = r.nats.shape[1], point.time_s
    for link in range(2):
        first, end_s = link * count, 0.0
        for i in range(first, first + count):
            end_s += guess_s[i]
        # From the last session back, open each one a little at the cost of those before it.
        opened_s = end_s
        for i in range(first + count - 1, first, -1):
            end_s -= guess_s[i]
            before_s = max(min(end_s, opened_s * (1 - 0.1 / count)), 1e-9 * opened_s)
            time_s[i], opened_s = opened_s - before_s, before_s
        time_s[first] = opened_s
        stretch = 0.02
        while not steady_rates(r, point, link) and stretch < math.inf:
            time_s[first] *= 1 + stretch
            stretch *= 2
    time_s[2 * count] = 0.0
    time_slacks(r, time_s, 1.0, point.time_slack)
    needed_s = 0.0
    for i in range(2 * count, 3 * count + 1):
        needed_s = max(needed_s, -point.time_slack[i])
    return needed_s
