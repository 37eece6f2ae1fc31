"""Which of a table's columns hold what, and in which units, for client tables and logs alike."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import units
from fl_mmimo.inputs.units import Unit, key

CHANNEL_COLUMNS = ("gain_db", "path_loss_db", "distance_m", "gain_linear", "rsrp_dbm", "x_m")
# Other programs' files have these titles too, in other senses. One that doesn't fit is ignored.
TENTATIVE_COLUMNS = ("device", "alpha", "downlink_bits", "uplink_bits")
DEVICE_COLUMNS = (
    *("samples", "cycles_per_sample", "max_cpu_hz", "battery_j", "voltage_v"),
    *("min_cpu_hz", "cpu_static_w", "ue_circuit_w", "ue_efficiency", "ue_power_w"),
    *TENTATIVE_COLUMNS,
)
DEVICE_NAMES = ("phone", "pixel-3", "pixel-6", "meizu-16t")  # the column device indexes this
COLUMNS = ("client", "round", *CHANNEL_COLUMNS, "y_m", *DEVICE_COLUMNS)
WORK_COLUMNS = ("flops", "cycles")
TEXT_COLUMNS = ("client", "device", "model")
TWIN = "~"  # begins the name of a second column for the same thing, which must agree with the first

_NUMBER = re.compile(r"[-+\d.eE,; \t]*")
_BY_KEY = {key(name): name for name in COLUMNS} | {"devices": "device", "pathloss": "path_loss_db"}
_GAINS = re.compile(r"(path|channel|largescale)gain|pg")
_LOSSES = re.compile(r"(propagation|coupling|channel)loss|pl")
_MEASURED = re.compile(r"gain|loss|atten|power|rsrp|rssi|rxlev|level|signal|si?nr")
_PLACES = ("distance_m", "x_m")
_BY_STEM = {units.split(name)[0]: name for name in COLUMNS[::-1] if units.split(name)[1]}
_RSRP = re.compile(r"(5g|4g|nr|lte|serving|cell|pcell)*(ss|ssb)?rsrp(serving|cell|beam)*")
_OTHER_RSRP = re.compile(r"nrx|neighbo|ncell|nbr|delta|diff|threshold|offset|std|index")
_RECEIVED = re.compile(r"rsrp|rssi|rxlev|r(x|eceived)(signal)?power")
# Of two columns that could serve, the lower rank wins: mapped, by our name, by another, or likely.
_MAPPED, _PLAIN, _RECOGNISED, _LIKELY = range(4)


class Column(NamedTuple):
    """A column of the file, with our name for it. `unit` is None if its title states none."""

    name: str
    place: int
    title: str
    unit: Unit | None
    rank: int

    @property
    def is_mapped(self) -> bool:
        """Whether the user has said what it holds."""
        return self.rank == _MAPPED


class Layout(NamedTuple):
    """The columns that one kind of table has beside those that describe clients."""

    titles: Mapping[str, str] = {}  # by our name, a pattern for its title's key without the unit
    needed: tuple[str, ...] = ()  # "flops" stands for either of WORK_COLUMNS


class Header:
    """Finds our columns in a row of titles. `mapped` gives the file's title for a name of ours."""

    def __init__(self, mapped: Mapping[str, str], layout: Layout) -> None:
        self._layout = layout
        ours = {name: self._of_layout(name) or _ours(name) for name in mapped}
        self._mapped = {
            theirs if re.fullmatch(r"#\d+", theirs) else key(theirs): ours[name]
            for name, theirs in mapped.items()
        }
        self._wanted = {ours[name][0]: theirs for name, theirs in mapped.items()}

    def tests(self) -> list[Callable[[Sequence[str]], bool]]:
        """Ways to tell the header among a file's first rows, from the strictest to the loosest."""
        if needed := self._layout.needed:
            return [partial(self._names_at_least, count) for count in (len(needed), 2)]
        return [partial(self._names_a_channel, rank) for rank in (_PLAIN, _RECOGNISED, _LIKELY)]

    def missing(self, path: Path, first_row: str) -> InputError:
        """The error for a file in which no row is a header."""
        names = self._layout.needed or CHANNEL_COLUMNS
        example = f"{names[0]}=Yours" if self._layout.needed else "rsrp_dbm=Level"
        return InputError(
            f"{path} has no column named {', '.join(self._wanted.get(n, n) for n in names)}; it "
            f"begins with {first_row[:120]!r}. Add a row of titles, rename one, or map it, as in "
            f"--column '{example}'."
        )

    def columns(self, path: Path, titles: Sequence[str]) -> dict[str, Column]:
        """The columns to read, by our names, and any twins of theirs."""
        found = self._candidates(titles)
        if absent := self._wanted.keys() - {each.name for each in found if each.is_mapped}:
            raise InputError(f"{path}: {unknown_name('column', self._wanted[min(absent)], titles)}")
        has_channel = any(each.name in CHANNEL_COLUMNS for each in found)
        channel = _one_channel(path, found) if has_channel else ()
        chosen, twins = dict[str, Column](), dict[str, Column]()
        for column in sorted(found, key=lambda each: each.rank):
            if column.name in (*CHANNEL_COLUMNS, "y_m") and column.name not in channel:
                continue
            kind = "flops" if column.name in WORK_COLUMNS else column.name
            if (first := chosen.setdefault(kind, column)) != column and first.rank == column.rank:
                if key(first.title) == key(column.title):
                    twins[f"{TWIN * (len(twins) + 1)}{column.name}"] = column
                    continue
                raise InputError(
                    f"{path} has both {first.title!r} and {column.title!r} for {kind}, which may "
                    f"disagree. Remove one, or choose: {_flag(first)}."
                )
        if name := next((each for each in self._layout.needed if each not in chosen), None):
            raise InputError(
                f"{path} has no column for {name.replace('flops', 'flops or cycles')}. Add one, or "
                f"map yours, as in --column '{name}=Your title'."
            )
        if "round" in chosen and "client" not in chosen:
            raise InputError(f"{path} has a round column, so it needs a client column too.")
        _note_unused(path, titles, chosen | twins)
        checked = (
            _with_clear_unit(path, each)
            if each.name in self._layout.titles
            else _fitted(path, each)
            for each in chosen.values()
        )
        return {each.name: each for each in checked} | twins

    def _names_at_least(self, count: int, titles: Sequence[str]) -> bool:
        return len({c.name for c in self._candidates(titles)} & self._layout.titles.keys()) >= count

    def _names_a_channel(self, rank: int, titles: Sequence[str]) -> bool:
        return any(c.name in CHANNEL_COLUMNS and c.rank <= rank for c in self._candidates(titles))

    def _of_layout(self, title: str) -> tuple[str, Unit | None] | None:
        for name, pattern in self._layout.titles.items():
            stem, unit = _split(title, name)
            if re.fullmatch(pattern, stem):
                return name, unit
        return None

    def _candidates(self, titles: Sequence[str]) -> list[Column]:
        found = []
        for place, title in enumerate(each.strip() for each in titles):
            if _NUMBER.fullmatch(title) and key(title) not in self._mapped:
                continue  # a matrix may have thousands in a row
            stem, unit = units.split(title)
            if mapping := self._mapped.get(f"#{place + 1}") or self._mapped.get(key(title)):
                name, named = mapping
                # The title's own unit holds, unless the mapping names one beyond our plain name.
                is_plain = named is None or (named.factor == 1 and name in self._layout.titles)
                unit = (_split(title, name)[1] or named) if is_plain else named
                found.append(Column(name, place, title, unit, _MAPPED))
            elif own := self._of_layout(title):
                rank = _PLAIN if key(title) == key(own[0]) else _RECOGNISED
                found.append(Column(own[0], place, title, own[1], rank))
            elif (of_client := _named(title, stem, unit)) and of_client not in self._wanted:
                plain = key(title) == key(of_client) and of_client not in (
                    *CHANNEL_COLUMNS[3:],
                    "y_m",
                )
                found.append(
                    Column(of_client, place, title, unit, _PLAIN if plain else _RECOGNISED)
                )
            elif "rsrp" in stem and not _OTHER_RSRP.search(stem) and sum(map(bool, titles)) > 1:
                found.append(Column("rsrp_dbm", place, title, unit, _LIKELY))
        return found


def _split(title: str, name: str) -> tuple[str, Unit | None]:
    """A title's key without its unit, and that unit, if the title were of the column `name`."""
    if name.endswith("_bits"):
        return units.split_size(title)
    return units.split_work(title) if name in WORK_COLUMNS else units.split(title)


def _note_unused(path: Path, titles: Sequence[str], chosen: Mapping[str, Column]) -> None:
    places = {each.place for each in chosen.values()}
    if unused := [t.strip() for at, t in enumerate(titles) if at not in places and t.strip()]:
        warn("ignored-columns", f"{path}: ignoring the columns {', '.join(map(repr, unused))}.")
    if chosen.keys() & set(_PLACES) and (measured := list(filter(_looks_measured, unused))):
        warn(
            "ignored-columns",
            f"{path}: the measured {', '.join(map(repr, measured))} is passed over, and the "
            "channels come from the distances and a path-loss model. To use it, map it, as in "
            f"--column {shlex.quote('gain_db=' + measured[0])}; a power needs the transmit "
            "power too, as reference_power_dbm.",
        )


def _with_clear_unit(path: Path, column: Column) -> Column:
    """A column of the layout, unless it holds sizes that may be bits as well as bytes."""
    unit = column.unit
    if not column.name.endswith("_bits"):
        return column if unit and unit.kind in ("work", "share") else column._replace(unit=None)
    if unit.kind == "unclear" if unit else (units.split(column.title)[1] or not column.is_mapped):
        raise InputError(
            f"{path}, column {column.title!r}: the title doesn't say whether these are bits or "
            f"bytes. End it in a unit such as (bits), (bytes), (Mbit) or (MB), or map it, as in "
            f"--column '{column.name.replace('bits', 'bytes')}={column.title}'."
        )
    return column


def _flag(column: Column) -> str:
    return f"--column {shlex.quote(f'{column.name}={column.title}')}"


def _ours(name: str) -> tuple[str, Unit | None]:
    """The column and the unit that a name stands for, as distance_m and km for distance_km."""
    if name in COLUMNS:
        return name, None
    stem, unit = units.split(name)
    if unit is None or stem not in _BY_STEM:
        raise unknown_name("column", name, COLUMNS)
    return _BY_STEM[stem], unit


def _named(title: str, stem: str, unit: Unit | None) -> str | None:
    if name := _BY_KEY.get(key(title)):
        return name
    if _RSRP.fullmatch(stem):
        return "rsrp_dbm"
    if unit and unit.kind == "level" and (_GAINS.fullmatch(stem) or _LOSSES.fullmatch(stem)):
        return "gain_db" if _GAINS.fullmatch(stem) else "path_loss_db"
    if unit is None or unit.kind == "share":
        return None
    return "voltage_v" if (stem, unit.kind) == ("battery", "voltage") else _BY_STEM.get(stem)


def _has_gain(columns: Sequence[Column]) -> bool:
    return any(each.name in ("gain_db", "path_loss_db", "gain_linear") for each in columns)


def _looks_measured(title: str) -> bool:
    stem, unit = units.split(title)
    if unit and unit.kind in ("level", "power level", "ratio"):
        return bool(_MEASURED.search(stem) or _named(title, stem, unit))
    return bool(re.search(r"gain|path_?loss|rsrp|rssi|rxlev", stem) or _RECEIVED.search(stem))


def _one_channel(path: Path, found: Sequence[Column]) -> tuple[str, ...]:
    names = {each.name for each in found}
    ways = [each for each in found if each.name in CHANNEL_COLUMNS]
    if "y_m" not in names and not (ways := [each for each in ways if each.name != "x_m"]):
        raise InputError(f"{path} has a column for x_m, so it needs one for y_m too.")
    # A gain or a loss needs no model, so it comes before a place. RSRP needs a reference power.
    if not any(each.is_mapped for each in ways):
        ways = [each for each in ways if each.name not in _PLACES] if _has_gain(ways) else ways
    rank = min(each.rank for each in ways)
    best = {each.name: each for each in ways if each.rank == rank}
    if len(best) > 1:
        first, second, *_ = best.values()
        raise InputError(
            f"{path} has both {first.title} and {second.title}, which may disagree. Remove one, or "
            f"choose: {_flag(first)}."
        )
    return ("x_m", "y_m") if "x_m" in best else tuple(best)


def _fitted(path: Path, column: Column) -> Column:
    """The column, renamed if its unit shows another quantity. Refuses a unit that can't fit."""
    name, unit = column.name, column.unit
    kind, received = unit and unit.kind, _RECEIVED.search(key(column.title))
    if name == "gain_db" and (kind == "power level" or received):
        name = "rsrp_dbm"
    elif name == "gain_db" and kind == "ratio":
        name = "gain_linear"
    own = units.split(name)[1]
    fitting = {"bit" if name.endswith("_bits") else own and own.kind, None}
    fitting.add("charge" if name == "battery_j" else None)
    if name == "rsrp_dbm" and received:
        fitting.add("level")  # loggers often leave out the m
    if kind not in fitting and unit and name not in ("client", "round"):
        raise InputError(
            f"{path}, column {column.title!r}: {unit.name} can't be a unit of {name}. Correct the "
            f"title, or map the column to another of: {', '.join(COLUMNS)}."
        )
    return column._replace(name=name)
