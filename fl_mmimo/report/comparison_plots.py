"""The plots of a comparison."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_mmimo.report import series, style
from fl_mmimo.report.scores import Contender, Standings


def save_all(comparison: Standings, out: Path) -> None:
    """Write each plot that has something to show under its name."""
    plots = {"accuracy_vs_energy": accuracy_bands, "energy_vs_fairness": fairness}
    plots |= {"cell_map": cell_maps}
    if series.trades_time(comparison):
        plots["energy_vs_time"] = energy_against_time
    for name, draw in plots.items():
        style.save(draw(comparison), out / f"{name}.png")


def _figure(comparison: Standings, key: str) -> tuple[Figure, Axes]:
    figure, (axes,) = style.new_figure(style.COLUMN, 2.5 + 0.09 * len(comparison.contenders))
    data = [f"Data: {comparison.data}."] if comparison.data else []
    style.add_footer(figure, [key, *data, *comparison.energy_models])
    return figure, axes


def _finish(figure: Figure, which: str, columns: int = 2) -> Figure:
    for axes, axis in product(figure.axes, which):
        low, high = getattr(axes.dataLim, f"interval{axis}")
        if 0 < low <= high < math.inf:
            style.log_scale(axes, axis)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=columns, frameon=False, fontsize=7)
    return figure


def _looks(
    comparison: Standings, with_misses: bool = True
) -> Iterator[tuple[Contender, dict[str, Any]]]:
    """Each contender with the look of its line, and a label that may count its misses."""
    for index, each in enumerate(comparison.contenders):
        count = len(each.misses()) if with_misses else 0
        missed = f" ({count} of {len(each.by_seed)} missed)" if count else ""
        yield each, style.series_line(index) | {"label": style.plain(each.label + missed, 26)}


_BANDS = "Medians and ranges over seeds, as run. A cross ends a seed that missed the target."


def accuracy_bands(comparison: Standings) -> Figure:
    """The held accuracy at each energy: the median, and the range over seeds."""
    figure, axes = _figure(comparison, _BANDS)
    _draw_bands(axes, comparison)
    return _finish(figure, "x")


def tasks(comparisons: Mapping[str, Standings]) -> Figure:
    """The same for several tasks with the same contenders, each in a panel."""
    rows, columns = math.ceil(len(comparisons) / 2), min(len(comparisons), 2)
    figure, panels = style.new_figure(style.COLUMN * columns, 0.5 + 2 * rows, rows, columns)
    for (name, comparison), axes in zip(comparisons.items(), panels, strict=False):
        _draw_bands(axes, comparison, with_misses=False)  # one legend serves all tasks
        axes.set_title(style.plain(name))
    for axes in panels[len(comparisons) :]:
        axes.remove()
    style.add_footer(figure, [_BANDS, *comparison.energy_models])
    return _finish(figure, "x", 1 + columns)


def _draw_bands(axes: Axes, comparison: Standings, with_misses: bool = True) -> None:
    terms = comparison.terms
    for contender, look in _looks(comparison, with_misses):
        energy_j, held = series.band([score.ledger for score in contender.scores], terms.hold)
        axes.plot(
            energy_j, np.median(held, axis=0), markevery=0.2 if len(energy_j) > 8 else 1, **look
        )
        axes.fill_between(energy_j, held.min(0), held.max(0), alpha=0.15, lw=0, color=look["color"])
        for score in (each for each in contender.scores if not each.reached):
            own = series.held(score.ledger, terms.hold)
            axes.plot(own.energy_j[-1:], own.values[-1:], "x", color=look["color"], clip_on=False)
    axes.axhline(terms.shown_target, color="0.4", linewidth=0.6)
    if not terms.metric.name:  # the early climb would squeeze all that is near the target
        missed = (s.accuracy or 1 for each in comparison.contenders for s in each.scores)
        lowest = min(100 - 3 * (100 - terms.shown_target), 100 * min(missed, default=1) - 1)
        axes.set_ylim(max(axes.get_ylim()[0], lowest), min(axes.get_ylim()[1], axes.dataLim.y1 + 1))
    axes.set(xlabel="Energy (J)", ylabel=style.plain(terms.metric.axis_label(terms.hold)))


def energy_against_time(comparison: Standings) -> Figure:
    """Each contender's least energy against the time allowed, and its runs as they were."""
    key = "Lines: the median seed, planned anew. Markers: each seed as run. Grey: the budget."
    figure, axes = _figure(comparison, key)
    for contender, look in _looks(comparison):
        typical, reached = series.median_seed(contender), [s for s in contender.scores if s.curve]
        curve: Any = series.smooth(typical.curve) if typical and typical.curve else ([], [])
        axes.plot(*curve, markevery=[], **look)
        dots: dict[str, Any] = look | {"linestyle": "none", "label": None}
        axes.plot([each.time_s for each in reached], [each.energy_j for each in reached], **dots)
    axes.axvline(comparison.terms.budget_s or 0, color="0.4", linewidth=0.6)
    axes.set(xlabel="Time allowed (s)", ylabel="Energy to the target (J)")
    return _finish(figure, "xy")


def fairness(comparison: Standings) -> Figure:
    """Joules against Jain's index."""
    figure, axes = _figure(comparison, "Medians and ranges over seeds.")
    for contender, look in (each for each in _looks(comparison) if each[0].scores):
        jain, energy_j = (np.array(contender.values(key)) for key in ("jain", "equal_time_j"))
        x, y = np.median(jain), np.median(energy_j)
        axes.plot([jain.min(), jain.max()], [y, y], color=look["color"], linewidth=0.6)
        axes.plot([x, x], [energy_j.min(), energy_j.max()], color=look["color"], linewidth=0.6)
        look.update(linestyle="none", markersize=5)
        axes.plot(x, y, **look)
    axes.set(xlim=(0, 1.02), xlabel="Jain's index of participation (1 is equal)")
    axes.set_ylabel("Energy to the target (J)")
    return _finish(figure, "y")


def cell_maps(comparison: Standings) -> Figure:
    """Who trained how often under each contender's first seed."""
    runs = {each.label: each.scores[0].ledger for each in comparison.contenders if each.scores}
    columns = min(len(runs), 3 if len(runs) <= 6 else 4)
    rows = math.ceil(len(runs) / columns)
    figure, panels = style.new_figure(style.PAGE, 6.2 * rows / max(columns, 2), rows, columns)
    figure.suptitle(style.plain(comparison.data), fontsize=11)
    shares = [100 * np.array(each.participation()) / len(each.rows_of()) for each in runs.values()]
    most = max(share.max() for share in shares)
    for axes, (label, ledger), share in zip(panels, runs.items(), shares, strict=False):
        (x_m, y_m), used = series.positions_m(ledger).T, share > 0
        axes.scatter(x_m[~used], y_m[~used], s=6, marker="x", color="0.7", linewidths=0.8)
        dots = axes.scatter(
            x_m[used], y_m[used], 6 + 30 * share[used] / most, share[used], vmin=0, vmax=most
        )
        axes.plot(*series.access_points_of(ledger).T, "^", color="#D55E00", markersize=4)
        axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.set_title(f"{style.plain(label, 30)}, seed {ledger.settings['seed']}", fontsize=9)
    for axes in panels[len(runs) :]:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Rounds trained (%); a cross means never")
    return figure
