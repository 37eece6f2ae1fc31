"""The audit of the paper's three designs: it runs the compiled check, and words its findings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fl_mmimo.allocation.audit import kernel
from fl_mmimo.allocation.audit.limits import MOST, TOLERANCE, clients_j, cpu_faults
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.common.errors import AuditError
from fl_mmimo.common.structs import blank, one
from fl_mmimo.physics.problem import Floats, client_arrays, client_records

_ZERO_FORCING = {"zf": True, "mr": False}  # the precoders that kernel.beam knows


def recompute(allocation: Allocation, in_phases: bool, in_sessions: bool) -> tuple[float, float]:
    """The latency and the joules of a schedule that keeps every limit, or else `AuditError`."""
    problem, down, up = allocation.problem, allocation.downlink, allocation.uplink
    count = problem.num_clients
    shape = (count if in_sessions else 1, count)
    for name, link in (("downlink", down), ("uplink", up)):
        if not link.power_w.shape == link.duration_s.shape == link.active.shape == shape:
            raise AuditError(f"The {name} must have {shape[0]} sessions of {count} clients.")
    pilot_share = count / problem.coherence_samples
    cell = (
        *(_ZERO_FORCING[problem.precoder], problem.antennas, count * problem.pilot_power_w),
        *(problem.bandwidth_hz * (1 - pilot_share), problem.bs_power_w),
        *(problem.bs_efficiency, problem.charge_pilots * problem.pilot_power_w * pilot_share),
        *(problem.sinr_gap_db, problem.max_bps_hz or math.inf, problem.access_s),
        *(problem.downlink_share, problem.uplink_share, problem.downlink_duty, problem.uplink_duty),
    )
    uses = blank(kernel.Use, (2, count))
    sound, latency_s, energy_j = kernel.inspect_schedule(
        one(kernel.Cell, cell),
        client_records(problem),
        (down.power_w, up.power_w),
        (down.duration_s, up.duration_s),
        (down.active, up.active),
        allocation.cpu_hz,
        in_phases,
        MOST,
        uses,
    )
    if not sound:
        raise AuditError(next(_faults(allocation, uses)))
    if not latency_s <= problem.deadline_s * MOST:
        raise AuditError(_lateness(allocation, uses["time_s"], latency_s, in_phases))
    if problem.fronthaul_j_per_bit:
        energy_j = float(np.sum(clients_j(allocation, pilots=True)))
    return latency_s, energy_j + problem.bs_circuit_w * latency_s


def _faults(allocation: Allocation, uses: Any) -> Iterator[str]:
    """A sentence for each fault that the compiled check has found, with its client and limit."""
    problem = allocation.problem
    for name, link, use in zip(
        ("downlink", "uplink"), (allocation.downlink, allocation.uplink), uses, strict=True
    ):
        for k in np.flatnonzero(use["malformed"]):
            yield (
                f"The {name}'s sessions are malformed, at client {k}. They must differ by one "
                "client each, who share a duration; powers and durations must be finite and not "
                "negative."
            )
        if (share := use["power_share"].max()) > MOST and name == "downlink":
            fullest_w = link.power_w[link.power_w.sum(axis=1).argmax()]
            yield (
                f"The downlink power adds up to {share:.8g} times bs_power_w, which is "
                f"{problem.bs_power_w:g} W. Client {fullest_w.argmax()} gets most, with "
                f"{fullest_w.max():.6g} W."
            )
        elif share > MOST:
            k = use["power_share"].argmax()
            yield (
                f"Client {k}'s uplink power is {share:.8g} times ue_power_w, which is "
                f"{client_arrays(problem).ue_power_w[k]:g} W."
            )
        for k in np.flatnonzero(~(use["bits_share"] * MOST >= 1)):
            share = use["bits_share"][k]
            yield f"The {name} delivers only {share:.8g} of client {k}'s {name}_bits."
    yield from cpu_faults(allocation)


def _lateness(allocation: Allocation, link_s: Floats, latency_s: float, in_phases: bool) -> str:
    problem = allocation.problem
    compute_s = problem.cycles / allocation.cpu_hz
    steps_s = {"download": link_s[0], "compute": compute_s, "upload": link_s[1]}
    whole_s = link_s.sum(axis=0) + compute_s
    access_s = 2 * problem.access_s
    if not in_phases and whole_s.max() + access_s < latency_s * (1 - TOLERANCE):
        del steps_s["compute"]  # the base station can't receive before it has finished sending
    in_turn = in_phases or "compute" not in steps_s
    steps = []
    for step, time_s in steps_s.items():
        k = (time_s if in_turn else whole_s).argmax()
        steps.append(f"client {k} takes {time_s[k]:.6g} s to {step}")
    access = f", and the two accesses take {access_s:.6g} s" if access_s else ""
    return (
        f"The latency is {latency_s:.8g} s, above deadline_s, which is {problem.deadline_s:g}: "
        f"{', then '.join(steps)}{access}."
    )
