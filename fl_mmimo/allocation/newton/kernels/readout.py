"""From a solver's times and rates to powers and frequencies, in the problem's client order."""

import math

from fl_mmimo.allocation.newton.kernels.solver_inputs import Cell, Client
from fl_mmimo.common.jit import entry
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats, Ints, Mask


@entry
def read_out(
    clients: Structs[Client],
    cells: Structs[Cell],
    source: Ints,
    orders: Ints,
    rate: Floats,
    time_s: Floats,
    in_phases: bool,
    power_w: Floats,
    duration_s: Floats,
    active: Mask,
    cpu_hz: Floats,
) -> tuple[float, float]:
    """Fill in the powers, durations, `active` and frequencies. Returns latency and energy.

    `rate` is [link, session, seat]. With a single session each client has its own duration, from
    which its rate follows, and neither `rate` nor `orders` is read. The CPUs fill the time between
    the links, as far as that saves energy.
    """
    (_, sessions, count), cell = power_w.shape, cells[0]
    windows_s = energy_j = 0.0
    on_links_s = cpu_hz  # until the frequencies take its place
    for link in range(2):
        window_s = 0.0
        for i in range(sessions):
            row, u, v = sessions - 1 - i if link else i, 0.0, 0.0
            array_gain = cell.antennas - cell.antennas_per_client * (count - i)
            for j in range(i, count):
                k = orders[link, j] if sessions > 1 else j
                nats = clients[k].up_nats if link else clients[k].down_nats
                own_rate = rate[link, i, j] if sessions > 1 else nats / time_s[link * count + j]
                quiet_w = math.expm1(own_rate) * clients[k].unit_w / array_gain
                power_w[link, row, source[k]] = quiet_w
                u, v = u + quiet_w, v + quiet_w * clients[k].leakage
            longest_s = 0.0
            for j in range(i, count):
                k = orders[link, j] if sessions > 1 else j
                client, own = clients[k], source[k]
                at, own_s = (link, row, own), time_s[link * count + (i if sessions > 1 else j)]
                own_w = power_w[at] * (1 / (1 - v) if link else 1 + client.leakage * u / (1 - v))
                power_w[at], duration_s[at], active[at] = own_w, own_s, True
                weight = client.uplink_weight if link else cell.downlink_weight
                energy_j += (weight * own_w + client.served_w) * own_s
                on_links_s[own] += own_s
                longest_s = max(longest_s, own_s)
            window_s += longest_s
        windows_s += window_s
    # Without a price on latency, the barrier stops just short of the deadline.
    allowed_s, latency_s = time_s[-1] if cell.latency_w > 0 else cell.deadline_s, windows_s
    for k in range(count):
        client = clients[k]
        served_s = windows_s if in_phases else on_links_s[source[k]]
        busy_s = min(allowed_s - served_s, client.cheapest_s)
        cpu_hz[source[k]] = client.cycles / busy_s
        energy_j += client.static_w * busy_s + client.work_js2 / (busy_s * busy_s)
        latency_s = max(latency_s, served_s + busy_s)
    return latency_s, energy_j + cell.latency_w * latency_s
