"""From a solver's times and rates to powers and frequencies, in the problem's client order."""

import math

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.model.jit import entry
from fl_mmimo.model.problem import Floats, Ints


@entry
def read_out(
    clients: Floats,
    cell: Floats,
    source: Ints,
    orders: Ints,
    rate: Floats,
    time_s: Floats,
    in_phases: bool,
) -> tuple[Floats, Floats, NDArray[np.bool_], Floats, float, float]:
    """Returns powers, durations, who is served, computing times, latency and energy.

    `rate` is [link, session, position]; with a single session each client has its own duration.
    The CPUs fill the time between the links.
    """
    _, sessions, count = rate.shape
    power_w, duration_s = np.zeros(rate.shape), np.zeros(rate.shape)
    active = np.zeros(rate.shape, np.bool_)
    # Without a price on latency, the barrier stops just short of the deadline.
    latency_s = time_s[-1] if cell[at.LATENCY_W] > 0 else cell[at.CAP_S]
    compute_s, windows_s, energy_j = np.zeros(count), 0.0, cell[at.LATENCY_W] * latency_s
    for link in range(2):
        longest_s = 0.0
        for i in range(sessions):
            row, u, v = sessions - 1 - i if link else i, 0.0, 0.0
            for j in range(i, count):
                k = orders[link, j]
                quiet_w = math.expm1(rate[link, i, j]) * clients[at.UNIT_W, k]
                quiet_w /= cell[at.ANTENNAS] - (count - i)
                power_w[link, row, source[k]] = quiet_w
                u, v = u + quiet_w, v + quiet_w * clients[at.ERROR, k]
            for j in range(i, count):
                k = orders[link, j]
                at_ = (link, row, source[k])
                power_w[at_] *= 1 / (1 - v) if link else 1 + clients[at.ERROR, k] * u / (1 - v)
                duration_s[at_], active[at_] = (
                    time_s[link * count + (i if sessions > 1 else j)],
                    True,
                )
                drawn_w = cell[at.LINK_WEIGHT + link] * power_w[at_] + cell[at.SERVED_W]
                energy_j += drawn_w * duration_s[at_]
                compute_s[source[k]] -= duration_s[at_]
                longest_s = max(longest_s, duration_s[at_])
        windows_s += longest_s
    for k in range(count):
        compute_s[source[k]] = latency_s + (-windows_s if in_phases else compute_s[source[k]])
        energy_j += clients[at.WORK_JS2, k] / compute_s[source[k]] ** 2
    return power_w, duration_s, active, compute_s, latency_s, energy_j
