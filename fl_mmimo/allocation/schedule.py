"""Steps that turn two links into an allocation, for the methods that work in powers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_mmimo.model import radio
from fl_mmimo.model.allocation import Allocation
from fl_mmimo.model.energy import Link, make_bill, round_latency_s
from fl_mmimo.model.link import rate_laws
from fl_mmimo.model.problem import Floats, Problem, client_arrays


def fastest_round_s(problem: Problem, design: str, downlink: Link, uplink: Link) -> float:
    """The latency of these links with every CPU at its top frequency."""
    clients = client_arrays(problem)
    return round_latency_s(
        problem,
        design,
        downlink.duration_s.sum(axis=0),
        clients.cycles / clients.max_cpu_hz,
        uplink.duration_s.sum(axis=0),
    )


def time_to_compute_s(design: str, link_s: Floats, latency_s: float) -> Floats:
    """What the links, as [link, client], leave each client of the latency."""
    radio_s = link_s.max(axis=1).sum() if design == "sync" else link_s.sum(axis=0)
    return np.broadcast_to(latency_s - radio_s, link_s.shape[1])


def cheapest_cpu_hz(problem: Problem, design: str, downlink: Link, uplink: Link) -> Floats:
    """Computing fills what the links leave of the deadline, as far as slowing down saves."""
    link_s = np.array([downlink.duration_s.sum(axis=0), uplink.duration_s.sum(axis=0)])
    clients = client_arrays(problem)
    spare_s = time_to_compute_s(design, link_s, problem.deadline_s - 2 * problem.access_s)
    return clients.cpus.best_hz(clients.cycles, spare_s)


def closed_form_bound_j(problem: Problem) -> float:
    """A loose bound for any design: each client alone, with the whole deadline for each step."""
    clients = client_arrays(problem)
    estimate, _ = radio.channel_parts(problem)
    deadline_s, cpus = problem.deadline_s, clients.cpus
    down, up = rate_laws(problem)
    sinr = (
        down.sinr_for(clients.downlink_bits / deadline_s) * down.duty / problem.bs_efficiency
        + up.sinr_for(clients.uplink_bits / deadline_s) * up.duty / clients.ue_efficiency
    )
    radio_j = deadline_s * sinr / (radio.array_gain(problem, 1) * estimate)
    compute_j = cpus.energy_j(clients.cycles, cpus.best_hz(clients.cycles, deadline_s))
    return float((radio_j + compute_j).sum())


def charged(
    problem: Problem,
    design: str,
    method: str,
    downlink: Link,
    uplink: Link,
    cpu_hz: Floats,
    history: tuple[Mapping[str, Any], ...] = (),
) -> Allocation:
    """The allocation of a finished schedule."""
    bill = make_bill(problem, design, downlink, uplink, cpu_hz)
    return Allocation(
        problem=problem,
        design=design,
        method=method,
        energy_j=float(bill.joules.sum()),
        latency_s=bill.latency_s,
        lower_bound_j=closed_form_bound_j(problem),
        cpu_hz=cpu_hz,
        downlink=downlink,
        uplink=uplink,
        iterations=len(history),
        history=history,
    )
