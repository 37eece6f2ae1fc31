"""The rate law: how many bits a second a link carries at a given SINR.

Every solver and estimate takes it from here. The audit, which checks them, has its own.
"""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.model.problem import Floats, Problem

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
