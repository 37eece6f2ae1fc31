"""`Comparison`: what `compare` and `study` return."""

import html
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.common.display import html_table
from fl_mmimo.common.errors import unknown_name
from fl_mmimo.common.notes import printable
from fl_mmimo.records.rows import Row
from fl_mmimo.report import comparison as shown
from fl_mmimo.report import page
from fl_mmimo.report.scores import Contender, Standings, paired_gain

_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_IN_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}


@dataclass(frozen=True, repr=False)
class Comparison(Standings):
    """Contenders' joules to one target. It prints itself, and shows itself in a notebook.

    Example:
        >>> from fl_mmimo import compare, replay
        >>> log = {"round": [1], "client": [0], "flops": [1e9], "accuracy": [0.9]}
        >>> log |= {"downlink_bits": [6e6], "uplink_bits": [6e6]}
        >>> runs = {"few": [replay(log, antennas=8)], "many": [replay(log, antennas=64)]}
        >>> [row["contender"] for row in compare(runs, hold=1).rows]
        ['few', 'many']

    Attributes:
        terms: The target, the hold and the time by which runs are scored.
        contenders: Each one's runs, by seed.
        notes: What to know before quoting it.
    """

    _scratch: Any = None  # the temporary folder of a study without one of its own

    def __repr__(self) -> str:
        header, rows = shown.text_rows(self)
        lines = [[title.replace("\n", " ") for title in header], *rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join(map(printable, [*table, *self._remarks(), shown.sentence(self)]))

    def _repr_html_(self) -> str:
        remarks = "<br>".join(map(html.escape, self._remarks()))
        return f"{html_table(shown.sentence(self), *shown.text_rows(self))}<small>{remarks}</small>"

    def _remarks(self) -> list[str]:
        return [*shown.legend(self), *(f"Note: {note}" for note in self.notes)]

    @property
    def rows(self) -> list[Row]:
        """A dictionary for each contender, in their order, as `pandas.DataFrame` takes them.

        Its figures are medians over the seeds. `missed` counts the seeds that never held the
        target; if there are any, the joules and the seconds are lower bounds.
        """
        rows: list[Row] = []
        for each in self.contenders:
            gain, own = paired_gain(self.contenders[0], each), each.scores[:1]
            row: Row = {"contender": each.label, "seeds": len(each.by_seed)}
            row |= {key: each.median(key) for key in ("energy_j", "time_s", "rounds", "jain")}
            row["equal_time_j"] = each.median() if self.terms.budget_s else None
            row |= {"missed": len(each.misses()), "gain": gain.mean, "gain_low": gain.low}
            row |= {"gain_high": gain.high, "gain_bound": gain.bound}
            rows.append(row | {"settings": own[0].ledger.settings.get("study", {}) if own else {}})
        return rows

    def gain(self, name: str, over: str | None = None) -> tuple[float, float, float]:
        """How many times fewer joules one contender needs than another, paired by seed.

        Args:
            name: The contender.
            over: Its rival. None stands for the first contender.

        Returns:
            The ratio, and the two ends of its 95% interval, which are NaN for a single seed. If
            either has missed the target, this is a bound, and the table says which.
        """
        rival = self.contenders[0] if over is None else self._named(over)
        return paired_gain(rival, self._named(name))[:3]

    def _named(self, name: str) -> Contender:
        if name not in (known := {each.label: each for each in self.contenders}):
            raise unknown_name("contender", name, known)
        return known[name]

    def to_latex(self) -> str:
        """The table as a `tabular` for the package booktabs, with its legend as comments."""
        header, lines = shown.table(self)
        kept = [at for at, title in enumerate(header) if not title.startswith(("Mean", "Final"))]

        def line(cells: list[str]) -> str:
            texts = ("".join(_IN_LATEX.get(c, c) for c in printable(cells[at])) for at in kept)
            return " & ".join(texts) + r" \\"

        body = []
        for medians, below in lines:
            text = line([f"{a} ({b})" if b else a for a, b in zip(medians, below, strict=True)])
            text = text.replace(" & at least ", r" & $\geq$").replace(" & at most ", r" & $\leq$")
            body.append(text)
        top = [rf"\begin{{tabular}}{{l{'r' * (len(kept) - 1)}}}", r"\toprule", line(header)]
        comments = [f"% {printable(each)}" for each in shown.legend(self)]
        return "\n".join([*comments, *top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"])

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the held accuracy against the energy, at the width of a journal's column.

        Args:
            path: A .pdf, .svg or .png file.
        """
        from fl_mmimo.report import comparison_plots, style  # matplotlib is slow to load

        style.save(comparison_plots.accuracy_bands(self), Path(path))

    def report(self, path: str | PathLike[str]) -> None:
        """Write one page with the result, its figures and its assumptions, which works offline.

        Args:
            path: An .html file.
        """
        page.write(self, Path(path))
