"""The three plots of a comparison of selection policies."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fl_mmimo.cell.channel import Channel
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.model.problem import Floats
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.report import style
from fl_mmimo.report.comparison import Runs, summary_rows


def save_all(runs: Runs, target: float, out: Path) -> None:
    """Write each plot under its name."""
    data = next(iter(runs.values()))[0].settings["data"]
    for name, figure in (
        ("accuracy_vs_energy", accuracy_bands(runs, target)),
        ("energy_vs_fairness", fairness(runs, target)),
        ("cell_map", cell_maps(runs)),
    ):
        figure.suptitle(style.plain(data), fontsize=11)
        style.save(figure, out / f"{name}.png")


def _colours(runs: Runs) -> dict[str, str]:
    palette = style.SERIES_COLOURS
    return {
        label: "black" if label == "energy-aware" else palette[index % len(palette)]
        for index, label in enumerate(runs)
    }


def accuracy_bands(runs: Runs, target: float) -> Figure:
    """The energy at which each accuracy is first reached: the median, and the range over seeds."""
    figure, (axes,) = style.new_figure(9.5, 5.2)
    levels = np.linspace(0.55 * target, target, 300)
    for (label, ledgers), colour in zip(runs.items(), _colours(runs).values(), strict=True):
        needed_j = np.array([_energy_to_reach(ledger, levels) for ledger in ledgers])
        axes.plot(
            np.median(needed_j, axis=0), 100 * levels, color=colour, label=style.plain(label, 40)
        )
        band = needed_j.min(axis=0), needed_j.max(axis=0)
        axes.fill_betweenx(100 * levels, *band, color=colour, alpha=0.12, linewidth=0)
    axes.axhline(100 * target, color="0.4", linestyle=":", linewidth=1)
    if np.isfinite(axes.dataLim.intervalx).all() and axes.dataLim.minposx < math.inf:
        style.log_scale(axes, "x")
    axes.set(xlabel="Cumulative energy (J)", ylabel="Best accuracy so far (%)")
    axes.set_title("Median and range over seeds", fontsize=9)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _energy_to_reach(ledger: Ledger, levels: Floats) -> list[float]:
    rows = ledger.rows_of()
    best = np.maximum.accumulate([row["accuracy"] for row in rows])
    energy_j = [row["cumulative_energy_j"] for row in rows] + [math.inf]
    return [energy_j[index] for index in best.searchsorted(levels)]


def fairness(runs: Runs, target: float) -> Figure:
    """Joules to the target against Jain's index."""
    figure, (axes,) = style.new_figure(9.5, 5.2)
    colours, reached = _colours(runs), False
    for index, row in enumerate(summary_rows(runs, target)):
        label, jain, energy_j = (
            style.plain(row["policy"], 40),
            row["jain_median"],
            row["energy_j_median"],
        )
        look: dict[str, Any] = {"color": colours[row["policy"]], "linewidth": 1}
        if energy_j == math.inf:
            axes.plot([], [], "x", color=look["color"], label=f"{label} (never)")
            continue
        reached = True
        axes.plot([row["jain_min"], row["jain_max"]], [energy_j] * 2, **look)
        highest_j = row["energy_j_max"] if row["energy_j_max"] < math.inf else energy_j
        axes.plot([jain] * 2, [row["energy_j_min"], highest_j], **look)
        axes.plot(jain, energy_j, "os^Dv"[index % 5], label=label, **look)
    if reached:
        style.log_scale(axes, "y")
    axes.set(xlim=(0, 1.02), xlabel="Jain's index of participation (1 is equal)")
    axes.set_ylabel(f"Energy to {100 * target:g}% (J)")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def cell_maps(runs: Runs) -> Figure:
    """Who trained how often under each policy's first seed, at their places in round 1."""
    columns = min(len(runs), 3 if len(runs) <= 6 else 4)
    rows = math.ceil(len(runs) / columns)
    figure, panels = style.new_figure(3.3 * columns + 2, 3.3 * rows + 0.5, rows, columns)
    shares = [
        100 * np.array(each[0].participation()) / len(each[0].rows_of()) for each in runs.values()
    ]
    most = max(share.max() for share in shares)
    for axes, (label, ledgers), share in zip(panels, runs.items(), shares, strict=False):
        settings = ledgers[0].settings
        cell = Scenario(**{key: settings["scenario"][key] for key in ("side_m", "min_distance_m")})
        x_m, y_m = Channel(cell, settings["seed"], share.size).positions_m.T
        used = share > 0
        axes.scatter(x_m[~used], y_m[~used], s=14, marker="x", color="0.7", linewidths=0.8)
        dots = axes.scatter(
            x_m[used], y_m[used], 18 + 90 * share[used] / most, share[used], vmin=0, vmax=most
        )
        axes.plot(0, 0, "^", color="#D55E00")
        axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.set_title(f"{style.plain(label, 30)}, seed {settings['seed']}", fontsize=9)
    for axes in panels[len(runs) :]:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Rounds trained (%); a cross means never")
    return figure
