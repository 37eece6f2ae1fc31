"""The unit in a column's title, as in "Distance (km)", "cpu_mhz" or "RSRP [dBm]"."""

import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of some kind of quantity. `factor` converts a value to that kind's first unit."""

    name: str
    kind: str
    factor: float


_KINDS: dict[str, dict[str, float]] = {
    "length": {
        "m": 1,
        "km": 1e3,
        "cm": 1e-2,
        "mm": 1e-3,
        "ft": 0.3048,
        "yd": 0.9144,
        "mi": 1609.344,
    },
    "frequency": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "energy": {"J": 1, "mJ": 1e-3, "kJ": 1e3, "Wh": 3600, "mWh": 3.6, "kWh": 3.6e6},
    "charge": {"mAh": 1, "Ah": 1e3},
    "voltage": {"V": 1, "mV": 1e-3},
    "power": {"W": 1, "mW": 1e-3},
    "level": {"dB": 1},
    "power level": {"dBm": 1},
    "ratio": {"linear": 1},
    "share": {"%": 0.01},
    "other": dict.fromkeys(("dBW", "dBi", "s", "ms", "deg", "ASU"), 1),
}
_SPELT_OUT = {
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "ft": "feet",
    "mi": "mile miles",
    "J": "joule joules",
    "V": "volt volts",
    "linear": "lin",
    "deg": "degree degrees",
}
_UNITS = {
    word: Unit(name, kind, factor)
    for kind, units in _KINDS.items()
    for name, factor in units.items()
    for word in (name.casefold(), *_SPELT_OUT.get(name, "").split())
}
_ANY = "|".join(sorted(map(re.escape, _UNITS), key=len, reverse=True))
_BRACKETED = re.compile(
    rf"(.*?)[(\[{{]\s*(?:in )?({_ANY})(?![^\W_])[^)\]}}]*[)\]}}](.*)", re.I | re.S
)
_TRAILING = re.compile(
    rf"(.*?)(?:^|[\W_]+(?:in[\W_])?|(?<=[a-z])(?=[A-Z]))((?i:{_ANY}))\W*()", re.S
)
# In the middle of a title, a single letter is seldom a unit.
_INSIDE = re.compile(r"(.*?)(?:^|[\W_])(km|[kmg]hz|dbm?|m?wh|mah)(?![^\W_])(.*)", re.I | re.S)

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_PREFIX = "|".join(sorted(_PREFIXES, key=len, reverse=True))
_SIZE = re.compile(rf"({_PREFIX})(bits?|bytes?|b)", re.I)
_WORK = re.compile(rf"({_PREFIX})(flops?|cycles)", re.I)


def key(title: str) -> str:
    """A title without its case, spaces and brackets: "Path Loss (dB)" becomes path_loss_db."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", title).casefold())


def split(title: str) -> tuple[str, Unit | None]:
    """The key of what the title names, and its unit if it has one."""
    title = unicodedata.normalize("NFKC", title[:200]).strip()
    for pattern in (_BRACKETED, _TRAILING, _INSIDE):
        if found := pattern.fullmatch(title):
            return key(found[1] + found[3]), _UNITS[found[2].casefold()]
    return key(title), None


def split_size(title: str) -> tuple[str, Unit | None]:
    """The key of what a title names, and its unit of bits or bytes, as in "Upload (MB)"."""
    stem, found = [], None
    for word in _words(title):
        if size := _SIZE.fullmatch(word):
            found = _size_unit(size) if not found or found.factor == 1 else found
        else:
            stem.append(word)
    return key("".join(stem)), found


def split_work(title: str) -> tuple[str, Unit | None]:
    """The key of what a title names, and the prefix of its FLOPs or cycles, as in "GFLOPs"."""
    stem: list[str] = []
    found = None
    for word in _words(title):
        if work := _WORK.fullmatch(word):
            stem += [] if key(work[2]) in stem else [key(work[2])]
            found = Unit(word, "work", _PREFIXES[work[1].lower()]) if work[1] else found
        elif word.lower() in _PREFIXES:
            found = Unit(word, "work", _PREFIXES[word.lower()])
        else:
            stem.append(word)
    return key("".join(stem)), found


def _words(title: str) -> list[str]:
    """Words part at spaces, signs and the humps of camel case, but MiB and GFLOPs are one."""
    words = re.split(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z])", unicodedata.normalize("NFKC", title[:200]))
    return [word for word in words if word and word.lower() != "in"]


def _size_unit(size: re.Match[str]) -> Unit:
    prefix, word = size[1], size[2]
    if word == "b":  # by the standard a bit, but as often a byte in a title without capitals
        return Unit(
            size[0], "bit" if prefix[:1].isupper() else "unclear", _PREFIXES[prefix.lower()]
        )
    bits = 1 if word.lower().startswith("bit") else 8
    return Unit(size[0], "bit", bits * _PREFIXES[prefix.lower()])


def voltage_in(title: str) -> float | None:
    """The voltage of a title such as "Battery (mAh at 3.85 V)"."""
    found = re.search(r"(\d+(?:[.,]\d+)?) ?V\b", title)
    return float(found[1].replace(",", ".")) if found else None
