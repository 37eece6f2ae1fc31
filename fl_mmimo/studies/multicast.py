"""Downlink SINRs when one beam carries the model to all. docs/paper.md derives them."""

import numpy as np

from fl_mmimo.physics import radio
from fl_mmimo.physics.problem import Floats, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws


def unicast_sinr(problem: Problem) -> Floats:
    """Zero-forcing with a pilot for each client, and equal powers."""
    count = problem.num_clients
    power_w = np.full((1, count), problem.bs_power_w / count)
    sinr: Floats = radio.downlink_sinr(problem, power_w, np.array([float(count)]))[0]
    return sinr


def dedicated_pilot_sinr(problem: Problem) -> Floats:
    """Multicast with a pilot for each client, and the sum of their matched filters as the beam."""
    estimate, _ = radio.channel_parts(problem)
    power_w, gain = problem.bs_power_w, client_arrays(problem).gain_per_w
    return problem.antennas * power_w / problem.num_clients * estimate / (power_w * gain + 1)


def shared_pilot_sinr(problem: Problem) -> Floats:
    """Multicast with one shared pilot of one sample, and a beam matched to the channels' sum."""
    power_w, gain = problem.bs_power_w, client_arrays(problem).gain_per_w
    estimate = problem.pilot_power_w * gain**2 / (problem.pilot_power_w * gain.sum() + 1)
    sinr: Floats = problem.antennas * power_w * estimate / (power_w * gain + 1)
    return sinr


def rates_bps(problem: Problem) -> dict[str, Floats]:
    """Each client's rate under each scheme, net of the samples that its pilots take."""
    law = rate_laws(problem)[0]
    pilots_saved = (problem.coherence_samples - 1) / (
        problem.coherence_samples - problem.num_clients
    )
    return {
        "unicast, zero-forcing": law.rate_bps(unicast_sinr(problem)),
        "multicast, dedicated pilots": law.rate_bps(dedicated_pilot_sinr(problem)),
        "multicast, shared pilot": pilots_saved * law.rate_bps(shared_pilot_sinr(problem)),
    }
