"""Energy and constraints of the designs with one rate per client and link, and their slopes.

The point is (d_1..d_K, u_1..u_K, D, U, L): each client's time on each link, the window of each
link, and the latency. The slacks are, in this order: 2K for the windows, 2K for the power
limits, K for the top frequencies, one for D + U <= L and one for the deadline. The downlink's
one power limit stands K times, which gives both links one shape.
"""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.model.jit import kernel
from fl_mmimo.model.problem import Floats

SYNC, ASYNC, ALONE = range(3)  # ALONE is the relaxation that bounds the session-based design


class Round(NamedTuple):
    """A round in the notation of docs/method.md."""

    clients: Floats
    cell: Floats
    mode: int
    a: Floats  # power per unit of SINR without interference
    b: Floats  # interference on everyone per unit of SINR
    own_b: Floats  # interference on the client itself only, in the relaxation


class Terms(NamedTuple):
    """Values at one point."""

    sinr: Floats  # [link * K + client]
    sums: Floats  # [link]: u = sum(a sinr), v = sum(b sinr), and the same sums times the time
    slack: Floats


class Curvature(NamedTuple):
    """The Lagrangian's Hessian: 2 by 2 blocks, a border of three, and a part of rank eight."""

    diagonal: Floats  # [link * K + client], without the linear constraints
    compute: Floats  # [client], along its computing time
    stiffness: Floats  # [slack], dual over slack
    basis: Floats  # [4 * link + vector, variable]
    mixing: Floats  # the low-rank part is basis.T @ mixing @ basis


@kernel
def make_round(clients: Floats, cell: Floats, mode: int) -> Round:
    """The coefficients for the array gain of this mode."""
    count = clients.shape[1]
    a, b, own_b = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(count):
        a[k] = clients[at.UNIT_W, k] / (cell[at.ANTENNAS] - (1 if mode == ALONE else count))
        (own_b if mode == ALONE else b)[k] = a[k] * clients[at.ERROR, k]
    return Round(clients, cell, mode, a, b, own_b)


@kernel
def compute_time(mode: int, point: Floats, count: int, client: int) -> float:
    """What the links leave of the latency. Being linear, it also maps a step to its change."""
    down, up = (2 * count, 2 * count + 1) if mode == SYNC else (client, count + client)
    return float(point[2 * count + 2] - point[down] - point[up])


@kernel
def evaluate(r: Round, point: Floats, terms: Terms) -> float:
    """Fill `terms` and return the objective, or infinity outside the feasible set."""
    count, cell, slack = r.a.size, r.cell, terms.slack
    latency_s = point[2 * count + 2]
    total = cell[at.LATENCY_W] * latency_s
    for link in range(2):
        u = v = u_s = v_s = 0.0
        for k in range(count):
            time_s = point[link * count + k]
            sinr = math.expm1(r.clients[at.DOWN_NATS + link, k] / time_s)
            if not (time_s > 0 and r.own_b[k] * sinr < 1):
                return math.inf
            sinr /= 1 - r.own_b[k] * sinr
            terms.sinr[link * count + k] = sinr
            u, v = u + r.a[k] * sinr, v + r.b[k] * sinr
            u_s, v_s = u_s + r.a[k] * sinr * time_s, v_s + r.b[k] * sinr * time_s
            slack[link * count + k] = point[2 * count + link] - time_s
            total += cell[at.SERVED_W] * time_s
        for k in range(count):
            drawn = u if link == 0 and r.mode != ALONE else r.a[k] * terms.sinr[link * count + k]
            slack[(2 + link) * count + k] = 1 - v - drawn / cell[at.LIMIT_W + link]
        terms.sums[link, 0], terms.sums[link, 1] = u, v
        terms.sums[link, 2], terms.sums[link, 3] = u_s, v_s
        total += cell[at.LINK_WEIGHT + link] * (u_s + (v_s * u if link == 0 else u_s * v) / (1 - v))
    for k in range(count):
        time_s = compute_time(r.mode, point, count, k)
        slack[4 * count + k] = time_s - r.clients[at.FASTEST_S, k]
        total += cell[at.COMPUTE_WEIGHT] * r.clients[at.WORK_JS2, k] / time_s**2
    slack[5 * count] = latency_s - point[2 * count] - point[2 * count + 1]
    slack[5 * count + 1] = cell[at.CAP_S] - latency_s
    for i in range(slack.size):
        if not slack[i] > 0:
            return math.inf
    return float(total)


@kernel
def differentiate_link(
    r: Round,
    link: int,
    point: Floats,
    terms: Terms,
    dual: Floats,
    sinr_slope: Floats,
    gradient: Floats,
    curvature: Curvature,
) -> None:
    """Gradient and Hessian of one link's energy, and the curvature of its power limits.

    On both links the energy is sum(a t sinr) + Q F, with Q = sum(q t sinr) and
    F = sum(n sinr) / (1 - v). The downlink has (q, n) = (b, a), and the uplink (a, b).
    """
    count, basis, mixing = r.a.size, curvature.basis, curvature.mixing
    weight, limit_w = r.cell[at.LINK_WEIGHT + link], r.cell[at.LIMIT_W + link]
    shared = link == 0 and r.mode != ALONE
    free = 1 - terms.sums[link, 1]
    big_f, big_q = terms.sums[link, link] / free, terms.sums[link, 3 - link]
    limits, row = (2 + link) * count, 4 * link
    dual_sum = stiffness_sum = 0.0
    for k in range(count):
        dual_sum += dual[limits + k]
        stiffness_sum += curvature.stiffness[limits + k]
    for k in range(count):
        i, a, b = link * count + k, r.a[k], r.b[k]
        time_s, sinr = point[i], terms.sinr[i]
        nats = r.clients[at.DOWN_NATS + link, k] / time_s
        boost = 1 + r.own_b[k] * sinr
        slope = -(1 + sinr / boost) * nats / time_s * boost**2
        bend = -slope * (nats + 2) / time_s + 2 * r.own_b[k] * slope**2 / boost
        q, n = (b, a) if link == 0 else (a, b)
        f_per_sinr, direct = (n + big_f * b) / free, a + big_f * q
        timed_slope, timed_bend = sinr + time_s * slope, 2 * slope + time_s * bend
        sinr_slope[i] = slope
        gradient[i] = weight * (direct * timed_slope + big_q * f_per_sinr * slope)
        gradient[i] += r.cell[at.SERVED_W]
        diagonal = weight * (direct * timed_bend + big_q * f_per_sinr * bend)
        diagonal += bend * (dual_sum * b + (dual_sum if shared else dual[limits + k]) * a / limit_w)
        own_slope = a * slope / limit_w
        basis[row, i], basis[row + 1, i] = q * timed_slope, f_per_sinr * slope
        basis[row + 2, i] = b * slope
        if shared:
            basis[row + 3, i] = own_slope + b * slope
        else:
            basis[row + 3, i] = curvature.stiffness[limits + k] * own_slope
            diagonal += basis[row + 3, i] * own_slope
        curvature.diagonal[i] = diagonal
    mixing[row, row + 1] = mixing[row + 1, row] = weight
    mixing[row + 1, row + 2] = mixing[row + 2, row + 1] = weight * big_q / free
    if shared:
        mixing[row + 3, row + 3] = stiffness_sum
    else:
        mixing[row + 2, row + 3] = mixing[row + 3, row + 2] = 1.0
        mixing[row + 2, row + 2] = stiffness_sum


@kernel
def add_along_compute_time(mode: int, count: int, client: int, amount: float, out: Floats) -> None:
    """Add `amount` times the gradient of a client's computing time."""
    out[2 * count + 2] += amount
    out[2 * count if mode == SYNC else client] -= amount
    out[2 * count + 1 if mode == SYNC else count + client] -= amount


@kernel
def differentiate_compute(r: Round, point: Floats, gradient: Floats, curvature: Curvature) -> None:
    """Complete the gradient, after both links have filled their parts."""
    count = r.a.size
    gradient[2 * count] = gradient[2 * count + 1] = 0.0
    gradient[2 * count + 2] = r.cell[at.LATENCY_W]
    for k in range(count):
        time_s = compute_time(r.mode, point, count, k)
        saving_w = 2 * r.cell[at.COMPUTE_WEIGHT] * r.clients[at.WORK_JS2, k] / time_s**3
        add_along_compute_time(r.mode, count, k, -saving_w, gradient)
        curvature.compute[k] = 3 * saving_w / time_s + curvature.stiffness[4 * count + k]


@kernel
def lagrangian_descent(
    r: Round, sinr_slope: Floats, gradient: Floats, dual: Floats, out: Floats
) -> None:
    """Minus the gradient of objective - dual . slack."""
    count = r.a.size
    for i in range(out.size):
        out[i] = -gradient[i]
    for link in range(2):
        limits, dual_sum = (2 + link) * count, 0.0
        for k in range(count):
            dual_sum += dual[limits + k]
        for k in range(count):
            i = link * count + k
            own = dual_sum if link == 0 and r.mode != ALONE else dual[limits + k]
            per_sinr = dual_sum * r.b[k] + own * r.a[k] / r.cell[at.LIMIT_W + link]
            out[i] -= dual[i] + per_sinr * sinr_slope[i]
            out[2 * count + link] += dual[i]
        out[2 * count + link] -= dual[5 * count]
    for k in range(count):
        add_along_compute_time(r.mode, count, k, dual[4 * count + k], out)
    out[2 * count + 2] += dual[5 * count] - dual[5 * count + 1]


@kernel
def slack_change(r: Round, sinr_slope: Floats, step: Floats, change: Floats) -> None:
    """The first-order change of every slack along `step`."""
    count = r.a.size
    for link in range(2):
        du = dv = 0.0
        for k in range(count):
            i = link * count + k
            du += r.a[k] * sinr_slope[i] * step[i]
            dv += r.b[k] * sinr_slope[i] * step[i]
        for k in range(count):
            i = link * count + k
            drawn = du if link == 0 and r.mode != ALONE else r.a[k] * sinr_slope[i] * step[i]
            change[i] = step[2 * count + link] - step[i]
            change[2 * count + i] = -dv - drawn / r.cell[at.LIMIT_W + link]
    for k in range(count):
        change[4 * count + k] = compute_time(r.mode, step, count, k)
    change[5 * count] = step[2 * count + 2] - step[2 * count] - step[2 * count + 1]
    change[5 * count + 1] = -step[2 * count + 2]
