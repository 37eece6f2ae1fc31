"""The variables and terms from which the programs of FDMA and TDMA are put together."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.orthogonal.program import Program
from fl_mmimo.allocation.orthogonal.transfers import Transfers
from fl_mmimo.physics.problem import Floats, Mask, client_arrays

# A sum of terms, and the variables by which it is divided: that ratio must not be above 1.
Limit = tuple[Floats, Floats | float]


class Variables(NamedTuple):
    """A program's variables, as rows that each pick one logarithm out of a solution.

    TDMA has no shares and no windows.
    """

    density: Floats
    share: Floats
    window: Floats  # the longest download, and the longest upload
    compute: Floats
    latency: Floats


class Terms(NamedTuple):
    """A program's terms, as rows that each pick one. A weighted sum of rows is a sum of terms."""

    duration: Floats
    radiated: Floats
    compute: Floats
    speed_squared: Floats  # one over the square of the time to compute
    latency: Floats
    one: Floats
    share: Floats
    download_power: Floats
    window: Floats


class Layout(NamedTuple):
    """The variables and terms of a program, which all rounds of one size and design share."""

    variables: Variables
    terms: Terms
    exponents: Floats

    def energy(self, transfers: Transfers) -> Floats:
        """The round's joules with its price of time, less the access's."""
        each, terms = client_arrays(transfers.problem), self.terms
        sent = transfers.drawn_per_w @ terms.radiated + transfers.served_w @ terms.duration
        varies = _has_a_choice(transfers)
        computed = (varies * each.cpu_static_w) @ terms.compute
        computed += (varies * each.alpha / 2 * each.cycles**3) @ terms.speed_squared
        computed += transfers.compute_j(transfers.fastest_compute_s) @ ~varies * terms.one[0]
        found: Floats = sent + computed + transfers.latency_w * terms.latency
        return found

    def at_most(self, variables: Floats, highest: Floats | float) -> Limit:
        """Upper bounds on variables."""
        return np.ones((len(variables), 1)) / np.reshape(
            highest, (-1, 1)
        ) * self.terms.one, -variables

    def program(self, transfers: Transfers, limits: Iterable[Limit], shortest: bool) -> Program:
        """Minimise the energy within the deadline, or else the latency. `limits` come first."""
        variables, terms = self.variables, self.terms
        rows = [(terms.latency if shortest else self.energy(transfers), 0.0), *limits]
        rows.append(self.at_most(-variables.compute, 1 / transfers.fastest_compute_s))
        if not shortest:
            each = client_arrays(transfers.problem)
            floored = _has_a_choice(transfers) & (each.min_cpu_hz >= each.cpus.cheapest_hz)
            floored &= transfers.cheapest_compute_s < transfers.allowed_s
            rows.append(
                self.at_most(variables.compute[floored], transfers.cheapest_compute_s[floored])
            )
            rows.append(self.at_most(variables.latency, transfers.allowed_s))
        weights = np.concatenate([sums for sums, _ in rows])
        linear, first = np.zeros((len(weights), variables.latency.size)), 0
        for sums, divisor in rows:
            linear[first : (first := first + len(sums))] -= divisor
        return Program(self.exponents, weights, linear, transfers.log_airtime)


def _has_a_choice(transfers: Transfers) -> Mask:
    """Whose CPU can save by slowing down. The others cost the same, however long they are given."""
    return transfers.cheapest_compute_s > transfers.fastest_compute_s * (1 + 1e-6)


@lru_cache(maxsize=32)
def layout_of(downloads: int, clients: int, splits_band: bool) -> Layout:
    """The layout of FDMA if the band is split, or else of TDMA."""
    count = downloads + clients
    *own, airtime = blocks_of_rows([count, count * splits_band, 2 * splits_band, clients, 1, count])
    density, share, window, compute, latency = own
    blocks = (
        *(airtime - share if splits_band else airtime, airtime + density),
        *(compute, -2 * compute, latency, 0 * latency),
        *(share, share[:downloads] + density[: downloads * splits_band], window),
    )
    variables = Variables(*(rows[:, :-count] for rows in own))
    return Layout(variables, Terms(*blocks_of_rows(map(len, blocks))), np.concatenate(blocks))


def blocks_of_rows(sizes: Iterable[int]) -> list[Floats]:
    """The identity matrix, cut into blocks of so many rows."""
    ends = np.cumsum(list(sizes))
    return np.split(np.eye(ends[-1]), ends[:-1])
