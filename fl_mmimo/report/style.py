"""One look for every plot. Figures are made without pyplot, so a user's backend is untouched."""

import io
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import printable
from fl_mmimo.records.writing import replace_file
from fl_mmimo.report import fonts

METHOD_LINES = {"newton": "-", "sca": "-.", "heuristic": "--"}
FORMATS = (".png", ".pdf", ".svg")


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **grid: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels: list[Axes] = list(figure.subplots(rows, columns, squeeze=False, **grid).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, panels


def scheme_line(design: str, method: str) -> dict[str, Any]:
    """The look of a scheme's line: its design's colour, and its method's dashes."""
    return {"color": design_named(design).colour, "linestyle": METHOD_LINES.get(method, ":")}


def log_scale(axes: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers, unless the range is narrow. Call it last."""
    low, high = getattr(axes.dataLim, f"interval{which}")
    if 0 < high < 3 * low:
        return
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 3000 * low else (1.0, 2.0, 5.0) if high > 6 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=[float(step) for step in steps], numticks=20))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def plain(text: object, width: int = 110) -> str:
    """Users' text as a label: dollars don't start maths, nor does an underscore hide it."""
    wrapped = textwrap.fill(fonts.spelt_out(printable(text)), width).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def check_format(path: Path) -> None:
    """Refuse a path whose ending names no format that a figure can be saved in."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Can't tell a format from {path}. End it in {', '.join(FORMATS)}.")


def save(figure: Figure, path: Path) -> None:
    """Write a figure whole, in the format of the path's ending."""
    check_format(path)
    fonts.make_legible(figure)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix.lower()[1:], dpi=130)
    replace_file(path, content.getvalue())
