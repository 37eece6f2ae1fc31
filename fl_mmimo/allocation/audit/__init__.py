"""Check an allocation against the model, trusting only its powers, times and frequencies.

Each comparison is written so that a NaN fails it.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fl_mmimo.allocation.audit import beams, orthogonal
from fl_mmimo.allocation.audit.limits import MOST, TOLERANCE, clients_j
from fl_mmimo.allocation.designs import Design, Spatial, design_named
from fl_mmimo.allocation.result import Allocation, bill_of
from fl_mmimo.common.errors import AuditError
from fl_mmimo.physics.energy import Bill


def audit(allocation: Allocation) -> None:
    """Check that an allocation keeps every limit and costs what it says, to 1e-6.

    It recomputes the rates, the latency, the joules and each client's share from the powers, times
    and frequencies alone. `allocate` does this itself, so use it on allocations that were stored.

    Example:
        >>> from fl_mmimo import Scenario, allocate
        >>> problem = Scenario().problem(gain_db=[-98, -107])
        >>> audit(Allocation.from_dict(allocate(problem).to_dict(), problem))

    Args:
        allocation: The allocation to check.

    Raises:
        AuditError: At the first fault, with its client and its limit.
    """
    audit_schedule(allocation)
    audited_bill(allocation)


def audited_bill(allocation: Allocation) -> Bill:
    """Each client's times and joules, once they have been worked out a second way."""
    problem, bill = allocation.problem, bill_of(allocation)
    device_j, station_j = clients_j(
        allocation, design_named(allocation.design).sends_pilots(problem)
    )
    station_j += problem.bs_circuit_w * allocation.latency_s / problem.num_clients
    for name, billed_j, recomputed_j in (
        ("device_j", bill.device_j, device_j),
        ("energy_j", bill.joules.sum(axis=0), device_j + station_j),
    ):
        worst = int(np.abs(billed_j / recomputed_j - 1).argmax())
        _as_claimed(f"Client {worst}'s {name}", billed_j[worst], recomputed_j[worst])
    return bill


def audit_schedule(allocation: Allocation) -> None:
    """The part of the audit that concerns the round as a whole."""
    if allocation.cpu_hz.shape != (allocation.problem.num_clients,):
        raise AuditError("cpu_hz must hold one frequency per client.")
    design = design_named(allocation.design)
    design.check_problem(allocation.problem)
    latency_s, energy_j = _recomputation(design, allocation.problem.access_points > 1)(allocation)
    _as_claimed("latency_s", allocation.latency_s, latency_s)
    _as_claimed("energy_j", allocation.energy_j, energy_j)
    if not allocation.lower_bound_j <= energy_j * MOST:
        raise AuditError(f"The lower bound is {allocation.lower_bound_j:.9g}, above the energy.")


@cache
def _recomputation(design: Design, is_spread: bool) -> Callable[[Allocation], tuple[float, float]]:
    """What works a schedule's latency and joules out anew, sharing no formula with its solver."""
    if not isinstance(design, Spatial):
        return partial(orthogonal.recompute, in_slots=design.has_orders)
    if is_spread or design.sums:
        return partial(beams.recompute, in_phases=design.in_phases)
    from fl_mmimo.allocation.audit import spatial  # numba is slow to load

    return partial(spatial.recompute, in_phases=design.in_phases, in_sessions=design.has_orders)


def _as_claimed(name: str, claimed: float, recomputed: float) -> None:
    if not abs(claimed / recomputed - 1) <= TOLERANCE:
        raise AuditError(f"{name} is given as {claimed:.9g} but comes to {recomputed:.9g}.")
