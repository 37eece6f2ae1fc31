"""The page's figures, as Plotly's traces and layouts."""

import html
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.common.notes import printable
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.report import labels, series
from fl_mmimo.report.page.words import only_run
from fl_mmimo.report.scores import Standings

Json = dict[str, Any]
MOST_POINTS, MOST_CLIENTS = 40_000, 20_000  # on the whole page, for curves and for maps
DASHES = {"newton": "solid", "sca": "dashdot", "heuristic": "dash"}


class _Line(NamedTuple):
    """One scheme of one run. The others of its label are further seeds."""

    label: str
    ledger: Ledger
    scheme: tuple[str, str]
    look: Json
    typical: bool


def label(text: object, most: int = 60) -> str:
    """Users' text, escaped for Plotly, which reads some HTML and fills in %{...} in a hover."""
    plain = printable(text)
    short = plain if len(plain) <= most else f"{plain[: most - 1]}\N{HORIZONTAL ELLIPSIS}"
    return html.escape(short, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def brief(values: Iterable[float], digits: int = 5) -> list[float | None]:
    """Numbers rounded for the page's JSON, with None in the place of NaN and infinity."""
    return [float(f"{each:.{digits}g}") if math.isfinite(each) else None for each in values]


def all_of(comparison: Standings) -> dict[str, Json]:
    """The page's figures, by the id of their element. One without data is left out."""
    lines = list(_lines(comparison))
    found = {
        "energy": _accuracy(comparison, lines, "energy_j", "Cumulative energy (J)", "log"),
        "time": _accuracy(comparison, lines, "time_s", "Time (s)", "linear"),
        "allowed": _time_allowed(comparison),
        "parts": _parts([line for line in lines if line.typical]),
    }
    return {place: figure for place, figure in found.items() if figure["data"]}


def _lines(comparison: Standings) -> Iterator[_Line]:
    if score := only_run(comparison):
        for scheme in score.ledger.schemes:
            look = {"color": design_named(scheme.design).colour}
            look["dash"] = DASHES.get(scheme.method, "dot")
            yield _Line(label(scheme), score.ledger, scheme, look, True)
        return
    colours = series.colours(comparison)
    for each in comparison.ranked:
        for score in each.scores:
            ledger, look = score.ledger, {"color": colours[each.label]}
            yield _Line(
                label(each.label),
                ledger,
                ledger.schemes[0],
                look,
                score is series.median_seed(each),
            )


def _trace(name: str, look: Json, typical: bool, **trace: Any) -> Json:
    weight = {"opacity": 1 if typical else 0.25, "showlegend": typical, "legendgroup": name}
    return {"name": name, "line": look | {"width": 2 if typical else 1}, **weight, **trace}


def _accuracy(comparison: Standings, lines: list[_Line], key: str, title: str, scale: str) -> Json:
    terms, data = comparison.terms, []
    for line in lines:
        held = series.held(line.ledger, terms.hold, line.scheme)
        step = 1 + len(held.rounds) * len(lines) // MOST_POINTS
        seed, unit = line.ledger.settings["seed"], {"energy_j": "J", "time_s": "s"}[key]
        hover = f"seed {seed}, round %{{customdata}}<br>%{{x:.4g}} {unit}, %{{y:.4g}}"
        points = {"x": brief(getattr(held, key)[::step]), "y": brief(held.values[::step])}
        points |= {"customdata": list(held.rounds[::step])}
        mode = "lines" if len(held.rounds) > 8 else "lines+markers"
        if held.rounds:
            data.append(
                _trace(
                    line.label, line.look, line.typical, mode=mode, hovertemplate=hover, **points
                )
            )
    quality = label(terms.metric.axis_label(terms.hold), 80)
    target = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "line": _DOTTED}
    target |= dict.fromkeys(("y0", "y1"), terms.shown_target)
    axes = {"xaxis": _axis(title, scale), "yaxis": _axis(quality)}
    return {"data": data, "layout": axes | {"shapes": [target]}}


_DOTTED = {"dash": "dot", "width": 1, "color": "#666"}


def _axis(title: str, scale: str = "linear") -> Json:
    ticks = {"minorloglabels": "complete"} if scale == "log" else {}
    return {"title": {"text": title}, "type": scale, "automargin": True, **ticks}


def _time_allowed(comparison: Standings) -> Json:
    colours, data = series.colours(comparison), []
    hover = "%{y:.4g} J within %{x:.4g} s"
    for each in comparison.ranked:
        name, look = label(each.label), {"color": colours[each.label]}
        for score in (
            score for score in each.scores if score.curve and series.trades_time(comparison)
        ):
            time_s, energy_j = series.smooth(score.curve)
            typical = score is series.median_seed(each)
            curve = {"x": brief(time_s), "y": brief(energy_j), "hovertemplate": hover}
            data.append(_trace(name, look, typical, mode="lines", **curve))
            dot = {"x": [score.time_s], "y": [score.energy_j], "marker": look, "showlegend": False}
            data.append(
                _trace(name, look, typical, mode="markers", hovertemplate=f"as run: {hover}", **dot)
            )
    budget = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": _DOTTED}
    budget |= dict.fromkeys(("x0", "x1"), comparison.terms.budget_s)
    axes = {
        "xaxis": _axis("Time allowed (s)", "log"),
        "yaxis": _axis("Energy to the target (J)", "log"),
    }
    return {"data": data, "layout": axes | {"shapes": [budget]}}


def _parts(lines: list[_Line]) -> Json:
    data, places = [], list(range(len(lines)))
    for part, (name, colour) in labels.PART_STYLES.items():
        joules = [sum(row[part] for row in line.ledger.rows_of(line.scheme)) for line in lines]
        if any(joules):
            bars = {"type": "bar", "orientation": "h", "x": brief(joules), "y": places}
            data.append(
                bars | {"name": name, "marker": {"color": colour}, "hovertemplate": "%{x:.4g} J"}
            )
    names = {
        "tickvals": places,
        "ticktext": [line.label for line in lines],
        "autorange": "reversed",
    }
    axes = {"xaxis": _axis("Energy of the whole run (J)"), "yaxis": _axis("") | names}
    return {"data": data, "layout": axes | {"barmode": "stack", "height": 190 + 28 * len(lines)}}


def cell_map(ledger: Ledger, most: int) -> Json:
    """Who trained how often. Without places, the clients stand at their last gains."""
    turns, (x_m, y_m) = np.array(ledger.participation()), series.positions_m(ledger).T
    names = {row["client"]: row["name"] for row in ledger.clients}
    whole = {"tick0": 0, "dtick": 1} if turns.max() < 10 else {}  # no half rounds
    axes = {"xaxis": _axis("x (m)"), "yaxis": _axis("y (m)") | {"scaleanchor": "x"}}
    station = {
        **dict(zip("xy", series.access_points_of(ledger).T.tolist(), strict=True)),
        "marker": {"symbol": "triangle-up", "size": 14, "color": "#D55E00"},
    }
    data: list[Json] = [station | {"name": "base station", "mode": "markers", "hoverinfo": "name"}]
    if np.isnan(x_m).all():
        gains = {row["client"]: row["gain_db"] for row in ledger.clients if row["gain_db"]}
        x_m = np.array([gains.get(client, np.nan) for client in range(turns.size)])
        y_m = 1.0 * turns
        axes = {
            "xaxis": _axis("Gain (dB); the table gives no places"),
            "yaxis": _axis("Rounds trained") | whole,
        }
        data = []
    shown = (-turns).argsort(kind="stable")[:most]
    for name, own in (
        ("never trained", shown[turns[shown] == 0]),
        ("trained", shown[turns[shown] > 0]),
    ):
        marker: Json = {"symbol": "x-thin", "line": {"width": 1, "color": "#999"}}
        if name == "trained":
            marker = {"color": turns[own].tolist(), "colorscale": "Viridis", "size": 10, "cmin": 0}
            marker["cmax"] = max(int(turns.max()), 1)
            marker["colorbar"] = {"title": {"text": "Rounds"}, "thickness": 12, **whole}
        text = [
            f"{label(names.get(client, client), 40)}: {turns[client]} rounds"
            for client in own.tolist()
        ]
        dots = {"x": brief(x_m[own], 4), "y": brief(y_m[own], 4), "text": text, "marker": marker}
        data.append(dots | {"name": name, "mode": "markers", "hoverinfo": "text"})
    return {"data": data, "layout": axes | {"height": 480}}
