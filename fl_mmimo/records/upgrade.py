"""Bring an older run folder to the current format, so that rounds can be added to it.

All new files are written beside the old ones, run.json last, before any takes its place. Wherever
a crash comes, the folder opens, and the next resume starts afresh or finishes the exchange.
"""

from pathlib import Path

from fl_mmimo.records import folder
from fl_mmimo.records.checkpoint import Checkpoint
from fl_mmimo.records.ledger import load_run
from fl_mmimo.records.rows import CLIENT_COLUMNS, ROUND_COLUMNS
from fl_mmimo.records.writing import replace_file, writing

_IN_ORDER = (folder.CLIENTS, folder.ROUNDS, folder.CHECKPOINT, folder.SETTINGS)


def upgrade(out: Path, checkpoint: Checkpoint) -> None:
    """Rewrite a run folder in the current format. Its logs must end where the checkpoint says."""
    ledger = load_run(out)
    contents = {
        name: folder.csv_bytes([columns, *(row.values() for row in rows)])
        for name, columns, rows in (
            (folder.CLIENTS, CLIENT_COLUMNS, ledger.clients),
            (folder.ROUNDS, ROUND_COLUMNS, ledger.rounds),
        )
    }
    sizes = {**checkpoint.log_bytes, **{name: len(content) for name, content in contents.items()}}
    contents[folder.CHECKPOINT] = checkpoint._replace(log_bytes=sizes).content()
    contents[folder.SETTINGS] = folder.settings_bytes(ledger.settings | {"format": folder.FORMAT})
    for name in _IN_ORDER:
        replace_file(folder.upgraded(out, name), contents[name])
    finish(out)


def finish(out: Path) -> None:
    """Put the new files in place, if all of them have been written."""
    if folder.upgraded(out, folder.SETTINGS).exists():
        for name in _IN_ORDER:
            if folder.upgraded(out, name).exists():
                with writing(out / name):
                    folder.upgraded(out, name).replace(out / name)
