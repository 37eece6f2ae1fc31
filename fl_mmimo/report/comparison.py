"""Scores of selection policies over seeds."""

import math
import statistics
from collections.abc import Mapping, Sequence

from fl_mmimo.model.notes import printable
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.rows import Row
from fl_mmimo.report.terminal import print_table

Runs = Mapping[str, Sequence[Ledger]]

_COLUMNS = {
    "energy_j": ("Joules\nto target", ".3g"),
    "time_s": ("Seconds\nto target", ".0f"),
    "rounds": ("Rounds\nto target", ".0f"),
    "accuracy": ("Final\naccuracy", ".3f"),
    "jain": ("Jain's\nindex", ".2f"),
    "cohort": ("Mean\ncohort", ".1f"),
    "alive": ("Clients\nalive", ".0f"),
}


def jain_index(counts: Sequence[int]) -> float:
    """1 if all took part equally often, and 1/N if only one of N did."""
    return sum(counts) ** 2 / (len(counts) * sum(n * n for n in counts)) if any(counts) else 0.0


def scores(ledger: Ledger, target: float) -> dict[str, float]:
    """One run's figures. A run that never reaches the target scores infinity."""
    rows, reached = ledger.rows_of(), ledger.first_reaching(target)
    return {
        "energy_j": reached["cumulative_energy_j"] if reached else math.inf,
        "time_s": reached["cumulative_time_s"] if reached else math.inf,
        "rounds": reached["round"] if reached else math.inf,
        "accuracy": rows[-1]["accuracy"],
        "jain": jain_index(ledger.participation()),
        "cohort": statistics.fmean(row["trained"] for row in rows),
        "alive": rows[-1]["alive"],
    }


def summary_rows(runs: Runs, target: float) -> list[Row]:
    """A row per policy with the median, least and most of each figure, cheapest first."""
    rows = []
    for label, ledgers in runs.items():
        each = [scores(ledger, target) for ledger in ledgers]
        row: Row = {"policy": label, "seeds": len(ledgers), "target_accuracy": target}
        for key in _COLUMNS:
            values = [score[key] for score in each]
            row[f"{key}_median"] = statistics.median(values)
            row |= {f"{key}_min": min(values), f"{key}_max": max(values)}
        rows.append(row | {"data": ledgers[0].settings["data"]})
    return sorted(rows, key=lambda row: row["energy_j_median"])


def print_comparison(runs: Runs, target: float) -> None:
    """Medians, with ranges on the line below."""
    rows, table = summary_rows(runs, target), []
    for row in rows:
        medians, ranges = [row["policy"]], [f"  {row['seeds']} seeds"]
        for key, (_, style) in _COLUMNS.items():
            median, low, high = (
                format(row[f"{key}_{of}"], style) for of in ("median", "min", "max")
            )
            medians.append(median)
            ranges.append("" if low == high else f"{low}-{high}")
        table += [medians, ranges]
    print_table(["Policy", *(title for title, _ in _COLUMNS.values())], table)
    print(
        f"Target accuracy {target:g}; inf means never reached. Data: {printable(rows[0]['data'])}"
    )
