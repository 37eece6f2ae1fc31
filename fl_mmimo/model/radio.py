"""MMSE channel estimates and the zero-forcing rates that follow from them.

Powers are in watts with shape [session, client]; `served` counts each session's clients.
"""

import numpy as np

from fl_mmimo.model.problem import Floats, Problem, client_arrays


def channel_estimates(problem: Problem) -> tuple[Floats, Floats]:
    """Variances of each client's estimate and of its error, over the noise power."""
    gain = client_arrays(problem).gain_per_w
    pilot_snr = (problem.num_clients * problem.pilot_power_w) * gain
    # Subtracting the estimate from the gain would cancel for strong clients.
    error = gain / (pilot_snr + 1)
    return pilot_snr * error, error


def data_bandwidth_hz(problem: Problem) -> float:
    """The bandwidth that the pilots leave for data."""
    return problem.bandwidth_hz * (1 - problem.num_clients / problem.coherence_samples)


def downlink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """All beams leak to a client through the error of its own estimate."""
    estimate, error = channel_estimates(problem)
    leakage = error * power_w.sum(axis=1)[:, None]
    sinr: Floats = (problem.antennas - served)[:, None] * estimate * power_w / (leakage + 1)
    return sinr


def uplink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """Every sender leaks into all combiners through the error of its estimate."""
    estimate, error = channel_estimates(problem)
    return ((problem.antennas - served) / (power_w @ error + 1))[:, None] * estimate * power_w


def rate_bps(problem: Problem, sinr: Floats) -> Floats:
    """The achievable rate at an effective SINR."""
    return np.log1p(sinr) * (data_bandwidth_hz(problem) / 0.6931471805599453)
