"""A comparison as a table and a sentence, for the terminal and the page."""

import math

from fl_mmimo.common.notes import printable
from fl_mmimo.records.rows import Row
from fl_mmimo.report import terminal
from fl_mmimo.report.scores import Comparison, paired_gain, summary_row

_COLUMNS = {
    "equal_time_j": ("Joules at\nequal time", ".3g"),
    "energy_j": ("Joules\nas run", ".3g"),
    "time_s": ("Seconds\nas run", ".3g"),
    "rounds": ("Rounds", ".4g"),
    "accuracy": ("Final\naccuracy", ".3f"),
    "jain": ("Jain's\nindex", ".2f"),
    "cohort": ("Mean\ncohort", ".1f"),
    "alive": ("Clients\nalive", ".0f"),
}
_MISSING = {"failed": "failed", "never": "never held it", "too_slow": "too slow"}


def number(value: float, style: str = ".3g") -> str:
    """A figure as text: "never" if it is infinite, and without an exponent if it is just large."""
    if not math.isfinite(value):
        return "never" if value == math.inf else "-"
    return f"{value:,.0f}" if 999.5 <= value < 1e9 else format(value, style)


def table(comparison: Comparison) -> tuple[list[str], list[tuple[list[str], list[str]]]]:
    """The titles, and for each contender its medians with the ranges that go below them."""
    lines, several = [], len(comparison.contenders) > 1
    for contender in comparison.ranked:
        row = summary_row(comparison, contender)
        counts = [f"{row['seeds']} seeds"] * (row["seeds"] > 1)
        counts += [f"{row[key]} {words}" for key, words in _MISSING.items() if row[key]]
        cells = [(contender.label, ", ".join(counts))]
        for figure, (_, style) in _COLUMNS.items():
            median, low, high = (
                number(row[f"{figure}_{of}"], style) for of in ("median", "min", "max")
            )
            cells.append((median, "" if low == high else f"{low}-{high}"))
        if several:
            cells.insert(2, ("1", "") if contender is comparison.contenders[0] else _gain(row))
        lines.append(([cell[0] for cell in cells], [cell[1] for cell in cells]))
    metric = comparison.terms.metric.name or "accuracy"
    first, *others = (title.replace("accuracy", metric) for title, _ in _COLUMNS.values())
    return ["Contender", first, *["Gain"] * several, *others], lines


def _gain(row: Row) -> tuple[str, str]:
    interval = f"{row['gain_low']:.2g}-{row['gain_high']:.2g}" if row["gain_low"] else ""
    pairs = f" ({row['gain_pairs']} paired)" * (0 < row["gain_pairs"] < row["seeds"])
    return f"{row['gain']:.3g}" if row["gain"] else "-", interval + pairs


def legend(comparison: Comparison) -> list[str]:
    """How to read the table."""
    terms, reference = comparison.terms, comparison.contenders[0]
    lines = [f"Target: {terms}. Equal time: planned anew by newton, within {terms.budget_s:.4g} s."]
    if len(comparison.contenders) > 1:
        lines.append(f"Gain: how many times fewer joules than {reference.label}, at equal time.")
    if any(len(each.by_seed) > 1 for each in comparison.contenders):
        lines.append(
            "Medians with their ranges; a seed without a score counts as never. Gains are "
            "geometric means paired by seed, with 95% intervals."
        )
    if comparison.data:
        lines.append(f"Data: {comparison.data}")
    return lines + comparison.energy_models


def sentence(comparison: Comparison) -> str:
    """The comparison's result in one sentence."""
    terms, reference, best = comparison.terms, comparison.contenders[0], comparison.ranked[0]
    if best.median() == math.inf:
        within = f" within {terms.budget_s:.4g} s" * (best.median("energy_j") < math.inf)
        return f"No contender reaches {terms}{within} with most of its seeds."
    text = f"{best.label} needs {number(best.median())} J to reach {terms}"
    text += "," * (terms.hold > 1) + f" within {terms.budget_s:.4g} s"
    other = reference if best is not reference else next(iter(comparison.ranked[1:]), None)
    if other and (gain := paired_gain(other, best)).mean:
        interval = f" (95% interval {gain.low:.2g} to {gain.high:.2g})" if gain.low else ""
        text += f"; {other.label} needs {gain.mean:.3g} times as much{interval}"
    return text + "."


def print_comparison(comparison: Comparison) -> None:
    """The table and the result. The notes go to standard error."""
    header, lines = table(comparison)
    rows = (row for medians, below in lines for row in (medians, [f"  {below[0]}", *below[1:]]))
    terminal.print_table(header, (row for row in rows if "".join(row).strip()))
    for line in (*legend(comparison), sentence(comparison)):
        print(printable(line))
    print_notes(comparison)


def print_notes(comparison: Comparison) -> None:
    """Print the runs' own notes, and those that comparing them has raised."""
    for note in comparison.notes:
        terminal.note(f"Note: {note}")
