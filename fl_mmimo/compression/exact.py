"""The arrays that a user exempts from rounding, by name, pattern or position."""

import operator
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import some
from fl_mmimo.compression.client import Place

Exact = tuple[str | int, ...]


def checked_exact(entries: Any) -> Exact:
    """The argument `exact`. One name or position may stand for a list of it."""
    try:
        listed = (
            entries if isinstance(entries, Iterable) and not isinstance(entries, str) else [entries]
        )
        return tuple(each if isinstance(each, str) else operator.index(each) for each in listed)
    except TypeError:
        raise InputError(
            f"exact lists names, patterns or positions of arrays, as in ['*.mean', 0], not "
            f"{entries!r:.60}."
        ) from None


def name_of(place: Place) -> str:
    """An array's name: "record/key", or its key alone in Flower's usual record, "arrays"."""
    return place[1] if place[0] in ("", "arrays") else "/".join(place)


def positions_of(exact: Exact, places: Sequence[Place]) -> set[int]:
    """The positions of the arrays that these entries name. One that names none is refused."""
    positions = set()
    for entry in exact:
        found = {at for at, place in enumerate(places) if _names(entry, place, at, len(places))}
        if not found:
            raise InputError(
                f"exact has {entry!r}, but the model has no such array. Its {len(places)} arrays "
                f"are {some([repr(name_of(each)) for each in places])}. Positions count from 0."
            )
        positions |= found
    return positions


def _names(entry: str | int, place: Place, at: int, count: int) -> bool:
    if isinstance(entry, int):
        return entry in (at, at - count)
    return any(entry == name or fnmatchcase(name, entry) for name in (place[1], "/".join(place)))
