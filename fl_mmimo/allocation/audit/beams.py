"""The audit of cell-free arrays and of analog sums. It uses no solver's formula."""

import math

import numpy as np

from fl_mmimo.allocation.audit.limits import MOST, check_uplink_power, clients_j, cpu_faults
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.common import checks
from fl_mmimo.common.errors import AuditError
from fl_mmimo.physics.problem import Floats, Problem


def recompute(allocation: Allocation, in_phases: bool) -> tuple[float, float]:
    """The latency and the joules of a schedule that keeps every limit, or else `AuditError`."""
    problem, down, up = allocation.problem, allocation.downlink, allocation.uplink
    sums, is_digital = bool(problem.air_values), bool(np.any(problem.uplink_bits))
    for name, link, sessions in (("downlink", down, 1), ("uplink", up, sums + is_digital)):
        values = np.array([link.power_w, link.duration_s])
        if values.shape[1:] != (sessions, problem.num_clients) or not np.isfinite(values).all():
            raise AuditError(f"The {name} must have {sessions} sessions, with finite values.")
        if (values < 0).any():
            raise AuditError(f"The {name}'s powers and durations must not be negative.")
    signal, disturbing, shares = _beams(problem)
    at_points_w, limit_w = shares @ down.power_w[0], problem.bs_power_w / problem.access_points
    if (point := checks.first(~(at_points_w <= limit_w * MOST))) is not None:
        raise AuditError(
            f"Access point {point} sends {at_points_w[point]:.8g} W, above its part of bs_power_w, "
            f"which is {limit_w:g}."
        )
    check_uplink_power(problem, up.power_w.max(axis=0))
    down_sinr = signal * down.power_w[0] / (1 + at_points_w @ disturbing)
    _delivers(problem, "downlink", down_sinr, down.duration_s[0])
    up_sinr = signal * up.power_w / (1 + up.power_w @ disturbing.T @ shares)
    up_s, sum_s = up.duration_s[0] * is_digital, up.duration_s[-1].max() * sums
    if is_digital:
        _delivers(problem, "uplink", up_sinr[0], up_s)
    if sums:
        _sums(problem, up_sinr[-1], up.duration_s[-1])
    if fault := next(cpu_faults(allocation), None):
        raise AuditError(fault)

    down_s, compute_s = down.duration_s[0], np.array(problem.cycles) / allocation.cpu_hz
    links_s = down_s.max() + up_s.max()
    turns_s = links_s + compute_s.max() if in_phases else (down_s + compute_s + up_s).max()
    latency_s = float(max(links_s, turns_s) + sum_s + 2 * problem.access_s)
    if not latency_s <= problem.deadline_s * MOST:
        raise AuditError(
            f"The latency is {latency_s:.8g} s, above deadline_s, which is {problem.deadline_s:g}."
        )
    return latency_s, float(np.sum(clients_j(allocation, True))) + problem.bs_circuit_w * latency_s


def _beams(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Each client's signal a watt, and at each access point its disturbing gain and its share."""
    gain = 10 ** ((np.array(problem.gain_db, ndmin=2) - problem.noise_dbm) / 10 + 3)
    heard = problem.num_clients * problem.pilot_power_w * gain
    known, unknown = gain * heard / (1 + heard), gain / (1 + heard)
    antennas = problem.antennas / problem.access_points
    signal = antennas * known.sum(axis=0)
    if problem.precoder == "mr":
        return signal, gain, known / known.sum(axis=0)
    while True:
        crowding = 1 + known @ (1 / signal)
        before, signal = signal, antennas * (known.T / crowding).sum(axis=1)
        if np.allclose(signal, before, rtol=1e-14, atol=0):
            break
    part = known / np.outer(crowding, signal)
    # The same shares as a system over the access points, by the push-through identity.
    coupling = np.eye(len(gain)) - antennas * part @ part.T
    return signal, unknown, antennas * np.linalg.solve(coupling, part) / crowding[:, None]


def _symbols_hz(problem: Problem) -> float:
    return problem.bandwidth_hz * (1 - problem.num_clients / problem.coherence_samples)


def _delivers(problem: Problem, name: str, sinr: Floats, time_s: Floats) -> None:
    bps_hz = np.log1p(sinr / 10 ** (problem.sinr_gap_db / 10)) / math.log(2)
    share = getattr(problem, f"{name}_share") * getattr(problem, f"{name}_duty")
    bits = np.minimum(bps_hz, problem.max_bps_hz or np.inf) * _symbols_hz(problem) * share * time_s
    needed = np.broadcast_to(getattr(problem, f"{name}_bits"), bits.shape)
    if (k := checks.first(~(bits * MOST >= needed))) is not None:
        raise AuditError(
            f"The {name} delivers only {bits[k] / needed[k]:.8g} of client {k}'s {name}_bits."
        )


def _sums(problem: Problem, sinr: Floats, time_s: Floats) -> None:
    share = (problem.air_share or problem.uplink_share) * problem.uplink_duty
    repetitions = (
        time_s[0] * _symbols_hz(problem) * share / math.ceil((problem.air_values or 0) / 2)
    )
    if np.ptp(time_s) or not repetitions * MOST >= 1:
        raise AuditError("All clients must send the sum together, and every value at least once.")
    squares = np.square(problem.air_weight) * np.ones(sinr.size)
    with np.errstate(divide="ignore"):
        error = (squares / sinr).sum() / squares.sum() / repetitions
    if not error <= problem.air_error * MOST:
        raise AuditError(
            f"The sum's error is {error:.8g}, above air_error, which is {problem.air_error:g}."
        )
