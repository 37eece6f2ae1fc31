"""Accuracy against cumulative energy, and where the energy went."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.report import labels, series, style


class _Curve(NamedTuple):
    label: str
    seeds: Sequence[Ledger]
    scheme: Scheme
    line: dict[str, Any]


def save_in_folder(ledger: Ledger) -> None:
    """Write a run's plot into its folder."""
    assert ledger.folder is not None
    # Another thread may add rounds meanwhile.
    snapshot = Ledger(ledger.settings, list(ledger.rounds), list(ledger.clients))
    style.save(draw_runs({"": [snapshot]}), ledger.folder / folder.PLOT)
    folder.catch_up_all(ledger.folder)


def draw_runs(runs: Mapping[str, Sequence[Ledger]], hold: int | None = None) -> Figure:
    """Each label's seeds as a median with a band. Runs without an accuracy go by their rounds."""
    ledgers = [ledger for own in runs.values() for ledger in own]
    hold = hold or max(ledger.settings.get("hold", 1) for ledger in ledgers)
    curves = [each for each in _curves(runs) if each.seeds[0].energy_j > 0]
    heights = 2.0, 0.3 + 0.16 * len(curves)
    size = style.COLUMN, sum(heights) + 1.1 + 0.08 * len(curves)
    figure, (above, below) = style.new_figure(*size, rows=2, height_ratios=heights)
    if curves:
        _progress(above, curves, hold)
        _split(below, curves)
        handles = above.get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, fontsize=7)
    captions = dict.fromkeys(map(_caption, ledgers))
    style.add_footer(figure, [*captions, *labels.footer(ledgers)])
    return figure


def _caption(ledger: Ledger) -> str:
    settings = ledger.settings
    cell = f"{settings.get('num_clients', 0)} clients, {settings['scenario']['antennas']} antennas."
    return f"{settings['data']}; {cell}" if settings.get("data") else cell


def _curves(runs: Mapping[str, Sequence[Ledger]]) -> Iterator[_Curve]:
    schemes = {scheme for own in runs.values() for scheme in own[0].schemes}
    pairs = ((name, own, scheme) for name, own in runs.items() for scheme in own[0].schemes)
    for index, (name, own, scheme) in enumerate(pairs):
        label = name + f": {scheme}" * (len(schemes) > 1) if len(runs) > 1 else str(scheme)
        line = style.series_line(index) if len(runs) > 1 else style.scheme_line(*scheme)
        yield _Curve(style.plain(label, 26), own, scheme, line)


def _progress(axes: Axes, curves: Sequence[_Curve], hold: int) -> None:
    bands = [series.band(curve.seeds, hold, curve.scheme) for curve in curves]
    is_scored = any(energy_j.size for energy_j, _ in bands)
    for curve, (energy_j, height) in zip(curves, bands, strict=True):
        if not is_scored:
            rows = [r for r in curve.seeds[0].rows_of(curve.scheme) if r["cumulative_energy_j"]]
            energy_j = np.array([row["cumulative_energy_j"] for row in rows])
            height = np.array([[row["round"] for row in rows]])
        every = 0.2 if len(energy_j) > 8 else 1
        axes.plot(energy_j, np.median(height, 0), label=curve.label, markevery=every, **curve.line)
        shade = {"color": curve.line["color"], "alpha": 0.15, "linewidth": 0}
        axes.fill_between(energy_j, height.min(axis=0), height.max(axis=0), **shade)
    style.log_scale(axes, "x")
    quality = " / ".join(dict.fromkeys(metric_of(c.seeds[0]).axis_label(hold) for c in curves))
    axes.set(xlabel="Energy (J)", ylabel=style.plain(quality, 36) if is_scored else "Round")


def _split(axes: Axes, curves: Sequence[_Curve]) -> None:
    """Each curve's joules by their parts, as means over its seeds."""
    places, start_j = np.arange(len(curves)), np.zeros(len(curves))
    rows = [[row for each in c.seeds for row in each.rows_of(c.scheme)] for c in curves]
    for at, (part, (label, colour)) in enumerate(labels.PART_STYLES.items()):
        part_j = np.array([sum(row[part] for row in own) for own in rows], float)
        if (part_j := part_j / [len(curve.seeds) for curve in curves]).any():
            look: dict[str, Any] = {"color": colour, "ec": "w", "lw": 0}
            look["hatch"] = ("", "", "////", "xxxx")[at % 4]
            axes.barh(places, part_j, left=start_j, label=label, height=0.7, **look)
        start_j = start_j + part_j
    for place, total_j in zip(places.tolist(), start_j, strict=True):
        axes.text(total_j, place, f" {total_j:.4g}", va="center", fontsize=7)
    axes.set_yticks(places, [curve.label for curve in curves])
    axes.set(xlabel="Energy of the whole run (J)", xlim=(0, 1.22 * start_j.max()))
    axes.set_ylim(len(curves) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    axes.figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=7,
    )
