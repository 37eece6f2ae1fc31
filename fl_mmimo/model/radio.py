"""MMSE channel estimates and the zero-forcing rates that follow from them.

Powers are in watts with shape [session, client]; `served` counts each session's clients.
"""

import numpy as np

from fl_mmimo.model.problem import Floats, Problem, client_arrays, gain_per_w

LN2 = 0.6931471805599453


def estimate_variances(gain_per_w: Floats, pilot_energy: float) -> tuple[Floats, Floats]:
    """Variances of each estimate and of its error, over the noise power, for pilots of K·p."""
    pilot_snr = pilot_energy * gain_per_w
    # Subtracting the estimate from the gain would cancel for strong clients.
    error = gain_per_w / (pilot_snr + 1)
    return pilot_snr * error, error


def channel_estimates(problem: Problem) -> tuple[Floats, Floats]:
    """The variances of a round's clients."""
    gain = client_arrays(problem).gain_per_w
    return estimate_variances(gain, problem.num_clients * problem.pilot_power_w)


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
    return np.log1p(sinr) * (data_bandwidth_hz(problem) / LN2)


class LoneLinks:
    """Other clients' links in the place of one of `cohort`, on which nobody else interferes."""

    def __init__(self, cohort: Problem, gain_db: Floats) -> None:
        self._cohort, count = cohort, cohort.num_clients
        gain = gain_per_w(gain_db, cohort.noise_dbm)
        estimate, self._error = estimate_variances(gain, count * cohort.pilot_power_w)
        self._sinr_per_w = (cohort.antennas - count) * estimate

    def rate_bps(self, power_w: float) -> Floats:
        """Each client's rate at this power, on either link."""
        return rate_bps(self._cohort, self._sinr_per_w * power_w / (self._error * power_w + 1))

    def power_w(self, rate_bps: Floats) -> Floats:
        """A little less than each rate needs, as it leaves out the client's own leakage too."""
        sinr = np.expm1(LN2 * rate_bps / data_bandwidth_hz(self._cohort))
        power_w: Floats = sinr / self._sinr_per_w
        return power_w
