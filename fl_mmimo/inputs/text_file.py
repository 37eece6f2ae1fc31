"""Read a user's file within a limit, and decode its text."""

import math
from pathlib import Path

import charset_normalizer

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn

# Among all encodings, a table of numbers with two accented names could be any of a dozen.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The file's content, unless it is missing or past the limit."""
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            too_large = path.stat().st_size > limit_bytes
            data = b"" if too_large else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from None
    if too_large or len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB. Split it.")
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with plain line feeds, in the given encoding or else in one of `ENCODINGS`."""
    choices = [encoding] if encoding else ENCODINGS
    ranked = charset_normalizer.from_bytes(data, cp_isolation=choices, threshold=math.inf)
    # Its ranking takes UTF-8 with a few rare signs, such as a typeset minus, for cp1252.
    found = min(ranked, key=lambda m: m.encoding != "utf_8" or b"\0" in data[:400], default=None)
    if found is None or "\x00" in (text := str(found).lstrip("\ufeff").rstrip("\x1a\x00")):
        raise InputError(
            f"{path} isn't text in {encoding or 'Unicode or cp1252'}. Save it as UTF-8, or name a "
            "table's --encoding."
        )
    if found.encoding == "cp1252" and not (encoding or text.isascii()):
        warn("encoding", f"{path} was read as cp1252. If names look wrong, save it as UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
