"""The energy of one training run against one key of the cell, from a replay for each value."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fl_mmimo.cell.scenario_checks import AUTO
from fl_mmimo.common.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.records.rows import Row
from fl_mmimo.report import labels, tables, terminal


def report(key: str, ledgers: Mapping[Any, Ledger], stem: Path) -> None:
    """Print, store and draw each scheme's joules and seconds to the target, by the key's value."""
    from fl_mmimo.report import style, sweep_plot  # matplotlib is slow to load

    first = next(iter(ledgers.values()))
    target, hold = tables.target_of(first), first.settings["hold"]
    reached = first.first_reaching(target, hold=hold)
    last_round = (reached or first.rounds[-1])["round"]
    goal = metric_of(first).goal(target, hold)
    span = f"To {goal}, in round {last_round}" if reached else f"All {len(first.rows_of())} rounds"
    if not reached and any(row["accuracy"] is not None for row in first.rounds):
        span += f", which never reach {goal}"
    rows = [
        {key: value, **scheme._asdict(), "target_accuracy": target if reached else None}
        | _totals([row for row in ledger.rows_of(scheme) if row["round"] <= last_round], ledger)
        for value, ledger in ledgers.items()
        for scheme in ledger.schemes
    ]
    folder.write_table(Path(f"{stem}.csv"), rows)
    footer = labels.footer(ledgers.values())
    figure = sweep_plot.draw_replays(rows, key, f"{first.settings['replay_of']}, replayed. {span}.")
    style.add_footer(figure, footer)
    style.save(figure, Path(f"{stem}.png"))
    terminal.print_table(
        [key, "Scheme", "Energy\nJ", "Devices\nJ", "Time\ns", "Rounds past\nthe deadline"],
        [
            [row[key], f"{row['design']} ({row['method']})"]
            + [f"{row[name]:.4g}" for name in ("energy_j", "device_j", "time_s")]
            + [row["rounds_past_deadline"]]
            for row in rows
        ],
        left=2,
    )
    print(f"{span}.", *footer)
    print(f"Wrote {printable(stem)}.png and .csv, and a run folder for each value.")


def _totals(rows: list[Row], ledger: Ledger) -> Row:
    stated = ledger.settings["scenario"]["deadline_s"]
    deadline_s = math.inf if stated == AUTO else stated
    return {
        "rounds": len(rows),
        "energy_j": rows[-1]["cumulative_energy_j"],
        "device_j": sum(row["device_j"] for row in rows),
        "time_s": rows[-1]["cumulative_time_s"],
        "rounds_past_deadline": sum(
            bool(row["late_s"] or (row["deadline_s"] or 0) > deadline_s) for row in rows
        ),
    }
