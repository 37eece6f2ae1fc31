"""A start for the session-based design at fixed orders, from a guess of the session lengths."""

import math

from fl_mmimo.allocation.newton.kernels.cpus import Cpu
from fl_mmimo.allocation.newton.kernels.session_terms import Seat, Session, Share, evaluate_session
from fl_mmimo.allocation.newton.kernels.solver_inputs import Cell, Client, Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Structs
from fl_mmimo.physics.problem import Floats, Ints


@kernel
def arrange(
    r: Frame,
    cell: Cell,
    clients: Structs[Client],
    orders: Ints,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
    cpus: Structs[Cpu],
) -> None:
    """Seat the clients, and fill in the coefficients for the frame's objective."""
    count = r.count
    r.latency = r.turnaround = 2 * count
    r.deadline, r.processors, r.top_rate = r.turnaround + 1, r.turnaround + 2, cell.top_rate
    for s in range(r.latency):
        session = sessions[s]
        link = session.link = s // count
        session.seats, session.first, session.served_w = link * count, s - link * count, 0.0
        array_gain = cell.antennas - cell.antennas_per_client * (count - session.first)
        for j in range(count):  # those who have left are priced too
            client, share = clients[orders[link, j]], shares[s, j]
            a = client.unit_w / array_gain
            share.b = a * client.leakage
            share.load = a / (client.limit_w if link else cell.bs_limit_w)
            weight = client.uplink_weight if link else cell.downlink_weight
            share.cost = a * weight * r.energy_weight
            session.served_w += client.served_w * r.energy_weight * (j >= session.first)
        k = orders[link, session.first]
        seats[s].nats, seats[s].price = clients[k].up_nats if link else clients[k].down_nats, 0.0
        if link:
            cpus[k].up = s
        else:
            cpus[k].down = s


@kernel
def steady_start(
    r: Frame,
    link: int,
    guess_s: Floats,
    time_s: Floats,
    sessions: Structs[Session],
    shares: Structs[Share],
    seats: Structs[Seat],
) -> None:
    """Give each client one rate in all its sessions, and as much time as the powers then need."""
    first, last, end_s = link * r.count, (link + 1) * r.count - 1, 0.0
    for s in range(first, last + 1):
        end_s += guess_s[s]
    # From the last session back, open each one a little at the cost of those before it.
    opened_s = end_s
    for s in range(last, first, -1):
        end_s -= guess_s[s]
        before_s = max(min(end_s, opened_s * (1 - 0.1 / r.count)), 1e-9 * opened_s)
        time_s[s], opened_s = opened_s - before_s, before_s
    time_s[first], stretch = opened_s, 0.02
    while stretch < math.inf:
        end_s, inside = 0.0, True
        for s in range(first, last + 1):
            end_s += time_s[s]
            seats[s].pace = end_s / seats[s].nats
        for s in range(first, last + 1):
            for j in range(s - first, r.count):
                shares[s, j].rate = 1 / seats[first + j].pace
            evaluate_session(r, s, sessions[s], shares, seats)
            for j in range(s - first, r.count):
                inside &= min(shares[s, j].headroom, shares[s, j].below_top) > 0.02
            if not inside:
                break
        if inside:
            break
        time_s[first] *= 1 + stretch
        stretch *= 2
