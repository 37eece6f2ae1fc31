"""The audit of FDMA and TDMA. It reads the problem's own keys, and uses no solver's formula."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fl_mmimo.allocation.audit.limits import MOST, check_uplink_power, clients_j, cpu_faults
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.common import checks
from fl_mmimo.common.errors import AuditError
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Problem


class _Use(NamedTuple):
    """Each client's power, time, share of the band and place in the queue, on one link."""

    power_w: Floats
    time_s: Floats
    band: Floats
    before_s: Floats  # of the link's time, in others' slots
    after_s: Floats


def recompute(allocation: Allocation, in_slots: bool) -> tuple[float, float]:
    """The latency and the joules of a schedule that keeps every limit, or else `AuditError`."""
    problem, hz = allocation.problem, allocation.cpu_hz
    has_array = problem.antennas > 1
    down = _use(problem, "downlink", allocation.downlink, in_slots, broadcast=not has_array)
    up = _use(problem, "uplink", allocation.uplink, in_slots, broadcast=False)
    at_once_w = down.power_w if in_slots and has_array else down.power_w.sum(keepdims=True)
    if not at_once_w.max() <= problem.bs_power_w * MOST:
        raise AuditError(
            f"The downlink power reaches {at_once_w.max():.8g} W, above bs_power_w, which is "
            f"{problem.bs_power_w:g}."
        )
    check_uplink_power(problem, up.power_w)
    if has_array:
        _delivers(problem, "downlink", down, problem.downlink_bits)
    else:  # every client must be able to decode the one message that serves them all
        _delivers(
            problem, "downlink", down._replace(power_w=at_once_w), np.max(problem.downlink_bits)
        )
    _delivers(problem, "uplink", up, problem.uplink_bits)
    if fault := next(cpu_faults(allocation), None):
        raise AuditError(fault)

    compute_s = np.array(problem.cycles) / hz
    ready_s = down.before_s + down.time_s
    turn_s = ready_s + compute_s + up.time_s + up.after_s
    links_s = ready_s.max() + (up.time_s + up.after_s).max()
    latency_s = float(max(turn_s.max(), links_s)) + 2 * problem.access_s
    if not latency_s <= problem.deadline_s * MOST:
        cause = f"client {turn_s.argmax()}'s turn" if turn_s.max() > links_s else "the two links"
        raise AuditError(
            f"The latency is {latency_s:.8g} s, above deadline_s, which is "
            f"{problem.deadline_s:g}, because of {cause}."
        )
    energy_j = np.add(*clients_j(allocation, pilots=has_array))
    return latency_s, float(energy_j.sum()) + problem.bs_circuit_w * latency_s


def _use(problem: Problem, name: str, link: Link, in_slots: bool, broadcast: bool) -> _Use:
    count = problem.num_clients
    in_turn, in_bands = in_slots and not broadcast, not in_slots and not broadcast
    shape = (count if in_turn else 1, count)
    band = np.ones(shape) if link.band_share is None else link.band_share
    values = (link.power_w, link.duration_s, band)
    if any(each.shape != shape for each in (*values, link.active)):
        raise AuditError(f"The {name} must have {shape[0]} sessions of {count} clients.")
    sound = all(((each >= 0) & (each < np.inf)).all() for each in values)
    sound = sound and not (link.power_w + link.duration_s)[~link.active].any()
    if not (sound and (link.active.sum(axis=0) == 1).all()):
        raise AuditError(
            f"The {name} must serve each client once, with a power, a duration and a share of the "
            "band that are finite and not negative."
        )
    used = (band * link.active).sum(axis=1).max()
    if (in_turn and (link.active.sum(axis=1) > 1).any()) or (in_bands and used > MOST):
        raise AuditError(f"The {name} uses {used:.8g} times the band at once.")
    if not in_bands and (band != 1).any():
        raise AuditError(f"Each transfer on this {name} must have the whole band.")
    if broadcast and np.ptp(link.duration_s):
        raise AuditError("A broadcast lasts equally long for every client.")
    session, slot_s = link.active.argmax(axis=0), link.duration_s.sum(axis=1) * in_turn
    own = session, np.arange(count)
    before_s, after_s = slot_s.cumsum() - slot_s, slot_s[::-1].cumsum()[::-1] - slot_s
    return _Use(
        link.power_w[own], link.duration_s[own], band[own], before_s[session], after_s[session]
    )


def _pilot_share(problem: Problem) -> float:
    return problem.num_clients / problem.coherence_samples if problem.antennas > 1 else 0.0


def _delivers(problem: Problem, name: str, use: _Use, needed_bits: ArrayLike) -> None:
    noise_w = 10 ** (problem.noise_dbm / 10) / 1000
    gain = 10 ** (np.array(problem.gain_db) / 10)
    useful, disturbing = gain, 0 * gain
    if problem.antennas > 1:
        pilot_w = problem.num_clients * problem.pilot_power_w * gain
        known, unknown = gain * pilot_w / (pilot_w + noise_w), gain * noise_w / (pilot_w + noise_w)
        useful, disturbing = {
            "zf": ((problem.antennas - 1) * known, unknown),
            "mr": (problem.antennas * known, gain),
        }[problem.precoder]
    with np.errstate(invalid="ignore", divide="ignore"):  # no share of the band delivers nothing
        sinr = useful * use.power_w / (disturbing * use.power_w + use.band * noise_w)
    bps_hz = np.log1p(sinr / 10 ** (problem.sinr_gap_db / 10)) / np.log(2)
    data_hz = use.band * problem.bandwidth_hz * (1 - _pilot_share(problem))
    data_hz *= getattr(problem, f"{name}_share") * getattr(problem, f"{name}_duty")
    bits = np.minimum(bps_hz, problem.max_bps_hz or np.inf) * data_hz * use.time_s
    needed = np.broadcast_to(needed_bits, bits.shape)
    if (k := checks.first(~(bits * MOST >= needed) & (needed > 0))) is not None:
        raise AuditError(
            f"The {name} delivers only {bits[k] / needed[k]:.8g} of client {k}'s {name}_bits."
        )
