"""The files of a run folder.

A round is appended to the three logs with rounds.csv last, and other files are replaced whole. A
crash therefore leaves at most a torn tail, which readers skip.
"""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import Note
from fl_mmimo.inputs import text_file
from fl_mmimo.records import integrity, migrations
from fl_mmimo.records.migrations import ADDED_COLUMNS
from fl_mmimo.records.rows import CLIENT_COLUMNS, ROUND_COLUMNS, Row
from fl_mmimo.records.writing import catch_up, changing, latest, replace_file, stand_in, writing

FORMAT = 4
SETTINGS, ROUNDS, CLIENTS, ALLOCATIONS = (
    "run.json",
    "rounds.csv",
    "clients.csv",
    "allocations.jsonl",
)
PLOT, PAGE, CHECKPOINT = "accuracy_vs_energy.png", "report.html", "checkpoint.npz"
LOGS = (ALLOCATIONS, CLIENTS, ROUNDS)
OF_A_RUN = (SETTINGS, *LOGS, PLOT, CHECKPOINT)

_TEXT_COLUMNS = (
    *("design", "method", "phase", "name", "outcome"),
    *("samples_source", "cycles_source", "counts_source"),
)
_WHOLE_COLUMNS = ("round", "client", "trained", "dropped", "failed", "alive")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a missing or damaged file into an error for the user."""
    try:
        yield
    except FlMmimoError:
        raise
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise InputError(
            f"{path} is missing or damaged ({error!r}). Restore it from a copy."
        ) from None


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """CSV in which an apostrophe keeps a spreadsheet from running text as a formula."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
            for cell in row
        ]
        for row in rows
    )
    return text.getvalue().encode()


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """A CSV file of rows that share their keys."""
    replace_file(path, csv_bytes([list(rows[0]), *(row.values() for row in rows)]))


def upgraded(folder: Path, name: str) -> Path:
    """Where a file in the current format waits to replace an older one."""
    return folder / f".{name}.upgraded"


def refuse_if_used(folder: Path) -> None:
    """Refuse a folder that holds a run already."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the run.")
    if used := [name for name in OF_A_RUN if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds a run ({used[0]}). Choose another folder, or ask to "
            "overwrite it: --overwrite, or overwrite=True in Python."
        )


def create(folder: Path, settings: Mapping[str, Any], overwrite: bool) -> None:
    """Start a run. Files that aren't ours are left alone."""
    if not overwrite:
        refuse_if_used(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in (*OF_A_RUN, PAGE) if overwrite else ():
            (folder / name).unlink(missing_ok=True)
            upgraded(folder, name).unlink(missing_ok=True)
            stand_in(folder / name).unlink(missing_ok=True)
        (folder / ALLOCATIONS).touch(exist_ok=False)  # of two runs racing here, one fails
    replace_file(folder / ROUNDS, csv_bytes([ROUND_COLUMNS]))
    replace_file(folder / CLIENTS, csv_bytes([CLIENT_COLUMNS]))
    write_settings(folder, settings)


def write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    """Replace run.json."""
    replace_file(folder / SETTINGS, settings_bytes(settings))


def settings_bytes(settings: Mapping[str, Any]) -> bytes:
    """The content of run.json."""
    return (json.dumps(settings, indent=2) + "\n").encode()


def append_round(folder: Path, rounds: list[Row], clients: list[Row], records: list[Row]) -> None:
    """Add one round to the logs."""
    contents = {
        ALLOCATIONS: "".join(json.dumps(record) + "\n" for record in records).encode(),
        CLIENTS: csv_bytes(row.values() for row in clients),
        ROUNDS: csv_bytes(row.values() for row in rounds),
    }
    sizes: dict[str, int] = {}
    try:
        for name in LOGS:
            with changing(folder / name, "ab") as log:
                sizes[name] = log.tell()
                log.write(contents[name])
    except BaseException:  # a full disk or Ctrl-C leaves no part of a round behind
        truncate(folder, sizes)
        raise


def replace_last_rounds(folder: Path, before: list[Row], after: list[Row]) -> None:
    """Write the closing rows of rounds.csv anew, with more in them."""
    old, new = (csv_bytes(row.values() for row in rows) for rows in (before, after))
    with changing(folder / ROUNDS, "r+b") as log:
        log.seek(-len(old), io.SEEK_END)
        if log.read() != old:
            raise InputError(f"{folder / ROUNDS} has changed since the run wrote it. Restore it.")
        log.seek(-len(old), io.SEEK_END)
        log.write(new)
        log.truncate()


def catch_up_all(folder: Path) -> None:
    """Write the files that another program has held open, if it has closed them."""
    for name in OF_A_RUN:
        catch_up(folder / name)


def truncate(folder: Path, sizes: Mapping[str, int]) -> None:
    """Cut these logs back to their sizes after an earlier round."""
    for name in LOGS:
        if name in sizes:
            with changing(folder / name, "r+b") as log:
                log.truncate(sizes[name])


def read_settings(folder: Path) -> dict[str, Any]:
    """run.json with the keys of the current format, unless a newer release wrote it."""
    path = folder / SETTINGS
    if not path.is_file():
        raise InputError(f"{folder} isn't a run folder: it has no {SETTINGS}. Check the path.")
    with reading(path):
        settings: dict[str, Any] = json.loads(text_file.decode(latest(path).read_bytes(), path))
        if settings["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{folder} has format {settings['format']}, and this fl-mmimo reads formats "
                f"up to {FORMAT}. Upgrade fl-mmimo to open it."
            )
        integrity.check_settings(path, settings)
        migrations.complete_settings(settings)
        codes = [*settings["note_codes"], *["unknown"] * len(notes := settings.get("notes", ()))]
        settings["notes"] = list(map(Note, notes, codes))
    return settings


def read_rows(path: Path, columns: Sequence[str]) -> list[Row]:
    """The complete rows of one of our CSV files."""
    with reading(path):
        data = latest(path).read_bytes()
        if not data.startswith((b"\xff\xfe", b"\xfe\xff")):  # a tear may split a character
            whole, newline, tail = data.rpartition(b"\n")
            data = whole + newline + tail.decode(errors="ignore").encode()
        text = text_file.decode(data, path)
        reader = csv.DictReader(io.StringIO(text))
        absent = [name for name in columns if name not in (reader.fieldnames or ())]
        if missing := [name for name in absent if name not in ADDED_COLUMNS]:
            raise InputError(f"{path} lacks the column {missing[0]}. Restore the original file.")
        rows = list(reader)
        # Without its line end, the last number of a row may have lost digits.
        if rows and (not text.endswith("\n") or None in rows[-1].values()):
            rows.pop()
        return [
            {key: ADDED_COLUMNS[key] if key in absent else _cell(key, row[key]) for key in columns}
            for row in rows
            if any(row.values())
        ]


def _cell(column: str, text: str) -> Any:
    if column in _TEXT_COLUMNS:
        return text.removeprefix("'")
    if text == "":
        return None
    return int(text) if column in _WHOLE_COLUMNS else float(text)
