"""One look for every plot. Figures are made without pyplot, so a user's backend is untouched."""

import io
import textwrap
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from fl_mmimo.allocation.designs import DESIGNS, design_named
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import printable, warn
from fl_mmimo.records.writing import replace_file
from fl_mmimo.report.labels import SERIES_COLOURS


def make_legible(figure: Figure) -> None:
    """Give each label a journal's size, and installed fonts for its characters."""
    for label in figure.findobj(Text):
        label.set_fontsize(min(float(label.get_fontsize()), POINTS))
        text = label.get_text()
        families = {each: _family_with(each) for each in text if not each.isascii()}
        if extra := sorted(set(filter(None, families.values()))):
            label.set_fontfamily([*dict.fromkeys([*label.get_fontfamily(), *extra])])


def spelt_out(text: str) -> str:
    """The text, with its code point in the place of each character that no installed font has."""
    lacking = {each for each in text if not each.isascii() and _family_with(each) is None}
    if lacking:
        warn(
            "missing-font",
            "No installed font has some characters of a label, so the plot shows their codes. "
            "Install one that does, such as Noto Sans CJK, and clear matplotlib's font cache.",
        )
    return "".join(f"<{ord(each):04X}>" if each in lacking else each for each in text)


@cache
def _family_with(character: str) -> str | None:
    """An installed font family that has this character: "" for the default, and None for none."""
    if _has(font_manager.findfont(font_manager.FontProperties()), character):
        return ""
    upright = {
        font.name: font.fname for font in font_manager.fontManager.ttflist if font.style == "normal"
    }
    # A last resort has a box for everything.
    names = (name for name in sorted(upright) if "lastresort" not in name.replace(" ", "").lower())
    return next((name for name in names if _has(upright[name], character)), None)


def _has(font_path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(font_path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # listed, but gone or unreadable
        return False


METHOD_LINES = {"newton": "-", "sca": "-.", "heuristic": "--"}
COLUMN, PAGE = 3.5, 7.16  # the inches of a journal's column, and of two
POINTS = 8  # the largest size of any text
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
FORMATS = (".png", ".pdf", ".svg")


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **grid: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of so many inches, and its axes, row by row."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels: list[Axes] = list(figure.subplots(rows, columns, squeeze=False, **grid).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=POINTS - 1)
    return figure, panels


def add_footer(figure: Figure, sentences: Iterable[str]) -> None:
    """Write the energy model and any caveats below a figure. `save` extends the page to them."""
    text = plain(" ".join(sentences), int(19 * figure.get_figwidth()))
    figure.text(0.5, 0, text, ha="center", va="top", fontsize=6, color="0.25")


def scheme_line(design: str, method: str) -> dict[str, Any]:
    """The look of a scheme's line: its design's colour and marker, and its method's dashes."""
    look = series_line(list(DESIGNS).index(design_named(design).name))
    return look | {"color": design_named(design).colour, "linestyle": METHOD_LINES.get(method, ":")}


def series_line(index: int) -> dict[str, Any]:
    """The look of a contender's line, which dashes and markers tell apart in grey too."""
    look = {"color": SERIES_COLOURS[index % len(SERIES_COLOURS)], "linewidth": 1.2, "markersize": 3}
    return look | {"linestyle": DASHES[index % len(DASHES)], "marker": "os^DvP*"[index % 7]}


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
    wrapped = textwrap.fill(spelt_out(printable(text)), width).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def check_format(path: Path) -> None:
    """Refuse a path whose ending names no format that a figure can be saved in."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Can't tell a format from {path}. End it in {', '.join(FORMATS)}.")


def save(figure: Figure, path: Path) -> None:
    """Write a figure whole, in the format of the path's ending."""
    check_format(path)
    make_legible(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for legend in figure.legends:  # or it would follow the page's edge down to the footer
        legend.set_bbox_to_anchor((0, 0, 1, 1), figure.transFigure)
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
        kind = path.suffix.lower()[1:]
        figure.savefig(content, format=kind, dpi=200, bbox_inches="tight", pad_inches=0.02)
    replace_file(path, content.getvalue())
