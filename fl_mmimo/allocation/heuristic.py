"""The paper's baselines HEU_Syn, HEU_Asyn and HEU_SB, and the usual one of FDMA and TDMA.

The paper's powers go in inverse proportion to the gains. The others have equal shares at full
power. The CPUs use all the time that is left, down to their cheapest frequency.
"""

from collections.abc import Callable

import numpy as np

from fl_mmimo.allocation.designs import Design, Orthogonal
from fl_mmimo.allocation.orthogonal_links import link_at
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import charged, cheapest_cpu_hz
from fl_mmimo.common.errors import missed_deadline
from fl_mmimo.physics import radio
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws

Rates = Callable[[Floats, Floats], Floats]  # from the powers, and the clients in each session


def solve(problem: Problem, design: Design) -> Allocation:
    """The heuristic allocation, or `InfeasibleError` with the heuristic's own shortest deadline."""
    downlink, uplink = _links(problem, design)
    shortest_s = _fastest_s(problem, design, downlink, uplink)
    if shortest_s > problem.deadline_s:
        raise missed_deadline(f"The {design.name} heuristic", problem.deadline_s, shortest_s)
    cpu_hz = cheapest_cpu_hz(problem, design, downlink, uplink)
    return charged(problem, design, "heuristic", downlink, uplink, cpu_hz)


def shortest_deadline_s(problem: Problem, design: Design) -> float:
    """The length of the heuristic's round with every CPU at its top frequency."""
    return _fastest_s(problem, design, *_links(problem, design))


def _fastest_s(problem: Problem, design: Design, downlink: Link, uplink: Link) -> float:
    clients = client_arrays(problem)
    compute_s = clients.cycles / clients.max_cpu_hz
    return design.timeline(downlink, compute_s, uplink, problem.access_s).latency_s


def _in_equal_shares(problem: Problem, design: Orthogonal) -> tuple[Link, Link]:
    clients, count = client_arrays(problem), problem.num_clients
    order, shares = (-clients.gain_per_w).argsort(kind="stable"), np.full(count, 1 / count)
    split = order if design.has_orders else shares
    is_alone = design.has_orders and not design.broadcasts(problem)
    down_w = problem.bs_power_w * (np.ones(count) if is_alone else shares)
    return (
        link_at(problem, design, "downlink", down_w, split),
        link_at(problem, design, "uplink", clients.ue_power_w, split),
    )


def _links(problem: Problem, design: Design) -> tuple[Link, Link]:
    if isinstance(design, Orthogonal):
        return _in_equal_shares(problem, design)
    build = _in_sessions if design.has_orders else _at_once
    clients = client_arrays(problem)
    down, up = rate_laws(problem)

    def downlink_bps(power_w: Floats, served: Floats) -> Floats:
        return down.rate_bps(radio.downlink_sinr(problem, power_w, served))

    def uplink_bps(power_w: Floats, served: Floats) -> Floats:
        return up.rate_bps(radio.uplink_sinr(problem, power_w, served))

    downlink = build(
        problem,
        downlink_bps,
        np.full(problem.num_clients, problem.bs_power_w),
        clients.downlink_bits,
    )
    uplink = build(problem, uplink_bps, clients.ue_power_w, clients.uplink_bits)
    return downlink, Link(uplink.power_w[::-1], uplink.duration_s[::-1], uplink.active[::-1])


def _at_once(problem: Problem, rates_bps: Rates, total_w: Floats, bits: Floats) -> Link:
    weakness = 1 / client_arrays(problem).gain_per_w[None, :]
    power_w = total_w * weakness / weakness.sum()
    served = np.array([problem.num_clients])
    duration_s = bits / rates_bps(power_w, served)
    return Link(power_w, duration_s, np.ones_like(power_w, dtype=bool))


def _in_sessions(problem: Problem, rates_bps: Rates, total_w: Floats, bits: Floats) -> Link:
    """Sessions from the fullest down; each lasts until one more client is done.

    With equal payloads that client is the one with the highest rate, as in the paper. With
    unequal ones the paper's rule could give a session a negative length.
    """
    count = problem.num_clients
    weakness = 1 / client_arrays(problem).gain_per_w
    power_w, duration_s = np.zeros((2, count, count))
    active = np.zeros((count, count), dtype=bool)
    waiting, bits_left = np.arange(count), bits.copy()
    for session in range(count):
        active[session, waiting] = True
        power_w[session, waiting] = total_w[waiting] * weakness[waiting] / weakness[waiting].sum()
        rate_bps = rates_bps(power_w[session : session + 1], np.array([waiting.size]))[0, waiting]
        needed_s = np.maximum(bits_left[waiting], 0) / rate_bps
        duration_s[session, waiting] = needed_s.min()
        bits_left[waiting] -= rate_bps * needed_s.min()
        waiting = np.delete(waiting, needed_s.argmin())
    return Link(power_w, duration_s, active)
