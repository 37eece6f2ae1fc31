"""What run folders of older formats lack, and how it is filled in when they are read."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.records.rows import COUNTS, LINK_BITS, OF_THE_SUM, Row, Status
from fl_mmimo.rounds.turns import LEFT_OUT

# The columns that older formats lack, and what their rows hold in them.
ADDED_COLUMNS = {
    # In format 2. No round of format 1 ran late.
    "late_s": 0.0,
    "federated_accuracy": None,
    "samples_source": "unrecorded",
    "cycles_source": "unrecorded",
    "coding_cycles": 0.0,
    # In format 3.
    "wait_s": 0.0,
    **dict.fromkeys(COSTS, 0.0),
    **dict.fromkeys(COUNTS),
    "counts_source": "unrecorded",
    # In format 4.
    **dict.fromkeys(OF_THE_SUM),
}
# The notes that later code acts on, by their beginnings before format 4 gave them codes.
_NOTE_CODES = {
    "Some work is known only": "estimated-counts",
    "No deadline was chosen": "picked-deadline",
    "Rounds are extended": "far-extended",
    "This replay": "replay",
    "Nobody is dropped": "replay",
    "No evaluation has given": "no-metric",
    "Central evaluation has given no": "no-central-metric",
    "target_accuracy is": "fraction",
}


def complete_settings(settings: dict[str, Any]) -> None:
    """Add the keys of format 4 to an older run.json."""
    if settings["format"] >= 4:
        return
    settings["first_format"] = settings["format"]
    settings["status_code"] = next(
        (each.value for each in Status if settings["status"].startswith(each.sentence)),
        Status.UNFINISHED.value,
    )
    settings["note_codes"] = [
        next((code for start, code in _NOTE_CODES.items() if note.startswith(start)), "unknown")
        for note in settings.get("notes", ())
    ]


def complete_rounds(rounds: Sequence[Row], clients: Sequence[Row]) -> None:
    """Add each link's bits to rows of rounds.csv before format 4, from their clients' rows."""
    sums: dict[tuple[Any, ...], float] = defaultdict(float)
    for row in (row for row in clients if row["outcome"] not in LEFT_OUT):
        for link in LINK_BITS:
            sums[row["round"], row["design"], row["method"], link] += row[link]
    for row in rounds:
        row.update(
            {link: sums[row["round"], row["design"], row["method"], link] for link in LINK_BITS}
        )
