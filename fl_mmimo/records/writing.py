"""Write files safely, also while another program holds one open, as spreadsheets do on Windows.

Such a file's content goes on in a stand-in beside it, which readers prefer. The stand-in takes the
file's place at the first write after it has been closed.
"""

import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fl_mmimo.common.errors import FlMmimoError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into an error for the user."""
    try:
        yield
    except OSError as error:
        denied = isinstance(error, PermissionError)
        remedy = "Close any program that has it open" if denied else "Free some space"
        raise FlMmimoError(
            f"Can't write {path}: {error.strerror or error}. What was written before is kept. "
            f"{remedy}, or choose another folder."
        ) from None


def stand_in(path: Path) -> Path:
    """Where a file's content is while the file can't be written."""
    return path.with_name(f"{path.stem}.pending{path.suffix}")


def latest(path: Path) -> Path:
    """The file to read in place of this one: its stand-in, if it has one."""
    return pending if (pending := stand_in(path)).exists() else path


def catch_up(path: Path) -> Path:
    """Put a file's stand-in into its place, if that can be done. Returns the one that counts."""
    if (pending := latest(path)) != path:
        with suppress(PermissionError):
            return pending.replace(path)
    return pending


def replace_file(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write a whole file, so that a reader finds the old one or the new one."""
    draft = _draft_of(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
            try:
                draft.replace(catch_up(path))
            except PermissionError:
                _divert(draft, path)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def changing(path: Path, mode: str) -> Iterator[IO[Any]]:
    """Open a file that exists, to change a part of it."""
    with writing(path):
        try:
            file = catch_up(path).open(mode)
        except PermissionError:
            shutil.copyfile(latest(path), draft := _draft_of(path))
            file = _divert(draft, path).open(mode)
        with file:
            yield file


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


def _divert(draft: Path, path: Path) -> Path:
    pending = draft.replace(stand_in(path))
    logging.getLogger("fl_mmimo").warning(
        "fl-mmimo: %s is open in another program. Until that closes it, %s has its content.",
        path,
        pending.name,
    )
    return pending
