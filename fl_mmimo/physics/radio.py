"""The radio: rate laws, MMSE channel estimates, and the SINRs that a precoder gets from them.

Every solver and estimate takes these from here. The audit, which checks them, has its own. Powers
are in watts with shape [session, client]; `served` counts each session's clients.
"""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.physics.precoders import PRECODERS, Numbers
from fl_mmimo.physics.problem import Floats, Problem, client_arrays

LN2 = math.log(2)


class RateLaw(NamedTuple):
    """One direction's law: rate = `data_hz` * min(`top_nats`, ln(1 + SINR / `gap`)) / ln 2."""

    data_hz: float  # the band, less pilots and overheads, averaged over the TDD pattern
    gap: float  # the factor by which real coding needs more SINR than Shannon's
    top_nats: float  # a second and hertz, at the highest modulation; infinite without one
    duty: float  # the share of the time in which this direction radiates

    @property
    def nats_per_bit(self) -> float:
        """The seconds that a bit takes at one nat a second and hertz."""
        return LN2 / self.data_hz

    def rate_bps(self, sinr: Floats) -> Floats:
        """The rate at an effective SINR, as a mean over the TDD pattern."""
        return np.minimum(np.log1p(sinr / self.gap), self.top_nats) * (self.data_hz / LN2)

    def sinr_for(self, rate_bps: Floats) -> Floats:
        """The SINR that a rate needs. The rate must not be above the highest."""
        return self.gap * np.expm1(rate_bps * self.nats_per_bit)


def rate_laws(problem: Problem, pilots: bool = True) -> tuple[RateLaw, RateLaw]:
    """The laws of a round's downlink and uplink, with or without the samples spent on pilots."""
    band_hz = problem.bandwidth_hz * (1 - pilots * problem.num_clients / problem.coherence_samples)
    gap, top_nats = 10 ** (problem.sinr_gap_db / 10), LN2 * (problem.max_bps_hz or math.inf)
    down, up = problem.downlink_duty, problem.uplink_duty
    return (
        RateLaw(band_hz * problem.downlink_share * down, gap, top_nats, down),
        RateLaw(band_hz * problem.uplink_share * up, gap, top_nats, up),
    )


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
    """The array gain that each client gets in a session of `served` clients."""
    return PRECODERS[problem.precoder].array_gain(problem.antennas, served)


def downlink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """Each client's SINR on the downlink, where all beams leak through its own channel."""
    estimate, leakage = channel_parts(problem)
    leaked = leakage * power_w.sum(axis=1)[:, None]
    sinr: Floats = array_gain(problem, served)[:, None] * estimate * power_w / (leaked + 1)
    return sinr


def uplink_sinr(problem: Problem, power_w: Floats, served: Floats) -> Floats:
    """Each client's SINR on the uplink, where every sender leaks into all combiners."""
    estimate, leakage = channel_parts(problem)
    return (array_gain(problem, served) / (power_w @ leakage + 1))[:, None] * estimate * power_w


class LoneLinks(NamedTuple):
    """One direction for many clients, each undisturbed by the others."""

    law: RateLaw
    snr_per_w: Floats
    leakage: Floats  # the gain through which a client's own signal disturbs it

    def rate_bps(self, power_w: Floats | float) -> Floats:
        """Each client's rate at this power."""
        return self.law.rate_bps(self.snr_per_w * power_w / (self.leakage * power_w + 1))

    def power_w(self, rate_bps: Floats) -> Floats:
        """The power that each rate needs; a little low, as it leaves out a client's leakage."""
        return self.law.sinr_for(rate_bps) / self.snr_per_w

    def cheapest_bps(self, overhead_w: Floats) -> Floats:
        """The rate at which a bit costs least, if this power is spent beside the radiated one."""
        if not overhead_w.any():
            return overhead_w
        law = self.law
        overhead_sinr = np.maximum(overhead_w * self.snr_per_w / (law.gap * law.duty), 1e-9)
        nats = np.minimum(_cheapest_nats(overhead_sinr), law.top_nats)
        rate_bps: Floats = (overhead_w > 0) * nats / law.nats_per_bit
        return rate_bps


def rough_cheapest_nats(overhead_sinr: Floats) -> Floats:
    """Roughly the rate n that minimises a bit's cost, (exp(n) - 1 + overhead) / n."""
    nats: Floats = np.log1p(np.sqrt(2 * overhead_sinr) + overhead_sinr / np.log(overhead_sinr + 20))
    return nats


def _cheapest_nats(overhead_sinr: Floats) -> Floats:
    """The n that minimises (exp(n) - 1 + overhead) / n, by Newton's method.

    It is 1 + W((overhead - 1) / e), but SciPy's W takes longer to load than a policy may take.
    """
    nats = rough_cheapest_nats(overhead_sinr)
    for _ in range(4):
        nats -= 1 + (np.expm1(-nats) - overhead_sinr * np.exp(-nats)) / nats
    return nats
