"""One HTML file for a run or a comparison. It loads nothing from anywhere else."""

import html
import json
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from string import Template

from fl_mmimo.common.notes import printable
from fl_mmimo.records.writing import replace_file
from fl_mmimo.report import comparison as shown
from fl_mmimo.report.page import figures, timelines, words
from fl_mmimo.report.scores import Standings


def write(comparison: Standings, out: Path) -> None:
    """Write a comparison's page. Users' text is escaped here, and in `figures.label`."""
    from plotly.offline import get_plotlyjs

    header, lines = shown.table(comparison)
    rows = ([_cell(*pair) for pair in zip(*line, strict=True)] for line in lines)
    data = {"figures": figures.all_of(comparison), "runs": timelines.all_of(comparison)}
    own = resources.files(__name__)
    page = Template((own / "page.html").read_text("utf-8")).substitute(
        title=_text(words.title(comparison)),
        sentence=_text(words.sentence(comparison)),
        header="".join(f"<th>{_text(title)}</th>" for title in header),
        rows="".join(f"<tr>{''.join(row)}</tr>" for row in rows),
        legend=_text(" ".join(shown.legend(comparison))),
        notes=_items(f"Note: {each}" for each in comparison.notes),
        assumptions=_items(words.assumptions(comparison)),
        style=(own / "page.css").read_text("utf-8"),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        library=get_plotlyjs(),
        script=(own / "page.js").read_text("utf-8"),
    )
    replace_file(out, page.encode())


def _text(text: str) -> str:
    return html.escape(printable(text))


def _cell(median: str, below: str) -> str:
    return f"<td>{_text(median)}<small>{_text(below)}</small></td>"


def _items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{_text(text)}</li>" for text in texts)
