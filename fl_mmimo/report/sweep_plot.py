"""Panels of a sweep: medians with quartiles, means, and the share that is infeasible."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_mmimo.records.rows import Row
from fl_mmimo.report import style

LABELS = {
    "energy_j": "Energy per round (J)",
    "compute_j": "Computing energy (J)",
    "radio_j": "Radio energy (J)",
    "device_j": "Devices' energy (J)",
    "latency_s": "Latency (s)",
    "deadline_s": "Deadline (s)",
    "antennas": "Antennas",
    "access_points": "Access points",
    "clients_per_round": "Clients per round",
}


def draw_sweep(rows: Sequence[Row], key: str, quantities: Sequence[str], title: str) -> Figure:
    """A panel per quantity, and one for the infeasible drops."""
    figure, panels = style.new_figure(style.PAGE, 2.7, columns=len(quantities) + 1)
    values = list(dict.fromkeys(row[key] for row in rows))
    numeric = len(values) > 2 and all(type(value) in (int, float) for value in values)
    schemes = list(dict.fromkeys((row["design"], row["method"]) for row in rows))
    for index, scheme in enumerate(schemes):
        own = [row for row in rows if (row["design"], row["method"]) == scheme]
        own = sorted(own, key=lambda row: row[key]) if numeric else own
        shift = 0.5 * (index + 0.5) / len(schemes) - 0.25
        at = [row[key] if numeric else values.index(row[key]) + shift for row in own]
        look: dict[str, Any] = style.scheme_line(*scheme) | {
            "marker": "s" if scheme[1] == "heuristic" else "o"
        }
        look |= {"markersize": 4} | ({} if numeric else {"linestyle": "none"})
        for axes, quantity in zip(panels, quantities, strict=False):
            q1, median, q3, mean = (
                np.array([row[f"{quantity}_{of}"] for row in own], dtype=float)
                for of in ("q1", "median", "q3", "mean")
            )
            axes.plot(at, median, **look)
            axes.plot(at, mean, "+", color=look["color"])
            if numeric:
                axes.fill_between(at, q1, q3, color=look["color"], alpha=0.12, linewidth=0)
            else:
                axes.vlines(at, q1, q3, color=look["color"])
        share = [100 * row["infeasible_share"] for row in own]
        look["markersize"] = 8 - 2 * (index % 3) if numeric else 5  # equal shares stay visible
        panels[-1].plot(at, share, label=style.plain(f"{scheme[0]} ({scheme[1]})", 50), **look)
        if any(failed := [100 * row["failed_share"] for row in own]):
            panels[-1].plot(at, failed, "x", color=look["color"])
    for axes, quantity in zip(panels, quantities, strict=False):
        axes.set_ylabel(LABELS[quantity])
        if any(row["compared"] for row in rows):
            style.log_scale(axes, "y")
    has_failed = any(row["failed_share"] for row in rows)
    failures = "; \N{MULTIPLICATION SIGN} solver failed" if has_failed else ""
    panels[-1].set_ylabel(f"Infeasible drops{failures} (%)")
    panels[-1].set_ylim(0, max(1.1 * panels[-1].get_ylim()[1], 1))
    for axes in panels:
        _label_values(axes, key, values, numeric)
    figure.suptitle(style.plain(title, 130), fontsize=10)
    figure.legend(
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title="Dots: medians. Bands and bars: quartiles. Crosses: means.",
        title_fontsize=9,
    )
    return figure


def draw_replays(rows: Sequence[Row], key: str, title: str) -> Figure:
    """A whole run's energy and time against one key, with a line for each scheme."""
    figure, panels = style.new_figure(style.PAGE, 3, columns=2)
    values = list(dict.fromkeys(row[key] for row in rows))
    numeric = all(type(value) in (int, float) for value in values)
    for scheme in dict.fromkeys((row["design"], row["method"]) for row in rows):
        own = [row for row in rows if (row["design"], row["method"]) == scheme]
        own = sorted(own, key=lambda row: row[key]) if numeric else own
        at = np.array([row[key] if numeric else values.index(row[key]) for row in own])
        past = np.array([row["rounds_past_deadline"] > 0 for row in own])
        look: dict[str, Any] = style.scheme_line(*scheme) | (
            {} if numeric else {"linestyle": "none"}
        )
        label = style.plain(f"{scheme[0]} ({scheme[1]})", 50)
        for axes, quantity in zip(panels, ("energy_j", "time_s"), strict=True):
            height = np.array([row[quantity] for row in own])
            axes.plot(at, height, label=label if axes is panels[0] else None, **look)
            axes.plot(at[past], height[past], "o", color=look["color"], markerfacecolor="white")
    for axes, label in zip(panels, ("Energy (J)", "Time (s)"), strict=True):
        axes.set_ylabel(label)
        _label_values(axes, key, values, numeric)
    style.log_scale(panels[0], "y")
    panels[1].set_ylim(0, 1.1 * panels[1].dataLim.y1)
    figure.suptitle(style.plain(title, 130), fontsize=10)
    hollow = "Hollow dots: some rounds took longer than the deadline."
    figure.legend(
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
        title=hollow if any(row["rounds_past_deadline"] for row in rows) else None,
        title_fontsize=9,
    )
    return figure


def draw_access(rows: Sequence[Row], title: str) -> Figure:
    """A row of panels for each scenario: the energy at two deadlines, and the infeasible drops."""
    scenarios = list(dict.fromkeys(row["scenario"] for row in rows))
    antennas = sorted({row["antennas"] for row in rows})
    figure, panels = style.new_figure(style.PAGE, 2.4 * len(scenarios), len(scenarios), 3)
    for place, scenario in enumerate(scenarios):
        *energy_panels, infeasible = panels[3 * place : 3 * place + 3]
        cell = [row for row in rows if row["scenario"] == scenario]
        deadlines_s = sorted({row["deadline_s"] for row in cell})
        for axes, deadline_s, line in zip(energy_panels, deadlines_s, ("-", ":"), strict=True):
            for index, design in enumerate(dict.fromkeys(row["design"] for row in cell)):
                own = [r for r in cell if (r["design"], r["deadline_s"]) == (design, deadline_s)]
                look = style.scheme_line(design, "newton")
                look.update(marker="o", markersize=7 - index)  # equal values stay visible
                median_j = np.array([row["energy_j_median"] for row in own], dtype=float)
                axes.plot(antennas, median_j, label=design if axes is panels[0] else None, **look)
                share = [100 * row["infeasible_share"] for row in own]
                look["linestyle"] = line
                infeasible.plot(antennas, share, **look)
            axes.set(title=f"{scenario}, {deadline_s:g} s", ylabel="Median energy per round (J)")
            style.log_scale(axes, "y")
        legend = "{:g} s (solid) and {:g} s (dotted)".format(*deadlines_s)
        infeasible.set(title=legend, ylabel="Infeasible drops (%)")
    for axes in panels:
        axes.set(xscale="log", xlabel="Antennas", xlim=(0.8, 1.25 * antennas[-1]))
        axes.set_xticks(antennas, map(str, antennas))
        axes.tick_params(axis="x", which="minor", bottom=False)
    figure.suptitle(title, fontsize=11)
    missing = "A median is missing where most drops are infeasible."
    figure.legend(loc="outside lower center", ncols=5, frameon=False, title=missing)
    return figure


def _label_values(axes: Axes, key: str, values: Sequence[object], numeric: bool) -> None:
    axes.set_xlabel(LABELS.get(key, key))
    if not numeric:
        axes.set_xticks(range(len(values)), [style.plain(value, 15) for value in values])
    elif (low := axes.dataLim.x0) > 0 and axes.dataLim.x1 >= 20 * low:
        style.log_scale(axes, "x")
