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
    "share": {"%": 1},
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


def voltage_in(title: str) -> float | None:
    """The voltage of a title such as "Battery (mAh at 3.85 V)"."""
    found = re.search(r"(\d+(?:[.,]\d+)?) ?V\b", title)
    return float(found[1].replace(",", ".")) if found else None
