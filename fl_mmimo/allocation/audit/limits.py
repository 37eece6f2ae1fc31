"""The audit's tolerance, and the limits and costs that every design has."""

from collections.abc import Iterator

import numpy as np

from fl_mmimo.allocation.result import Allocation
from fl_mmimo.common import checks
from fl_mmimo.common.errors import AuditError
from fl_mmimo.physics.problem import Floats, Problem, client_arrays

TOLERANCE = 1e-6
MOST = 1 + TOLERANCE


def check_uplink_power(problem: Problem, power_w: Floats) -> None:
    """Refuse a client's power above its limit."""
    limit_w = np.broadcast_to(problem.ue_power_w, power_w.shape)
    if (k := checks.first(~(power_w <= limit_w * MOST))) is not None:
        raise AuditError(
            f"Client {k}'s uplink power is {power_w[k]:.8g} W, above ue_power_w, which is "
            f"{limit_w[k]:g}."
        )


def clients_j(allocation: Allocation, pilots: bool) -> tuple[Floats, Floats]:
    """What each client's device pays for a schedule, and what its beams and its fronthaul cost."""
    problem, down, up = allocation.problem, allocation.downlink, allocation.uplink
    served_s = down.duration_s.sum(axis=0) + up.duration_s.sum(axis=0) + 2 * problem.access_s
    pilots_w = problem.pilot_power_w * problem.num_clients / problem.coherence_samples
    sent_j = np.einsum("sk,sk->k", up.power_w, up.duration_s * problem.uplink_duty)
    sent_j += pilots * problem.charge_pilots * pilots_w * served_s
    cpu_w = problem.cpu_static_w + allocation.cpu_hz**3 * problem.alpha / 2
    device_j = sent_j / problem.ue_efficiency + problem.ue_circuit_w * served_s
    beams_j = np.einsum("sk,sk->k", down.power_w, down.duration_s * problem.downlink_duty)
    carried_bits = problem.access_points * np.add(problem.downlink_bits, problem.uplink_bits)
    return (
        device_j + cpu_w * problem.cycles / allocation.cpu_hz,
        beams_j / problem.bs_efficiency + problem.fronthaul_j_per_bit * carried_bits,
    )


def cpu_faults(allocation: Allocation) -> Iterator[str]:
    """A sentence for each client whose frequency is outside its CPU's range."""
    hz, cpus = allocation.cpu_hz, client_arrays(allocation.problem).cpus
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
