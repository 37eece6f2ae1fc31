"""A comparison as a table and a sentence, for the terminal and the page."""

import math

from fl_mmimo.common.notes import printable
from fl_mmimo.report import terminal
from fl_mmimo.report.scores import TO_THE_TARGET, Standings, paired_gain, summary_row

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
    """A figure as text, without an exponent if it is just large."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= value < 1e9 else format(value, style)


def table(comparison: Standings) -> tuple[list[str], list[tuple[list[str], list[str]]]]:
    """The titles, and for each contender its medians with the ranges that go below them."""
    lines, several, first_one = [], len(comparison.contenders) > 1, comparison.contenders[0]
    columns = dict(list(_COLUMNS.items())[comparison.terms.budget_s is None :])
    if not any(
        s.ledger.settings["scenario"]["battery_j"] or s.alive < len(s.ledger.participation())
        for each in comparison.contenders
        for s in each.scores
    ):
        del columns["alive"]
    for contender in comparison.ranked:
        row = summary_row(comparison, contender)
        counts = [f"{row['seeds']} seeds"] if row["seeds"] > 1 else []
        counts += [f"{row[key]} {words}" for key, words in _MISSING.items() if row[key]]
        cells = [(contender.label, ", ".join(counts))]
        for figure, (_, style) in columns.items():
            median, low, high = (
                number(row[f"{figure}_{of}"], style) for of in ("median", "min", "max")
            )
            bound = "at least " if figure in TO_THE_TARGET and contender.misses(figure) else ""
            cells.append((bound + median, "" if low == high else f"{low}-{high}"))
        if several:
            gain = paired_gain(first_one, contender)
            cells.insert(2, ("1", "") if contender is first_one else (str(gain), gain.interval))
        lines.append(([cell[0] for cell in cells], [cell[1] for cell in cells]))
    metric = comparison.terms.metric.name or "accuracy"
    first, *others = (title.replace("accuracy", metric) for title, _ in columns.values())
    return ["Contender", first, *(["Gain"] if several else []), *others], lines


def legend(comparison: Standings) -> list[str]:
    """How to read the table."""
    terms, reference = comparison.terms, comparison.contenders[0]
    lines = [f"Target: {terms}."]
    if terms.budget_s:
        lines[0] += f" Equal time: planned anew by newton, within {terms.budget_s:.4g} s."
    if len(comparison.contenders) > 1:
        how = "at equal time" if terms.budget_s else "as run"
        lines.append(f"Gain: how many times fewer joules than {reference.label}, {how}.")
    if any(len(each.by_seed) > 1 for each in comparison.contenders):
        lines.append("Medians with ranges; gains are paired by seed, with 95% intervals.")
    if any(each.misses("equal_time_j") for each in comparison.contenders):
        lines.append("A miss counts with at least what it spent, so its figures are bounds.")
    if comparison.data:
        lines.append(f"Data: {comparison.data}")
    return lines + comparison.energy_models


def sentence(comparison: Standings) -> str:
    """The comparison's result in one sentence."""
    terms, reference, best = comparison.terms, comparison.contenders[0], comparison.ranked[0]
    within = f" within {terms.budget_s:.4g} s" if terms.budget_s else ""
    if best.mostly_misses:
        within = within if len(best.misses()) < len(best.misses("equal_time_j")) else ""
        return f"No contender reaches {terms}{within} with most of its seeds."
    bound = "at least " if best.misses("equal_time_j") else ""
    within = f",{within}" if terms.hold > 1 and within else within
    text = f"{best.label} needs {bound}{number(best.median())} J to reach {terms}{within}"
    other = reference if best is not reference else next(iter(comparison.ranked[1:]), None)
    if other and (gain := paired_gain(other, best)).pairs:
        interval = f" (95% interval {gain.interval})" if gain.interval else ""
        text += f"; {other.label} needs {gain} times as much{interval}"
    return text + "."


def text_rows(comparison: Standings) -> tuple[list[str], list[list[str]]]:
    """The table with each line of ranges as a row of its own."""
    header, lines = table(comparison)
    rows = (row for medians, below in lines for row in (medians, [f"  {below[0]}", *below[1:]]))
    return header, [row for row in rows if "".join(row).strip()]


def print_comparison(comparison: Standings) -> None:
    """The table and the result. The notes go to standard error."""
    terminal.print_table(*text_rows(comparison))
    for line in (*legend(comparison), sentence(comparison)):
        print(printable(line))
    print_notes(comparison)


def print_notes(comparison: Standings) -> None:
    """Print the runs' own notes, and those that comparing them has raised."""
    for note in comparison.notes:
        terminal.note(f"Note: {note}")
