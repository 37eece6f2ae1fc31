"""Recompute a schedule from its powers, times and frequencies, with the paper's expressions.

This shares no formula with the methods that it checks. It is compiled because numpy's cost per
call would be half of an allocation's time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.model.jit import entry, kernel
from fl_mmimo.model.problem import Floats

# Entries of the findings. Where there are two, the uplink's follows the downlink's.
MALFORMED, _, POWER, _, DELIVERED, _, RADIATED_J, _, CPU, COMPUTE_J, SERVED_S, LATENCY_S = range(12)


@kernel
def well_formed(power_w: Floats, duration_s: Floats, active: NDArray[np.bool_], link: int) -> bool:
    """Whether clients leave the downlink, or join the uplink, one by one and share each session."""
    sessions, count = active.shape
    sound = True
    for i in range(sessions):
        fuller = i + 1 if link else i - 1
        served, length_s = 0, 0.0
        for k in range(count):
            served += active[i, k]
            length_s = max(length_s, duration_s[i, k])
        sound &= served == count - (sessions - 1 - i if link else i)
        for k in range(count):
            sound &= 0 <= power_w[i, k] < math.inf and 0 <= duration_s[i, k] < math.inf
            if not active[i, k]:
                sound &= power_w[i, k] == 0 and duration_s[i, k] == 0
            elif sessions > 1:
                sound &= duration_s[i, k] >= length_s * (1 - 1e-9)
                sound &= not 0 <= fuller < sessions or active[fuller, k]
    return sound


@kernel
def carry(
    gain: Floats,
    pilot_energy: float,
    antennas: int,
    power_w: Floats,
    duration_s: Floats,
    link: int,
    moved: Floats,
    found: Floats,
) -> None:
    """Add up each client's nats per hertz in moved[0] and its time in moved[1 + link]."""
    sessions, count = power_w.shape
    for k in range(count):
        moved[0, k] = 0.0
    for i in range(sessions):
        array_gain = antennas - count + (sessions - 1 - i if link else i)
        total_w = leaked = 0.0
        for k in range(count):
            total_w += power_w[i, k]
            leaked += power_w[i, k] * gain[k] / (pilot_energy * gain[k] + 1)
        for k in range(count):
            if duration_s[i, k] > 0:
                error = gain[k] / (pilot_energy * gain[k] + 1)
                signal = array_gain * pilot_energy * gain[k] * error * power_w[i, k]
                sinr = signal / ((leaked if link else error * total_w) + 1)
                moved[0, k] += math.log1p(sinr) * duration_s[i, k]
                moved[1 + link, k] += duration_s[i, k]
                found[RADIATED_J + link] += power_w[i, k] * duration_s[i, k]
            found[POWER + link] = max(found[POWER + link], power_w[i, k] if link else total_w)


@entry
def inspect_schedule(
    clients: Floats,
    pilot_energy: float,
    antennas: int,
    power_w: tuple[Floats, Floats],
    duration_s: tuple[Floats, Floats],
    active: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    cpu_hz: Floats,
    in_phases: bool,
) -> Floats:
    """The findings; DELIVERED is in nats per hertz and bit, and COMPUTE_J lacks alpha / 2."""
    count = cpu_hz.size
    found, moved = np.zeros(12), np.zeros((3, count))
    for link in range(2):
        found[MALFORMED + link] = not well_formed(
            power_w[link], duration_s[link], active[link], link
        )
        carry(
            clients[0], pilot_energy, antennas, power_w[link], duration_s[link], link, moved, found
        )
        found[DELIVERED + link] = math.inf
        for k in range(count):
            share = moved[0, k] / clients[2 if link else 4, k]
            found[DELIVERED + link] = min(found[DELIVERED + link], share if share > 0 else 0.0)
    down_s = up_s = compute_s = whole_s = 0.0
    for k in range(count):
        own_s, served_s = clients[1, k] / cpu_hz[k], moved[1, k] + moved[2, k]
        found[CPU] = max(found[CPU], cpu_hz[k] / clients[3, k] if cpu_hz[k] > 0 else math.inf)
        found[COMPUTE_J] += clients[1, k] * cpu_hz[k] ** 2
        found[SERVED_S] += served_s
        down_s, up_s = max(down_s, moved[1, k]), max(up_s, moved[2, k])
        compute_s, whole_s = max(compute_s, own_s), max(whole_s, served_s + own_s)
    found[LATENCY_S] = down_s + up_s + compute_s if in_phases else max(down_s + up_s, whole_s)
    return found
