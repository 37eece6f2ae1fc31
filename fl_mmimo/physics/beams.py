"""Each client's signal and interference under beams from one or more access points."""

from typing import NamedTuple

import numpy as np

from fl_mmimo.physics import radio
from fl_mmimo.physics.problem import Floats, Problem, gain_per_w

LEAST_FOR_ZERO_FORCING = 4  # antennas at each access point; with fewer, it is off by over 0.3 dB


class Beams(NamedTuple):
    """A round's beams. A client's SINR is signal * power / (1 + the others' leaks * powers)."""

    signal: Floats  # of each client
    leaks: Floats  # [victim, beam] on the downlink; the uplink has its transpose
    shares: Floats  # [access point, beam] of each beam's power

    def sinr(self, power_w: Floats, is_uplink: bool) -> Floats:
        """Each client's SINR at these powers."""
        leaks = self.leaks.T if is_uplink else self.leaks
        return np.asarray(self.signal * power_w / (1 + leaks @ power_w))


def beams_of(problem: Problem) -> Beams:
    """The beams of a round in which all K clients are served at once."""
    each = problem.antennas // problem.access_points
    gain = gain_per_w(np.array(problem.gain_db, ndmin=2), problem.noise_dbm)
    known, leakage = radio.channel_parts(problem, gain)
    if problem.access_points == 1:
        signal = radio.array_gain(problem, problem.num_clients) * known[0]
        shares = np.ones_like(known)
    elif problem.precoder == "mr":
        signal = each * known.sum(axis=0)
        shares = each * known / signal
    else:
        free, change = np.ones(len(known)), 1.0  # the part of each access point that nulls leave
        while change > 1e-14:
            before, free = free, 1 / (1 + (known / (each * free @ known)).sum(axis=1))
            change = np.abs(free / before - 1).max()
        signal = each * free @ known
        used = free[:, None] * known / signal
        coupling = np.eye(signal.size) - each * used.T @ used
        shares = np.linalg.solve(coupling, each * used.T * free).T.astype(float)
    return Beams(signal, leakage.T @ shares, shares)


def sum_error(problem: Problem, power_w: Floats) -> float:
    """The relative error of an analog sum that is sent once at these powers."""
    squares = np.broadcast_to(problem.air_weight, power_w.shape) ** 2
    return float((squares / beams_of(problem).sinr(power_w, True)).sum() / squares.sum())


def single_sum_s(problem: Problem) -> float:
    """The seconds that the analog values take if they are sent once, two to a symbol."""
    band_hz = problem.bandwidth_hz * (1 - problem.num_clients / problem.coherence_samples)
    share = (problem.air_share or problem.uplink_share) * problem.uplink_duty
    return -(-(problem.air_values or 0) // 2) / (band_hz * share)
