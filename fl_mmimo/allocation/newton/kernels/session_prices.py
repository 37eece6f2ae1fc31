"""What the prices of one solution say about other orders."""

import math

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.allocation.newton.kernels.dense import dot, forward
from fl_mmimo.allocation.newton.kernels.session_step import Factors
from fl_mmimo.allocation.newton.kernels.session_terms import Duals, Point, Round
from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats


@kernel
def session_worth(r: Round, point: Point, duals: Duals) -> Floats:
    """What a second in each session is worth to each client, as [link, session, position].

    That is the value of the data it could move, less the price of the power, less the price of
    its time. Clients that have left the session are valued too.
    """
    count, cell = r.nats.shape[1], r.cell
    worth, time_price = np.zeros((2, count, count)), np.zeros((2, count))
    for k in range(count):
        compute_s = point.time_slack[2 * count + k] + r.clients[at.FASTEST_S, k]
        saving_w = 2 * cell[at.COMPUTE_WEIGHT] * r.clients[at.WORK_JS2, k] / compute_s**3
        for link in range(2):
            time_price[link, r.position[link, k]] = saving_w + duals.time[2 * count + k]
    for link in range(2):
        limit_w = cell[at.LIMIT_W + link]
        for i in range(count):
            power_w, free, dual_sum = point.sums[link, i, 0], 1 - point.sums[link, i, 1], 0.0
            for j in range(i, count):
                dual_sum += duals.headroom[link, i, j]
            for j in range(count):
                a, error = r.unit_w[link, j] / (cell[at.ANTENNAS] - (count - i)), r.error[link, j]
                per_sinr = cell[at.LINK_WEIGHT + link] * (1 + power_w * error) / free
                per_sinr += dual_sum * (error + (1 / limit_w if link == 0 else 0.0))
                price = duals.data[link, j]
                sinr = min(max(price / (a * per_sinr) - 1, 0.0), limit_w * free / a)
                surplus = price * math.log1p(sinr) - a * per_sinr * sinr
                worth[link, i, j] = surplus - time_price[link, j]
    return worth


@kernel
def swap_outlook(point: Point, duals: Duals, factors: Factors, worth: Floats) -> Floats:
    """What swapping the clients at positions j and j + 1 would save, as [estimate, link, j].

    Only the session between their exits changes. Closing it costs H t^2 / 2, where H is the
    curvature along its length t once all else has adapted. It then opens again, with the other
    client, as far as that pays. The second estimate is hopeful: it takes a third of H.
    """
    count, size = worth.shape[1], point.time_s.size
    outlook, column = np.zeros((2, 2, count - 1)), np.zeros(size)
    for link in range(2):
        for j in range(count - 1):
            i = link * count + j + 1
            for k in range(size):
                column[k] = 1.0 if k == i else 0.0
            forward(factors.time, column, i)
            stiffness = 1 / dot(column, column, size)
            curvature = max(stiffness - factors.opening[i], 1e-12 * stiffness)
            pull_w = worth[link, j + 1, j] - worth[link, j + 1, j + 1] - duals.time[i]
            length_s = point.time_s[i]
            for estimate in range(2):
                bend = curvature / (3 if estimate else 1)
                reopened_s = max(pull_w / bend - length_s, 0.0)
                outlook[estimate, link, j] = bend / 2 * (reopened_s**2 - length_s**2)
    return outlook
