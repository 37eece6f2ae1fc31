"""Steps that turn two links into an allocation, for the methods that work in powers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_mmimo.allocation.designs import Design, Spatial
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.physics import radio
from fl_mmimo.physics.energy import Link, make_bill
from fl_mmimo.physics.problem import Floats, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws

# Allocating this makes a method load or compile all that it needs.
ANY_ROUND = Problem.from_dict(
    {"gain_db": [-100, -100], "cycles": [1e8, 1e8], "max_cpu_hz": 1e9, "alpha": 1e-28}
    | {"antennas": 50, "bandwidth_hz": 1e7, "coherence_samples": 100, "noise_dbm": -90}
    | {"deadline_s": 1, "downlink_bits": 1e6, "uplink_bits": 1e6}
    | {"bs_power_w": 1, "ue_power_w": 0.1, "pilot_power_w": 0.1}
)


def fastest_round_s(problem: Problem, design: Spatial, link_s: Floats) -> float:
    """The latency with these times, as [link, client], and every CPU at its top frequency."""
    clients = client_arrays(problem)
    return design.latency_s(link_s, clients.cycles / clients.max_cpu_hz) + 2 * problem.access_s


def away_s(problem: Problem, design: Design, downlink: Link, uplink: Link) -> tuple[Floats, Floats]:
    """The seconds of a round before each client can compute, and those after it must be done."""
    times = design.timeline(downlink, np.zeros(problem.num_clients), uplink, problem.access_s)
    return times.compute_from_s, times.latency_s - times.upload_from_s


def cheapest_cpu_hz(
    problem: Problem, design: Design, downlink: Link, uplink: Link, within_s: float | None = None
) -> Floats:
    """Computing fills what the links leave of the deadline, as far as slowing down saves."""
    clients, (before_s, after_s) = client_arrays(problem), away_s(problem, design, downlink, uplink)
    return clients.cpus.best_hz(
        clients.cycles, (within_s or problem.deadline_s) - before_s - after_s
    )


def closed_form_bound_j(problem: Problem, with_radio: bool = True) -> float:
    """A loose bound: each client alone, with the deadline for each step. The radio is precoded."""
    clients = client_arrays(problem)
    estimate, _ = radio.channel_parts(problem)
    deadline_s, cpus = problem.deadline_s, clients.cpus
    compute_j = cpus.energy_j(clients.cycles, cpus.best_hz(clients.cycles, deadline_s))
    if not with_radio:
        return float(compute_j.sum())
    down, up = rate_laws(problem)
    sinr = (
        down.sinr_for(clients.downlink_bits / deadline_s) * down.duty / problem.bs_efficiency
        + up.sinr_for(clients.uplink_bits / deadline_s) * up.duty / clients.ue_efficiency
    )
    radio_j = deadline_s * sinr / (radio.array_gain(problem, 1) * estimate)
    return float((radio_j + compute_j).sum())


def charged(
    problem: Problem,
    design: Design,
    method: str,
    downlink: Link,
    uplink: Link,
    cpu_hz: Floats,
    *,
    bound_j: float | None = None,
    iterations: int = 0,
    history: tuple[Mapping[str, Any], ...] = (),
) -> Allocation:
    """The allocation of a finished schedule. Its bound is the closed form, unless one is given."""
    compute_s = client_arrays(problem).cycles / cpu_hz
    latency_s = design.timeline(downlink, compute_s, uplink, problem.access_s).latency_s
    bill = make_bill(problem, downlink, uplink, cpu_hz, latency_s, design.sends_pilots(problem))
    if bound_j is None:
        bound_j = closed_form_bound_j(problem, isinstance(design, Spatial))
    return Allocation(
        problem=problem,
        design=design.name,
        method=method,
        energy_j=float(bill.joules.sum()),
        latency_s=bill.latency_s,
        lower_bound_j=bound_j,
        cpu_hz=cpu_hz,
        downlink=downlink,
        uplink=uplink,
        iterations=iterations,
        history=history,
    )
