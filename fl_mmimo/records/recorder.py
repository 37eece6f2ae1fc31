"""Keep the ledger and the run folder up to date."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import Note
from fl_mmimo.records import folder, rows
from fl_mmimo.records.claim import LOCK, Claim
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.turns import Exchange


class Recorder:
    """Writes a run's ledger and folder. It checks the folder at once, and creates it in round 1."""

    def __init__(self, settings: dict[str, Any], out: Path | None, overwrite: bool) -> None:
        self.ledger, self._overwrite = Ledger(settings, folder=out), overwrite
        self.opened = False
        self._claim: Claim | None = None
        self._is_untouched = False  # a resumed folder stays as it is until a round is added
        if out:
            folder.refuse_if_used(out, overwrite)
            if (out / LOCK).exists():
                Claim(out).release()

    @property
    def is_writing(self) -> bool:
        """Whether the folder follows the ledger."""
        return bool(self.opened and self._claim and self._claim.is_held and not self._is_untouched)

    def hold(self, claim: Claim, stored: Ledger | None = None) -> None:
        """Be the folder's writer from now on, and go on with the run that it has stored, if any."""
        claim.take_over()
        self._claim = claim
        if stored:
            self.ledger, self.opened, self._is_untouched = stored, True, True

    def open(self) -> None:
        """Create the run folder, unless that has been done."""
        if (out := self.ledger.folder) and not self.opened:
            if self._claim is None:
                folder.refuse_if_used(out, self._overwrite)
                self.hold(Claim(out))
            folder.create(self._held(out), self.ledger.settings, self._overwrite)
        self.opened = True

    def own_folder(self) -> Path | None:
        """The folder, if there is one, brought into line with the ledger so as to add to it."""
        ledger = self.ledger
        if ledger.folder and self._held(ledger.folder) and self._is_untouched:
            folder.rewrite(ledger.folder, ledger.rounds, ledger.clients)
            ledger.settings["format"] = folder.FORMAT
            folder.write_settings(ledger.folder, ledger.settings)
            self._is_untouched = False
        return ledger.folder

    def release(self) -> None:
        """Write no more, and let others have the folder."""
        if self._claim:
            self._claim.release()

    def _held(self, out: Path) -> Path:
        if not (self._claim and self._claim.is_held):
            raise InputError(f"A later run of this process has taken over {out}. Use that one.")
        return out

    def note(self, **entries: Any) -> None:
        """Put what has come to light into run.json."""
        if any(self.ledger.settings.get(key) != value for key, value in entries.items()):
            self.ledger.settings.update(entries)
            if self.ledger.folder and self.is_writing:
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
        if out := self.own_folder():
            records = [rows.allocation_record(round_, scheme, exchanges) for scheme in schemes]
            folder.append_round(out, rounds, clients, records)
        ledger.clients += clients
        ledger.rounds += rounds

    def amend(self, scores: Mapping[str, float | None]) -> None:
        """Give the latest round the accuracies that came after it was recorded."""
        ledger, count = self.ledger, len(self.ledger.schemes)
        before = ledger.rounds[-count:]
        after = [{**row, **scores} for row in before]
        if after != before and (out := self.own_folder()):
            folder.replace_last_rounds(out, before, after)
        ledger.rounds[-count:] = after

    def forget_accuracy(self) -> None:
        """Empty the column `accuracy` so far, as another source is about to fill it."""
        self.ledger.rounds = [row | {"accuracy": None} for row in self.ledger.rounds]
        if self.ledger.rounds and (out := self.own_folder()):
            folder.write_table(out / folder.ROUNDS, self.ledger.rounds, rows.ROUND_COLUMNS)
        self.note(accuracy_in_per_cent=False)
