"""Decode a text file however it was saved."""

import codecs
from pathlib import Path

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """Text with plain line feeds. Without a mark or an `encoding`: UTF-16, UTF-8 or cp1252.

    A statistical detector isn't used: on a table of numbers with two accented names it guesses.
    """
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:400]
    if known is None and head.count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(known or "utf-8")
        except UnicodeDecodeError:
            if known:
                raise
            text = data.decode("cp1252")
            warn(f"{path} was read as cp1252. If names look wrong, save it as UTF-8.")
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"Can't decode {path} ({error}). Save it as UTF-8, or name a table's --encoding."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} isn't a text file. Save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
