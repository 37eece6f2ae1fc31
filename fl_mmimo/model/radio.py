"""MMSE channel estimates, and the rates that a precoder gets from them.

Powers are in watts with shape [session, client]; `served` counts each session's clients.
"""

import numpy as np

from fl_mmimo.model.precoders import PRECODERS, Numbers
from fl_mmimo.model.problem import Floats, Problem, client_arrays, gain_per_w

LN2 = 0.6931471805599453


def channel_parts(problem: Problem, gain: Floats | None = None) -> tuple[Floats, Floats]:
    """The variance of each estimate, and the gain through which interference leaks.

    Both are over the noise power, as is `gain`, which stands in for that of the round's clients.
    """
    gain = client_arrays(problem).gain_per_w if gain is None else gain
    pilot_snr = problem.num_clients * problem.pilot_power_w * gain
    # Subtracting the estimate from the gain would cancel for strong clients.
    error = gain / (pilot_snr + 1)
    estimate = pilot_snr * error
    return estimate, PRECODERS[problem.precoder].leakage(estimate, error)


def array_gain(problem: Problem, served: Numbers) -> Numbers:
    """In a session of so many clients."""
    return PRECODERS[problem.precoder].array_gain(problem.antennas, served)


def data_bandwidth_hz(problem: Problem) -> float:
    """The bandwidth that the pilots leave for data."""
    return problem.bandwidth_hz * (1 - problem.num_clients / problem.coherence_samples)


def downlink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """All beams leak to a client through its own channel."""
    estimate, leakage = channel_parts(problem)
    leaked = leakage * power_w.sum(axis=1)[:, None]
    sinr: Floats = array_gain(problem, served)[:, None] * estimate * power_w / (leaked + 1)
    return sinr


def uplink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """Every sender leaks into all combiners."""
    estimate, leakage = channel_parts(problem)
    return (array_gain(problem, served) / (power_w @ leakage + 1))[:, None] * estimate * power_w


def rate_bps(problem: Problem, sinr: Floats) -> Floats:
    """The achievable rate at an effective SINR."""
    return np.log1p(sinr) * (data_bandwidth_hz(problem) / LN2)


class LoneLinks:
    """Other clients' links in the place of one of `cohort`, on which nobody else interferes."""

    def __init__(self, cohort: Problem, gain_db: Floats) -> None:
        self._cohort = cohort
        estimate, self._leakage = channel_parts(cohort, gain_per_w(gain_db, cohort.noise_dbm))
        self._sinr_per_w = array_gain(cohort, cohort.num_clients) * estimate

    def rate_bps(self, power_w: Floats | float) -> Floats:
        """Each client's rate at this power, on either link."""
        return rate_bps(self._cohort, self._sinr_per_w * power_w / (self._leakage * power_w + 1))

    def power_w(self, rate_bps: Floats) -> Floats:
        """A little less than each rate needs, as it leaves out the client's own leakage too."""
        sinr = np.expm1(LN2 * rate_bps / data_bandwidth_hz(self._cohort))
        power_w: Floats = sinr / self._sinr_per_w
        return power_w

    def cheapest_bps(self, overhead_w: Floats) -> Floats:
        """The rate below which a bit costs more again, as so much is spent beside the signal."""
        if not overhead_w.any():
            return overhead_w
        nats = _cheapest_nats(np.maximum(overhead_w * self._sinr_per_w, 1e-9))
        rate_bps: Floats = (overhead_w > 0) * nats * data_bandwidth_hz(self._cohort) / LN2
        return rate_bps


def _cheapest_nats(overhead_sinr: Floats) -> Floats:
    """The n that minimises (exp(n) - 1 + overhead) / n, by Newton's method.

    It is 1 + W((overhead - 1) / e), but SciPy's W takes longer to load than a policy may take.
    """
    nats: Floats = np.log1p(np.sqrt(2 * overhead_sinr) + overhead_sinr / np.log(overhead_sinr + 20))
    for _ in range(4):
        nats -= 1 + (np.expm1(-nats) - overhead_sinr * np.exp(-nats)) / nats
    return nats
