"""Check an allocation against the model, trusting only its powers, times and frequencies.

Each comparison is written so that a NaN fails it.
"""

import math

import numpy as np

from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.energy import Bill
from fl_mmimo.model.errors import AuditError
from fl_mmimo.model.problem import client_table

TOLERANCE = 1e-6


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
    served_s = (down.duration_s + up.duration_s).sum(axis=0)
    pilots_w = problem.charge_pilots * problem.pilot_power_w * count / problem.coherence_samples
    sent_j = np.einsum("sk,sk->k", up.power_w, up.duration_s) + pilots_w * served_s
    device_j = (
        sent_j / problem.ue_efficiency
        + problem.ue_circuit_w * served_s
        + problem.alpha * np.array(problem.cycles) * allocation.cpu_hz**2 / 2
    )
    beams_j = np.einsum("sk,sk->k", down.power_w, down.duration_s) / problem.bs_efficiency
    station_j = beams_j + problem.bs_circuit_w * allocation.latency_s / count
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
    found = at.inspect_schedule(
        client_table(problem),
        count * problem.pilot_power_w,
        problem.antennas,
        (down.power_w, up.power_w),
        (down.duration_s, up.duration_s),
        (down.active, up.active),
        allocation.cpu_hz,
        allocation.design == "sync",
    ).tolist()

    pilot_share = count / problem.coherence_samples
    limits_w = (("downlink", problem.bs_power_w), ("uplink", problem.ue_power_w))
    for side, (name, limit_w) in enumerate(limits_w):
        if found[at.MALFORMED + side]:
            raise AuditError(
                f"The {name}'s sessions are malformed. They must differ by one client each, who "
                "share a duration; powers and durations must be finite and not negative."
            )
        _at_most(f"{name} power", found[at.POWER + side] / limit_w)
        share = found[at.DELIVERED + side] * problem.bandwidth_hz * (1 - pilot_share) / math.log(2)
        if not share >= 1 - TOLERANCE:
            raise AuditError(f"The {name} delivers only {share:.8g} of a client's bits.")
    _at_most("CPU frequency", found[at.CPU])
    _at_most("latency", found[at.LATENCY_S] / problem.deadline_s)
    _as_claimed("latency_s", allocation.latency_s, found[at.LATENCY_S])

    pilots_j = problem.charge_pilots * problem.pilot_power_w * pilot_share * found[at.SERVED_S]
    energy_j = (
        found[at.RADIATED_J] / problem.bs_efficiency
        + (found[at.RADIATED_J + 1] + pilots_j) / problem.ue_efficiency
        + problem.alpha / 2 * found[at.COMPUTE_J]
        + problem.ue_circuit_w * found[at.SERVED_S]
        + problem.bs_circuit_w * found[at.LATENCY_S]
    )
    _as_claimed("energy_j", allocation.energy_j, energy_j)
    _at_most("lower bound", allocation.lower_bound_j / energy_j)


def _at_most(what: str, share_of_limit: float) -> None:
    if not share_of_limit <= 1 + TOLERANCE:
        raise AuditError(f"The {what} is {share_of_limit:.8g} times its limit.")


def _as_claimed(name: str, claimed: float, recomputed: float) -> None:
    if not abs(claimed / recomputed - 1) <= TOLERANCE:
        raise AuditError(f"{name} is given as {claimed:.9g} but comes to {recomputed:.9g}.")
