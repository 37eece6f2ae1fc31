"""FDMA: each transfer's share of the band and its power, in one convex program."""

from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.orthogonal.program import Program, minimise
from fl_mmimo.allocation.orthogonal.terms import layout_of
from fl_mmimo.allocation.orthogonal.transfers import MARGIN, Transfers
from fl_mmimo.physics.energy import side_by_side
from fl_mmimo.physics.problem import Floats


class Bands(NamedTuple):
    """A schedule, with an entry for each transfer."""

    density_w: Floats
    share: Floats
    duration_s: Floats
    latency_s: float
    bound_j: float = 0.0
    steps: int = 0


def cheapest(transfers: Transfers) -> Bands:
    """The optimum, or `InfeasibleError`."""
    quick = quickest(transfers, until_it_fits=True)
    if not transfers.fits(quick.latency_s):
        raise transfers.missed("fdma", quick.latency_s)
    stretch = 1 + 0.5 * (transfers.allowed_s / quick.latency_s - 1)
    density_w = transfers.density_w(transfers.nats / (stretch * quick.share * quick.duration_s))
    second_w = (transfers.served_w + transfers.latency_w / transfers.nats.size) / quick.share
    density_w = np.clip(transfers.cheapest_density_w(second_w), density_w, quick.density_w)
    start = _point(transfers, _schedule(transfers, density_w, quick.share), stretch)
    return _solved(transfers, start, shortest=False, steps=quick.steps)


def quickest(transfers: Transfers, until_it_fits: bool = False) -> Bands:
    """The shortest round, or the first that is found to meet the deadline."""
    enough_s = until_it_fits * transfers.allowed_s / MARGIN**2
    share = _per_link(transfers, np.ones(transfers.nats.size))
    is_upload = np.arange(share.size) >= transfers.downloads
    for _ in range(3):  # towards shares with which all transfers of a link end together
        density_w = transfers.limit_w / np.where(is_upload, share, 1)
        density_w = np.minimum(density_w, transfers.capped_density_w)
        guess = _schedule(transfers, density_w, share)
        share = _per_link(transfers, share * guess.duration_s)
    if guess.latency_s < enough_s:
        return guess
    return _solved(transfers, _point(transfers, guess, 1.0), shortest=True, enough=enough_s)


def _per_link(transfers: Transfers, weights: Floats) -> Floats:
    return np.concatenate([each / each.sum() for each in np.split(weights, [transfers.downloads])])


def _schedule(transfers: Transfers, density_w: Floats, share: Floats) -> Bands:
    """The schedule of these densities and shares, with every CPU at its top frequency."""
    duration_s = transfers.airtime_s(density_w) / share
    down_s, up_s = duration_s[: transfers.downloads], duration_s[transfers.downloads :]
    latency_s = side_by_side(down_s, transfers.fastest_compute_s, up_s).latency_s
    return Bands(density_w, share, duration_s, latency_s)


def _point(transfers: Transfers, guess: Bands, stretch: float) -> Floats:
    """A start for the solver, in which the CPUs may take `stretch` times their shortest time."""
    down_s, up_s = guess.duration_s[: transfers.downloads], guess.duration_s[transfers.downloads :]
    longest_s = transfers.fastest_compute_s
    if stretch > 1:
        longest_s = np.maximum(0.8 * (transfers.allowed_s - down_s - up_s), longest_s)
    compute_s = np.minimum(longest_s, transfers.cheapest_compute_s)
    latency_s = max(guess.latency_s, (down_s + compute_s + up_s).max())
    windows_s = [down_s.max(), up_s.max()]
    start: Floats = np.concatenate(
        [guess.density_w, guess.share, windows_s, compute_s, [latency_s]]
    )
    return np.log(start)


def _solved(
    transfers: Transfers, start: Floats, shortest: bool, enough: float = 0.0, steps: int = 0
) -> Bands:
    found = minimise(_program(transfers, shortest), start, enough=enough)
    values, count = np.exp(found.x), transfers.nats.size
    bands = _schedule(transfers, values[:count], values[count : 2 * count])
    latency_s = bands.latency_s if shortest else values[-1]
    return bands._replace(latency_s=latency_s, bound_j=found.bound, steps=steps + found.steps)


def _program(transfers: Transfers, shortest: bool) -> Program:
    layout = layout_of(transfers.downloads, transfers.problem.num_clients, True)
    variables, terms = layout.variables, layout.terms
    down, up = slice(transfers.downloads), slice(transfers.downloads, None)
    capped = transfers.capped_density_w < 1e9 * transfers.limit_w
    limits = [
        (terms.duration[down] + terms.compute + terms.duration[up], variables.latency),
        (terms.duration[down], variables.window[0]),
        (terms.duration[up], variables.window[1]),
        (terms.window.sum(axis=0, keepdims=True), variables.latency),
        (np.array([terms.share[down].sum(axis=0), terms.share[up].sum(axis=0)]), 0.0),
        (terms.download_power.sum(axis=0, keepdims=True) / transfers.problem.bs_power_w, 0.0),
        layout.at_most(variables.density[up] + variables.share[up], transfers.limit_w[up]),
        layout.at_most(variables.density[capped], transfers.capped_density_w[capped]),
    ]
    return layout.program(transfers, limits, shortest)
