"""The numbers behind figures, whichever library draws them."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.result import Allocation, bill_of, timeline_of
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.channel import Channel, access_points_m
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.streams import Lots
from fl_mmimo.physics.problem import Floats
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.records.metric import held_accuracies
from fl_mmimo.report import labels
from fl_mmimo.report.scores import Contender, Score, Standings

LINK_HEIGHT, COMPUTE_HEIGHT = 0.8, 0.3


class Held(NamedTuple):
    """A run's held accuracy after each evaluation. A metric that is no accuracy keeps its scale."""

    rounds: list[int]
    energy_j: list[float]
    time_s: list[float]
    values: list[float]


def held(ledger: Ledger, hold: int, scheme: tuple[str, str] | None = None) -> Held:
    """A run's held accuracy against its rounds, joules and seconds, by default for the lead."""
    found = list(held_accuracies(ledger.rows_of(scheme), hold))
    unit = metric_of(ledger).factor
    keys = ("round", "cumulative_energy_j", "cumulative_time_s")
    rounds, energy_j, time_s = ([row[key] for row, _ in found] for key in keys)
    return Held(rounds, energy_j, time_s, [unit * mean for _, mean in found])


def colours(comparison: Standings) -> dict[str, str]:
    """Each contender's colour, by its label."""
    return dict(zip((each.label for each in comparison.contenders), cycle(labels.SERIES_COLOURS)))


def band(
    ledgers: Sequence[Ledger], hold: int, scheme: Scheme | None = None
) -> tuple[Floats, Floats]:
    """The seeds' held accuracies at common joules, as [seed, point]. An ended run stays level."""
    if not (curves := [own for each in ledgers if (own := held(each, hold, scheme)).energy_j]):
        return np.zeros(0), np.zeros((1, 0))
    energy_j = np.unique(np.concatenate([curve.energy_j for curve in curves]))
    energy_j = energy_j[(energy_j >= max(curve.energy_j[0] for curve in curves)) & (energy_j > 0)]
    return energy_j, np.array([np.interp(energy_j, c.energy_j, c.values) for c in curves])


def trades_time(comparison: Standings) -> bool:
    """Whether more time would save any run enough to be worth a plot."""
    curves = (np.array(s.curve) for each in comparison.contenders for s in each.scores if s.curve)
    return any((own.max(axis=0) > 1.2 * own.min(axis=0)).all() for own in curves)


def median_seed(contender: Contender) -> Score | None:
    """The run with a contender's median score, which stands for it where one run is shown."""
    ranked = sorted(contender.scores, key=lambda score: (not score.reached, score.equal_time_j))
    return ranked[(len(ranked) - 1) // 2] if ranked else None


def smooth(curve: Sequence[tuple[float, float]]) -> tuple[Floats, Floats]:
    """Seconds and joules through a curve's few points, monotone in their logarithms."""
    from scipy.interpolate import PchipInterpolator  # scipy is slow to load

    time, energy = np.log(curve).T
    apart = np.diff(time, prepend=-np.inf) > 1e-6
    if apart.sum() < 2:
        return np.exp(time), np.exp(energy)
    fine = np.linspace(time[0], time[-1], 40)
    return np.exp(fine), np.exp(PchipInterpolator(time[apart], energy[apart])(fine))


def access_points_of(ledger: Ledger) -> Floats:
    """Where a run's base station or access points are, as [point, xy]."""
    cell = ledger.settings["scenario"]
    keys = ("side_m", "min_distance_m", "antennas", "access_points")
    return access_points_m(Scenario(**{key: cell[key] for key in keys if key in cell}))


def positions_m(ledger: Ledger) -> Floats:
    """[client, xy]: where each was when first chosen, else in round 1. NaN if that isn't known."""
    settings, count = ledger.settings, len(ledger.participation())
    found = np.full((count, 2), np.nan)
    if not settings.get("client_table"):
        cell = Scenario(**{key: settings["scenario"][key] for key in ("side_m", "min_distance_m")})
        found[:] = Channel(cell, Lots(settings["seed"]), count).positions_m
    for row in reversed(ledger.clients):
        if row["x_m"] is not None and row["client"] < count:
            found[row["client"]] = row["x_m"], row["y_m"]
    return found


class Bar(NamedTuple):
    """A stretch of one client's round at one power."""

    client: int
    start_s: float
    length_s: float
    power_w: float
    height: float


def starts_s(allocation: Allocation) -> Floats:
    """When the download's data, the computing and the upload's data begin, as [step, client]."""
    times, access_s = timeline_of(allocation), allocation.problem.access_s
    return np.array(
        [times.download_from_s + access_s, times.compute_from_s, times.upload_from_s + access_s]
    )


def bars(allocation: Allocation) -> Iterator[Bar]:
    """The bars of a round's timeline: each client's computing, and each of its sessions."""
    bill = bill_of(allocation)
    for k, (down_from_s, compute_from_s, up_from_s) in enumerate(starts_s(allocation).T):
        compute_w = bill.joules[1, k] / bill.compute_s[k]
        yield Bar(k, compute_from_s, bill.compute_s[k], compute_w, COMPUTE_HEIGHT)
        for link, start_s in ((allocation.downlink, down_from_s), (allocation.uplink, up_from_s)):
            for length_s, power_w in zip(link.duration_s[:, k], link.power_w[:, k], strict=True):
                if length_s > 1e-5 * bill.latency_s:
                    yield Bar(k, start_s, length_s, power_w, LINK_HEIGHT)
                start_s += length_s
