"""The plots of a comparison."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fl_mmimo.physics.problem import Floats
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.report import series, style
from fl_mmimo.report.scores import Comparison, summary_row


def save_all(comparison: Comparison, out: Path) -> None:
    """Write each plot under its name."""
    for name, draw in (
        ("accuracy_vs_energy", accuracy_bands),
        ("energy_vs_time", energy_against_time),
        ("energy_vs_fairness", fairness),
        ("cell_map", cell_maps),
    ):
        style.save(draw(comparison), out / f"{name}.png")


def _figure(comparison: Comparison, title: str) -> tuple[Figure, Any]:
    figure, (axes,) = style.new_figure(9.5, 5.2)
    figure.suptitle(style.plain(comparison.data), fontsize=11)
    axes.set_title(title, fontsize=9)
    style.add_footer(figure, comparison.energy_models)
    return figure, axes


def _finish(figure: Figure, which: str) -> Figure:
    for axis in which:
        low, high = getattr(figure.axes[0].dataLim, f"interval{axis}")
        if 0 < low <= high < math.inf:
            style.log_scale(figure.axes[0], axis)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def accuracy_bands(comparison: Comparison) -> Figure:
    """The held accuracy at each energy: the median, and the range over seeds."""
    terms, colours = comparison.terms, series.colours(comparison)
    figure, axes = _figure(comparison, "As run, not at equal time: median and range over seeds")
    for contender in (each for each in comparison.ranked if each.scores):
        energy_j, held = _on_one_grid([score.ledger for score in contender.scores], terms.hold)
        look = {"color": colours[contender.label]}
        axes.plot(energy_j, np.median(held, axis=0), label=style.plain(contender.label, 40), **look)
        axes.fill_between(energy_j, held.min(axis=0), held.max(axis=0), alpha=0.12, lw=0, **look)
    axes.axhline(terms.shown_target, color="0.4", linestyle=":", linewidth=1)
    quality = style.plain(f"{terms.metric.title}, mean of the last {terms.hold}")
    if not terms.metric.name:
        quality += " (%)"
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 80 * terms.target))
        axes.set_ylim(top=min(axes.get_ylim()[1], axes.dataLim.y1 + 1))
    axes.set(xlabel="Cumulative energy (J)", ylabel=quality)
    return _finish(figure, "x")


def _on_one_grid(ledgers: list[Ledger], hold: int) -> tuple[Floats, Floats]:
    """The runs' curves at common points. Past its end, a run keeps its last value."""
    curves = [series.held(ledger, hold) for ledger in ledgers]
    if not (curves := [curve for curve in curves if curve.energy_j]):
        return np.zeros(0), np.zeros((1, 0))
    first_j = max(curve.energy_j[0] for curve in curves)
    energy_j = np.unique(np.concatenate([curve.energy_j for curve in curves]))
    energy_j = energy_j[(energy_j >= first_j) & (energy_j > 0)]
    return energy_j, np.array([np.interp(energy_j, c.energy_j, c.values) for c in curves])


def energy_against_time(comparison: Comparison) -> Figure:
    """Each run's least energy against the time allowed, and the run as it was."""
    terms, colours = comparison.terms, series.colours(comparison)
    title = "Lines: planned anew, with the median seed bold. Dots: as run. Dotted: the budget."
    figure, axes = _figure(comparison, title)
    for contender in comparison.ranked:
        label, colour = style.plain(contender.label, 40), colours[contender.label]
        typical = series.median_seed(contender)
        axes.plot(
            [], [], color=colour, label=label + " (never)" * (not (typical and typical.curve))
        )
        for score in (each for each in contender.scores if each.curve):
            look = {"color": colour, "alpha": 1.0 if score is typical else 0.2}
            axes.plot(*series.smooth(score.curve), linewidth=2 if score is typical else 1, **look)
            axes.plot(score.time_s, score.energy_j, "o", markersize=4, **look)
    if span_j := series.span_of([y for line in axes.lines for y in np.ravel(line.get_ydata())]):
        axes.set_ylim(span_j)
    axes.axvline(terms.budget_s, color="0.4", linestyle=":", linewidth=1)
    axes.set(xlabel="Time allowed (s)", ylabel=style.plain(f"Energy to {terms} (J)"))
    return _finish(figure, "xy")


def fairness(comparison: Comparison) -> Figure:
    """Joules at equal time against Jain's index."""
    figure, axes = _figure(comparison, "Median and range over seeds")
    colours = series.colours(comparison)
    for index, contender in enumerate(comparison.ranked):
        row, label = summary_row(comparison, contender), style.plain(contender.label, 40)
        jain, energy_j = row["jain_median"], contender.median()
        look: dict[str, Any] = {"color": colours[contender.label], "linewidth": 1}
        if energy_j == math.inf:
            axes.plot([], [], "x", color=look["color"], label=f"{label} (never)")
            continue
        finite_j = [each for each in contender.values("equal_time_j") if each < math.inf]
        axes.plot([row["jain_min"], row["jain_max"]], [energy_j] * 2, **look)
        axes.plot([jain] * 2, [min(finite_j), max(finite_j)], **look)
        axes.plot(jain, energy_j, "os^Dv"[index % 5], label=label, **look)
    axes.set(xlim=(0, 1.02), xlabel="Jain's index of participation (1 is equal)")
    axes.set_ylabel(f"Energy to the target within {comparison.terms.budget_s:.4g} s (J)")
    return _finish(figure, "y")


def cell_maps(comparison: Comparison) -> Figure:
    """Who trained how often under each contender's first seed."""
    runs = {each.label: each.scores[0].ledger for each in comparison.contenders if each.scores}
    columns = min(len(runs), 3 if len(runs) <= 6 else 4)
    rows = math.ceil(len(runs) / columns)
    figure, panels = style.new_figure(3.3 * columns + 2, 3.3 * rows + 0.5, rows, columns)
    figure.suptitle(style.plain(comparison.data), fontsize=11)
    shares = [100 * np.array(each.participation()) / len(each.rows_of()) for each in runs.values()]
    most = max(share.max() for share in shares)
    for axes, (label, ledger), share in zip(panels, runs.items(), shares, strict=False):
        (x_m, y_m), used = series.positions_m(ledger).T, share > 0
        axes.scatter(x_m[~used], y_m[~used], s=14, marker="x", color="0.7", linewidths=0.8)
        dots = axes.scatter(
            x_m[used], y_m[used], 18 + 90 * share[used] / most, share[used], vmin=0, vmax=most
        )
        axes.plot(0, 0, "^", color="#D55E00")
        axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.set_title(f"{style.plain(label, 30)}, seed {ledger.settings['seed']}", fontsize=9)
    for axes in panels[len(runs) :]:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Rounds trained (%); a cross means never")
    return figure
