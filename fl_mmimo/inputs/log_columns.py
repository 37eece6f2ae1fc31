"""Which of a training log's columns hold what, and in which units."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.inputs import units
from fl_mmimo.inputs.columns import Column, Header
from fl_mmimo.inputs.units import Unit, key

NEEDED = ("round", "client", "downlink_bits", "uplink_bits")
WORK = ("flops", "cycles")

# Each column's titles, as `key` gives them. A size's unit is taken off first.
_TITLES = {
    "round": "(global|comm|communication|server)?rounds?(id|idx|no|number|num)?",
    "client": "clients?(id|idx|no|number|num|name)?|cid|user(id)?",
    "downlink_bits": "(downlink|download|down|dl)(size)?",
    "uplink_bits": "(uplink|upload|up|ul)(size)?",
    "flops": "(train|training)?flops?",
    "cycles": "(cpu)?cycles",
    "activations": "(num|n)?activations",
    "parameter_updates": "param(eter)?updates",
    "samples": "(num|n)?(samples|examples)",
    "accuracy": "(test|global|eval)?acc(uracy)?",
}
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_PREFIX = "|".join(sorted(_PREFIXES, key=len, reverse=True))
_SIZE = re.compile(rf"({_PREFIX})(bits?|bytes?|b)", re.I)
_WORK = re.compile(rf"({_PREFIX})(flops?|cycles)", re.I)


class LogHeader(Header):
    """Finds a log's columns, and those of a client table beside them."""

    def __init__(self, mapped: Mapping[str, str]) -> None:
        ours = {name: _recognised(name) for name in mapped}
        self._log_mapped = {key(mapped[name]): each for name, each in ours.items() if each}
        super().__init__({name: theirs for name, theirs in mapped.items() if not ours[name]})

    def tests(self) -> list[Callable[[Sequence[str]], bool]]:
        """Ways to tell the header among a file's first rows, from the strictest to the loosest."""
        return [
            lambda titles, least=least: len({c.name for c in self._own(titles)}) >= least  # type: ignore[misc]
            for least in (len(NEEDED) + 1, 2)
        ]

    def missing(self, path: Path, first_row: str) -> InputError:
        """The error for a file in which no row is a log's header."""
        return InputError(
            f"{path} has no titles such as {', '.join(NEEDED)} and flops; it begins with "
            f"{first_row[:120]!r}. Add a row of titles, or map yours, as in --column round=iter."
        )

    def log_columns(
        self, path: Path, titles: Sequence[str]
    ) -> tuple[dict[str, Column], dict[str, Column]]:
        """The log's own columns, and those that describe its clients, by our names."""
        for theirs in self._log_mapped.keys() - set(map(key, titles)):
            raise InputError(f"{path}: {unknown_name('column', theirs, titles)}")
        own: dict[str, Column] = {}
        for column in sorted(self._own(titles), key=lambda each: each.rank):
            kind = next((name for name in WORK if name in own and column.name in WORK), column.name)
            if (first := own.setdefault(kind, column)) != column and first.rank == column.rank:
                raise InputError(
                    f"{path} has both {first.title!r} and {column.title!r}, which may disagree. "
                    f"Remove one, or choose: --column '{first.name}={first.title}'."
                )
        for name in (*NEEDED, "cycles" if "cycles" in own else "flops"):
            if name not in own:
                raise InputError(
                    f"{path} has no column for {name.replace('flops', 'flops or cycles')}. Add "
                    f"one, or map yours, as in --column '{name}=Your title'."
                )
            _check_unit(path, own[name])
        taken = {column.place for column in own.values()}
        rest = ["" if place in taken else title for place, title in enumerate(titles)]
        return own, self.columns(path, rest, needs_channel=False)

    def _own(self, titles: Sequence[str]) -> list[Column]:
        found = []
        for place, title in enumerate(each.strip() for each in titles):
            if mapping := self._log_mapped.get(key(title)):
                name, unit = mapping
                # The title's own unit holds, unless the mapping names one beyond our plain name.
                stated = _parts(title, name)[1]
                plain = unit is None or unit.factor == 1
                found.append(Column(name, place, title, (stated or unit) if plain else unit, 0))
            elif recognised := _recognised(title):
                rank = 1 if key(title) == key(recognised[0]) else 2
                found.append(Column(recognised[0], place, title, recognised[1], rank))
        return found


def _recognised(title: str) -> tuple[str, Unit | None] | None:
    for name, pattern in _TITLES.items():
        stem, unit = _parts(title, name)
        if re.fullmatch(pattern, stem):
            return name, unit
    return None


def _parts(title: str, name: str) -> tuple[str, Unit | None]:
    """A title's key without its unit, and that unit, if the title were of the column `name`."""
    text = unicodedata.normalize("NFKC", title[:200])
    # Words part at spaces, signs and the humps of camel case, but MiB and GFLOPs are one.
    words = [w for w in re.split(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z])", text) if w and w.lower() != "in"]
    stem, found = [], None
    for word in words:
        if name.endswith("bits") and (size := _SIZE.fullmatch(word)):
            found = _size_unit(size) if not found or found.factor == 1 else found
        elif name in WORK and (work := _WORK.fullmatch(word)):
            stem += [] if key(work[2]) in stem else [key(work[2])]
            found = Unit(word, "work", _PREFIXES[work[1].lower()]) if work[1] else found
        elif name in WORK and word.lower() in _PREFIXES:
            found = Unit(word, "work", _PREFIXES[word.lower()])
        else:
            stem.append(word)
    if name == "accuracy" and "%" in text:
        found = Unit("per cent", "share", 0.01)
    return key("".join(stem)), found


def _size_unit(size: re.Match[str]) -> Unit:
    prefix, word = size[1], size[2]
    if word == "b":  # by the standard a bit, but as often a byte in a title without capitals
        return Unit(
            size[0], "bit" if prefix[:1].isupper() else "unclear", _PREFIXES[prefix.lower()]
        )
    bits = 1 if word.lower().startswith("bit") else 8
    return Unit(size[0], "bit", bits * _PREFIXES[prefix.lower()])


def _check_unit(path: Path, column: Column) -> None:
    if not column.name.endswith("bits"):
        return
    other = None if column.unit else units.split(column.title)[1]
    if other or (column.unit.kind == "unclear" if column.unit else not column.is_mapped):
        raise InputError(
            f"{path}, column {column.title!r}: the title doesn't say whether these are bits or "
            f"bytes. End it in a unit such as (bits), (bytes), (Mbit) or (MB), or map it, as in "
            f"--column '{column.name.replace('bits', 'bytes')}={column.title}'."
        )
