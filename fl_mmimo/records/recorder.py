"""Keep the ledger and the run folder up to date."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.common.notes import Note
from fl_mmimo.records import folder, rows
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.turns import Exchange


class Recorder:
    """Writes a run's ledger and folder. It checks the folder at once, and creates it in round 1."""

    def __init__(self, settings: dict[str, Any], out: Path | None, overwrite: bool) -> None:
        self.ledger, self._overwrite = Ledger(settings, folder=out), overwrite
        self.opened = False
        if out and not overwrite:
            folder.refuse_if_used(out)

    def open(self) -> None:
        """Create the run folder, unless that has been done."""
        if self.ledger.folder and not self.opened:
            folder.create(self.ledger.folder, self.ledger.settings, self._overwrite)
        self.opened = True

    def take_up(self, stored: Ledger) -> None:
        """Go on with a run whose folder exists."""
        self.ledger, self.opened = stored, True

    def note(self, **entries: Any) -> None:
        """Put what has come to light into run.json."""
        if any(self.ledger.settings.get(key) != value for key, value in entries.items()):
            self.ledger.settings.update(entries)
            if self.ledger.folder and self.opened:
                folder.write_settings(self.ledger.folder, self.ledger.settings)

    def keep_notes(self, notes: Sequence[Note]) -> None:
        """Put the run's notes into run.json, with their codes."""
        if notes != self.ledger.settings["notes"]:
            self.note(notes=list(notes), note_codes=[note.code for note in notes])

    def set_status(self, status: Status) -> None:
        """Put the status into run.json, with a remark if nobody trained in most rounds."""
        own, sentence = self.ledger.rounds[:: len(self.ledger.schemes)], status.sentence
        idle = sum(not row["trained"] for row in own)
        if idle > len(own) / 2 and status not in (Status.FAILED, Status.INTERRUPTED):
            sentence += f", but nobody trained in {idle} of {len(own)} rounds"
        self.note(status=sentence, status_code=status.value)

    def record(
        self, after: Situation, exchanges: Sequence[Exchange], scores: Mapping[str, float | None]
    ) -> None:
        """Add a finished round."""
        ledger, schemes, round_ = self.ledger, self.ledger.schemes, after.world.round
        earlier: Sequence[rows.Row | None] = ledger.rounds[-len(schemes) :] or [None] * len(schemes)
        shared = {
            "round": round_,
            "alive": int(np.count_nonzero(after.alive & after.history.joined)),
            **scores,
        }
        rounds, clients = [], []
        for scheme, before in zip(schemes, earlier, strict=True):
            own = rows.client_rows(scheme, exchanges, after)
            row = rows.round_row(scheme, exchanges, own, before) | shared
            rounds.append({key: row[key] for key in rows.ROUND_COLUMNS})
            clients += own
        if ledger.folder:
            records = [rows.allocation_record(round_, scheme, exchanges) for scheme in schemes]
            folder.append_round(ledger.folder, rounds, clients, records)
        ledger.clients += clients
        ledger.rounds += rounds

    def amend(self, scores: Mapping[str, float | None]) -> None:
        """Give the latest round the accuracies that came after it was recorded."""
        ledger, count = self.ledger, len(self.ledger.schemes)
        before = ledger.rounds[-count:]
        after = [{**row, **scores} for row in before]
        if ledger.folder and after != before:
            folder.replace_last_rounds(ledger.folder, before, after)
        ledger.rounds[-count:] = after

    def forget_accuracy(self) -> None:
        """Empty the column `accuracy` so far, as another source is about to fill it."""
        self.ledger.rounds = [row | {"accuracy": None} for row in self.ledger.rounds]
        if self.ledger.folder and self.ledger.rounds:
            folder.write_table(self.ledger.folder / folder.ROUNDS, self.ledger.rounds)
        self.note(accuracy_in_per_cent=False)
