"""The files of a run folder.

A round is appended to the three logs with rounds.csv last, and other files are replaced whole. A
crash therefore leaves at most a torn tail, which readers skip.
"""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import orjson

from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import Note
from fl_mmimo.inputs import text_file
from fl_mmimo.records import integrity, migrations
from fl_mmimo.records.migrations import ADDED_COLUMNS
from fl_mmimo.records.rows import CLIENT_COLUMNS, ROUND_COLUMNS, Row
from fl_mmimo.records.writing import catch_up, changing, latest, replace_file, stand_in, writing

FORMAT = 4
SETTINGS = "run.json"
ROUNDS = "rounds.csv"
CLIENTS = "clients.csv"
ALLOCATIONS = "allocations.jsonl"
PLOT, PAGE, CHECKPOINT = "accuracy_vs_energy.png", "report.html", "checkpoint.npz"
LOGS = (ALLOCATIONS, CLIENTS, ROUNDS)
OF_A_RUN = (CHECKPOINT, PLOT, *LOGS[::-1], SETTINGS)  # in the order in which they are deleted
# How our files begin, in letters alone: a spreadsheet may have saved them in its own way.
_BEGINNINGS = {
    SETTINGS: b"format",
    ROUNDS: b"rounddesignmethodenergyj",
    CLIENTS: b"rounddesignmethodphase",
    ALLOCATIONS: b"rounddesign",
}

_TEXT_COLUMNS = (
    *("design", "method", "phase", "name", "outcome"),
    *("samples_source", "cycles_source", "counts_source"),
)
_WHOLE_COLUMNS = ("round", "client", "trained", "dropped", "failed", "alive")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
# An allocation has hundreds of numbers, and orjson writes them ten times as fast as json.
_json_line = partial(orjson.dumps, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY)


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


def write_table(path: Path, rows: Sequence[Row], columns: Sequence[str] = ()) -> None:
    """A CSV file of rows that share their keys. Without a row, it needs its `columns`."""

    def parts() -> Iterator[bytes]:
        yield csv_bytes([titles := columns or list(rows[0])])
        for at in range(0, len(rows), 1000):
            yield csv_bytes([row[key] for key in titles] for row in rows[at : at + 1000])

    replace_file(path, parts())


def has_rounds(folder: Path) -> bool:
    """Whether rounds.csv has more than its titles."""
    if not (path := latest(folder / ROUNDS)).is_file():
        return False
    with reading(path), path.open("rb") as file:
        return bool(file.readline() and file.readline())


def refuse_if_used(folder: Path, overwrite: bool = False) -> None:
    """Refuse a folder that has other files by our names, or a run that isn't to be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the run.")
    for name in (name for name in OF_A_RUN if (folder / name).exists()):
        if not _is_ours(folder / name):
            raise InputError(
                f"{folder / name} isn't a file that fl-mmimo wrote, but a run would replace it. "
                "Choose another folder, or rename the file."
            )
    if not overwrite and ((folder / SETTINGS).exists() or has_rounds(folder)):
        raise InputError(
            f"{folder} already holds a run. Choose another folder, or ask to overwrite it: "
            "--overwrite, or overwrite=True in Python."
        )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.name in _BEGINNINGS:
        with reading(path), path.open("rb") as file:
            start = file.read(400)
        return not start or re.sub(rb"[^a-z]", b"", start).startswith(_BEGINNINGS[path.name])
    if path.name == CHECKPOINT:
        with reading(path), path.open("rb") as file:
            return b"notes.npy" in file.read(100)  # the first entry of its archive
    return path.with_name(SETTINGS).exists()


def create(folder: Path, settings: Mapping[str, Any], overwrite: bool) -> None:
    """Start a run. Until its run.json has been written, the folder counts as unused."""
    refuse_if_used(folder, overwrite)
    with writing(folder):
        for name in (PAGE, *OF_A_RUN) if (folder / SETTINGS).exists() else OF_A_RUN:
            stand_in(folder / name).unlink(missing_ok=True)
            (folder / name).unlink(missing_ok=True)
        (folder / ALLOCATIONS).touch()
    write_table(folder / ROUNDS, [], ROUND_COLUMNS)
    write_table(folder / CLIENTS, [], CLIENT_COLUMNS)
    write_settings(folder, settings)


def write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    """Replace run.json."""
    replace_file(folder / SETTINGS, (json.dumps(settings, indent=2) + "\n").encode())


def rewrite(folder: Path, rounds: Sequence[Row], clients: Sequence[Row]) -> None:
    """Leave just these first rounds in the logs, in the current format.

    rounds.csv goes first, and readers take old and new columns alike. So the folder opens wherever
    this is cut off.
    """
    write_table(folder / ROUNDS, rounds, ROUND_COLUMNS)
    write_table(folder / CLIENTS, clients, CLIENT_COLUMNS)
    with changing(folder / ALLOCATIONS, "r+b") as log:
        kept = islice(filter(bytes.strip, iter(log.readline, b"")), len(rounds))
        if sum(line.endswith(b"\n") for line in kept) < len(rounds):
            raise InputError(f"{folder / ALLOCATIONS} lacks rounds. Restore it from a copy.")
        log.truncate(log.tell())


def append_round(folder: Path, rounds: list[Row], clients: list[Row], records: list[Row]) -> None:
    """Add one round to the logs."""
    contents = {
        ALLOCATIONS: b"".join(map(_json_line, records)),
        CLIENTS: csv_bytes(map(itemgetter(*CLIENT_COLUMNS), clients)),
        ROUNDS: csv_bytes(map(itemgetter(*ROUND_COLUMNS), rounds)),
    }
    sizes: dict[str, int] = {}
    try:
        for name in LOGS:
            with changing(folder / name, "ab") as log:
                sizes[name] = log.tell()
                log.write(contents[name])
    except BaseException:  # a full disk or Ctrl-C leaves no part of a round behind
        for name in reversed(sizes):
            with changing(folder / name, "r+b") as log:
                log.truncate(sizes[name])
        raise


def replace_last_rounds(folder: Path, before: list[Row], after: list[Row]) -> None:
    """Write the closing rows of rounds.csv anew, with more in them."""
    old, new = (csv_bytes(map(itemgetter(*ROUND_COLUMNS), rows)) for rows in (before, after))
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
        lines = csv.reader(_whole_lines(path))
        titles = next(lines, [])
        if missing := [name for name in columns if name not in (*titles, *ADDED_COLUMNS)]:
            raise InputError(f"{path} lacks the column {missing[0]}. Restore the original file.")
        template = {name: ADDED_COLUMNS.get(name) for name in columns}
        # Rows share the values that repeat, as they do in a run's own memory.
        readers = [
            (name, titles.index(name), lru_cache(4096)(partial(_cell, name)))
            for name in columns
            if name in titles
        ]
        return [
            template | {name: read(row[at]) for name, at, read in readers}
            for row in lines
            if any(row) and len(row) >= len(titles)
        ]


def _whole_lines(path: Path) -> Iterator[str]:
    """A file's lines, less a last one without its end, whose last number may have lost digits."""
    with latest(path).open("rb") as file:
        is_ascii = all(line.isascii() and b"\0" not in line for line in file)
        file.seek(0)
        if is_ascii:  # read whole, a long run's text would take more memory than its rows
            yield from (line.decode() for line in file if line.endswith(b"\n"))
            return
        data = file.read()
    if not data.startswith((b"\xff\xfe", b"\xfe\xff")):  # a tear may split a character
        data = data[: data.rfind(b"\n") + 1] or data
    yield from (line[0] for line in re.finditer(".*\n", text_file.decode(data, path)))


def _cell(column: str, text: str) -> Any:
    if column in _TEXT_COLUMNS:
        return text.removeprefix("'")
    if text == "":
        return None
    return int(text) if column in _WHOLE_COLUMNS or text.isdecimal() else float(text)
