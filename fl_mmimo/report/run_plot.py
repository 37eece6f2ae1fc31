"""Accuracy against cumulative energy, and where the energy went."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.records.metric import Metric, held_accuracies
from fl_mmimo.records.rows import PARTS_OF_DEVICES, Row
from fl_mmimo.report import labels, style


class _Curve(NamedTuple):
    label: str
    rows: list[Row]
    line: dict[str, Any]
    optimal: bool
    factor: int  # by which its metric is shown


def save_in_folder(ledger: Ledger) -> None:
    """Write a run's plot into its folder."""
    assert ledger.folder is not None
    # Another thread may add rounds meanwhile.
    snapshot = Ledger(ledger.settings, list(ledger.rounds), list(ledger.clients))
    style.save(draw_runs([snapshot]), ledger.folder / folder.PLOT)
    folder.catch_up_all(ledger.folder)


def draw_runs(ledgers: Sequence[Ledger], hold: int | None = None) -> Figure:
    """One run, or several over each other. A run without accuracy is drawn by its rounds."""
    hold = hold or max(ledger.settings.get("hold", 1) for ledger in ledgers)
    curves = [curve for index in range(len(ledgers)) for curve in _curves(ledgers, index, hold)]
    height = max(4.8, 1.8 + 0.3 * len(curves))
    figure, (left, right) = style.new_figure(12, height, columns=2, width_ratios=(3, 2))
    figure.suptitle(
        style.plain(" | ".join(dict.fromkeys(map(_caption, ledgers))), 130), fontsize=11
    )
    if curves:
        _progress(left, curves, list(map(metric_of, ledgers)), hold)
        _split(right, curves)
    style.add_footer(figure, labels.footer(ledgers))
    return figure


def _caption(ledger: Ledger) -> str:
    settings = ledger.settings
    clients = (
        f"{settings.get('num_clients', 0)} clients, {settings['scenario']['antennas']} antennas"
    )
    return f"{settings['data']}; {clients}" if settings.get("data") else clients


def _with_held_accuracy(rows: list[Row], hold: int) -> list[Row]:
    held = {row["round"]: mean for row, mean in held_accuracies(rows, hold)}
    return [row | {"accuracy": held.get(row["round"])} for row in rows]


def _curves(ledgers: Sequence[Ledger], index: int, hold: int) -> list[_Curve]:
    ledger, curves = ledgers[index], []
    folders = [each.folder for each in ledgers if each.folder]
    distinct = len({folder.name for folder in folders}) == len(folders)
    name = (ledger.folder.name if distinct else ledger.folder) if ledger.folder else index + 1
    for scheme in ledger.schemes:
        label, line = str(scheme), style.scheme_line(*scheme)
        if len(ledgers) > 1:
            label = f"{name}: {label}"
            if all(len(each.schemes) == 1 for each in ledgers):
                line["color"] = labels.SERIES_COLOURS[index % len(labels.SERIES_COLOURS)]
            line |= {"marker": "os^Dv*PX"[index % 8], "markevery": 0.15, "markersize": 5}
        rows = _with_held_accuracy(ledger.rows_of(scheme), hold)
        if rows := [row for row in rows if row["cumulative_energy_j"] > 0]:
            curves.append(
                _Curve(
                    style.plain(label, 40),
                    rows,
                    line,
                    scheme.method != "heuristic",
                    metric_of(ledger).factor,
                )
            )
    return curves


def _progress(axes: Axes, curves: Sequence[_Curve], metrics: Sequence[Metric], hold: int) -> None:
    scores = [row["accuracy"] for curve in curves for row in curve.rows]
    scores = [score for score in scores if score is not None]

    def draw(on: Axes, curve: _Curve) -> tuple[list[float], list[float]]:
        rows = [row for row in curve.rows if not scores or row["accuracy"] is not None]
        energy_j = [row["cumulative_energy_j"] for row in rows]
        height = [curve.factor * row["accuracy"] if scores else row["round"] for row in rows]
        dots: dict[str, Any] = {"marker": "o", "markersize": 4} if len(rows) < 8 else {}
        on.plot(energy_j, height, label=curve.label, **(dots | curve.line))
        return energy_j, height

    for curve in curves:
        draw(axes, curve)
    style.log_scale(axes, "x")
    axes.set_xlabel("Cumulative energy (J)")
    quality = " / ".join(dict.fromkeys(each.title for each in metrics))
    quality += f", mean of the last {hold}" * (hold > 1) + (
        "" if any(each.name for each in metrics) else " (%)"
    )
    axes.set_ylabel(style.plain(quality, 50) if scores else "Round")
    optimal = [curve for curve in curves if curve.optimal]
    zoom = scores and 1 < len(optimal) < len(curves) == 6 and len(optimal[0].rows) >= 10
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    if zoom:  # the heuristics stretch the axis so far that the optima would nearly coincide
        inset = axes.inset_axes((0.62, 0.08, 0.36, 0.36))
        for curve in optimal:
            draw(inset, curve._replace(rows=curve.rows[len(curve.rows) // 5 :]))
        inset.set_title("The optimal designs, linear axis", fontsize=8)
        inset.tick_params(labelsize=8)


def _split(axes: Axes, curves: Sequence[_Curve]) -> None:
    places, start_j = np.arange(len(curves)), np.zeros(len(curves))
    device_j = np.zeros(len(curves))
    for part, (label, colour) in labels.PART_STYLES.items():
        part_j = np.array([sum(row[part] for row in curve.rows) for curve in curves])
        if part_j.any():
            axes.barh(places, part_j, left=start_j, color=colour, label=label, height=0.6)
        start_j = start_j + part_j
        device_j += part_j * (part in PARTS_OF_DEVICES)
    for place, total_j, share in zip(places.tolist(), start_j, device_j / start_j, strict=True):
        text = f" {total_j:.4g} J\n devices {share:.0%}"
        axes.text(total_j, place, text, va="center", fontsize=8)
    axes.set_yticks(places, [curve.label for curve in curves], fontsize=9)
    axes.set(xlabel="Energy of the whole run (J)", xlim=(0, 1.3 * start_j.max()))
    axes.set_ylim(max(len(curves), 3) - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
