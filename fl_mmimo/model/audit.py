"""Check an allocation against the model, trusting only its powers, times and frequencies.

Each comparison is written so that a NaN fails it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.energy import Bill
from fl_mmimo.model.errors import AuditError
from fl_mmimo.model.problem import Floats, client_arrays, client_records
from fl_mmimo.model.structs import blank, one

TOLERANCE = 1e-6
MOST = 1 + TOLERANCE
_ZERO_FORCING = {"zf": True, "mr": False}  # the precoders that audit_kernel.beam knows


def audit(allocation: Allocation) -> None:
    """Raise `AuditError` unless the allocation is feasible and costs what it says, to 1e-6.

    That includes each client's share of the cost.
    """
    audit_schedule(allocation)
    audited_bill(allocation)


def audited_bill(allocation: Allocation) -> Bill:
    """Each client's times and joules, once they have been worked out a second way."""
    problem, bill = allocation.problem, bill_of(allocation)
    down, up, count = allocation.downlink, allocation.uplink, problem.num_clients
    served_s = (down.duration_s + up.duration_s).sum(axis=0) + 2 * problem.access_s
    pilots_w = problem.charge_pilots * problem.pilot_power_w * count / problem.coherence_samples
    sent_j = np.einsum("sk,sk->k", up.power_w, up.duration_s * problem.uplink_duty)
    sent_j += pilots_w * served_s
    cpu_w = problem.cpu_static_w + allocation.cpu_hz**3 * problem.alpha / 2
    device_j = (
        sent_j / problem.ue_efficiency
        + problem.ue_circuit_w * served_s
        + cpu_w * problem.cycles / allocation.cpu_hz
    )
    beams_j = np.einsum("sk,sk->k", down.power_w, down.duration_s * problem.downlink_duty)
    station_j = (
        beams_j / problem.bs_efficiency + problem.bs_circuit_w * allocation.latency_s / count
    )
    for name, billed_j, recomputed_j in (
        ("device_j", bill.device_j, device_j),
        ("energy_j", bill.joules.sum(axis=0), device_j + station_j),
    ):
        worst = int(np.abs(billed_j / recomputed_j - 1).argmax())
        _as_claimed(f"Client {worst}'s {name}", billed_j[worst], recomputed_j[worst])
    return bill


def audit_schedule(allocation: Allocation) -> None:
    """The part of the audit that concerns the round as a whole."""
    import fl_mmimo.model.audit_kernel as at  # numba is slow to load

    problem, down, up = allocation.problem, allocation.downlink, allocation.uplink
    count = problem.num_clients
    shape = (count if allocation.design == "sb" else 1, count)
    for name, link in (("downlink", down), ("uplink", up)):
        if not link.power_w.shape == link.duration_s.shape == link.active.shape == shape:
            raise AuditError(f"The {name} must have {shape[0]} sessions of {count} clients.")
    if allocation.cpu_hz.shape != (count,):
        raise AuditError("cpu_hz must hold one frequency per client.")
    pilot_share = count / problem.coherence_samples
    cell = (
        *(_ZERO_FORCING[problem.precoder], problem.antennas, count * problem.pilot_power_w),
        *(problem.bandwidth_hz * (1 - pilot_share), problem.bs_power_w, problem.ue_power_w),
        *(problem.bs_efficiency, problem.charge_pilots * problem.pilot_power_w * pilot_share),
        *(problem.sinr_gap_db, problem.max_bps_hz or math.inf, problem.access_s),
        *(problem.downlink_share, problem.uplink_share, problem.downlink_duty, problem.uplink_duty),
    )
    uses = blank(at.Use, (2, count))
    sound, latency_s, energy_j = at.inspect_schedule(
        one(at.Cell, cell),
        client_records(problem),
        (down.power_w, up.power_w),
        (down.duration_s, up.duration_s),
        (down.active, up.active),
        allocation.cpu_hz,
        allocation.design == "sync",
        MOST,
        uses,
    )
    if not sound:
        raise AuditError(next(_faults(allocation, uses)))
    if not latency_s <= problem.deadline_s * MOST:
        raise AuditError(_lateness(allocation, uses["time_s"], latency_s))
    _as_claimed("latency_s", allocation.latency_s, latency_s)
    energy_j += problem.bs_circuit_w * latency_s
    _as_claimed("energy_j", allocation.energy_j, energy_j)
    if not allocation.lower_bound_j <= energy_j * MOST:
        raise AuditError(f"The lower bound is {allocation.lower_bound_j:.9g}, above the energy.")


def _faults(allocation: Allocation, uses: Any) -> Iterator[str]:
    """What the kernel has found, each with the client and the limit."""
    problem, hz = allocation.problem, allocation.cpu_hz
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
            yield (
                f"Client {use['power_share'].argmax()}'s uplink power is {share:.8g} times "
                f"ue_power_w, which is {problem.ue_power_w:g} W."
            )
        for k in np.flatnonzero(~(use["bits_share"] * MOST >= 1)):
            share = use["bits_share"][k]
            yield f"The {name} delivers only {share:.8g} of client {k}'s {name}_bits."
    cpus = client_arrays(problem).cpus
    for k in np.flatnonzero(~((hz > 0) & (hz >= cpus.min_cpu_hz / MOST))):
        yield (
            f"Client {k}'s CPU frequency is {hz[k]:.8g} Hz. It must be above zero, and at least "
            f"min_cpu_hz, which is {cpus.min_cpu_hz[k]:.8g}."
        )
    for k in np.flatnonzero(hz > cpus.max_cpu_hz * MOST):
        yield (
            f"Client {k}'s CPU frequency is {hz[k]:.8g} Hz, above max_cpu_hz, which is "
            f"{cpus.max_cpu_hz[k]:.8g}."
        )


def _lateness(allocation: Allocation, link_s: Floats, latency_s: float) -> str:
    problem = allocation.problem
    compute_s = problem.cycles / allocation.cpu_hz
    steps_s = {"download": link_s[0], "compute": compute_s, "upload": link_s[1]}
    whole_s = link_s.sum(axis=0) + compute_s
    access_s = 2 * problem.access_s
    if allocation.design != "sync" and whole_s.max() + access_s < latency_s * (1 - TOLERANCE):
        del steps_s["compute"]  # the base station can't receive before it has finished sending
    in_turn = allocation.design == "sync" or "compute" not in steps_s
    steps = []
    for step, time_s in steps_s.items():
        k = (time_s if in_turn else whole_s).argmax()
        steps.append(f"client {k} takes {time_s[k]:.6g} s to {step}")
    access = f", and the two accesses take {access_s:.6g} s" if access_s else ""
    return (
        f"The latency is {latency_s:.8g} s, above deadline_s, which is {problem.deadline_s:g}: "
        f"{', then '.join(steps)}{access}."
    )


def _as_claimed(name: str, claimed: float, recomputed: float) -> None:
    if not abs(claimed / recomputed - 1) <= TOLERANCE:
        raise AuditError(f"{name} is given as {claimed:.9g} but comes to {recomputed:.9g}.")
