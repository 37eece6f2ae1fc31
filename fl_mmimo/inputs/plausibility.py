"""Check a table's values: the impossible, the merely odd, and marks for no signal."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs.table_numbers import Blame
from fl_mmimo.physics.problem import Floats, Mask

NO_SIGNAL_TEXTS = ("", "-", "--", "n/a", "na", "nan", "null", "none", "#n/a")
_MARKS_DB = (200, 250, 255, 999, 9999, 32767, 32768, 2**31 - 1, 2**31, np.inf)

_INAUDIBLE = {"gain_db": (-np.inf, -250), "path_loss_db": (250, 1e3), "gain_linear": (0, 1e-25)}


class Rule(NamedTuple):
    """What is wrong with the values that `catches` finds, and what to do about it."""

    catches: Callable[[Floats], Any]
    cause: str


_LINEAR = "These look like linear values: name the column gain_linear"
_RELATIVE = (
    "is stronger than any real link. If these are SNRs, RSRQs or gains over the noise, give the "
    "gain itself"
)
_NOT_POSITIVE = Rule(lambda values: values <= 0, "must be above zero")
_NEGATIVE = Rule(lambda values: values < 0, "must not be negative")
_DEVICE_WATTS = (
    _NEGATIVE,
    Rule(lambda v: v > 50, "W is no client's. If these are mW, end the title in _mw"),
)
_IMPOSSIBLE = {
    "gain_db": (
        Rule(lambda v: (v > -1) & (v < 1), f"dB is next to no loss. {_LINEAR}"),
        Rule(
            lambda v: v >= 0, "must be negative. If these are losses, name the column path_loss_db"
        ),
        Rule(lambda v: v > -25, f"dB {_RELATIVE}"),
    ),
    "path_loss_db": (
        Rule(lambda v: (v > -1) & (v < 1), f"dB is next to no loss. {_LINEAR}"),
        Rule(lambda v: v > 1e3, "dB is no real loss. If these are linear, give 10 log10 of them"),
        Rule(lambda v: v < 0, "must be positive. If these are gains, name the column gain_db"),
        Rule(lambda v: v < 25, f"dB {_RELATIVE}"),
    ),
    "gain_linear": (
        Rule(lambda v: v < 0, "can't be negative. If these are in dB, name the column gain_db"),
        Rule(lambda v: v > 10**-2.5, _RELATIVE),
    ),
    "rsrp_dbm": (
        Rule(
            lambda v: v > -25,
            "is no RSRP, which runs from -156 to -31 dBm. If these are ASU or reported steps, "
            "convert them to dBm; if they are RSRQs, choose another column",
        ),
    ),
    "distance_m": (
        _NOT_POSITIVE,
        Rule(
            lambda v: v < 1,
            "m is under a metre from the base station. If these are km, say so in the title, as "
            "in 'Distance (km)', or map the column to distance_km",
        ),
        Rule(
            lambda v: v > 5e5,
            "m is beyond any cell. If these are map coordinates, subtract the base station's",
        ),
    ),
    "round": (
        Rule(lambda v: (v < 1) | (v >= 1e9) | (v % 1 != 0), "must be a whole number from 1 on"),
    ),
    "samples": (Rule(lambda v: (v < 1) | (v % 1 != 0), "must be a whole number above 0"),),
    "cycles_per_sample": (_NOT_POSITIVE,),
    "battery_j": (_NEGATIVE,),
    "voltage_v": (
        Rule(lambda v: (v < 0.5) | (v > 60), "V is no battery's. If these are mV, say so"),
    ),
    "downlink_bits": (_NEGATIVE,),
    "uplink_bits": (_NOT_POSITIVE,),
    "alpha": (Rule(lambda v: (v <= 0) | (v > 1e-15), "is no CPU's constant, such as 2e-28"),),
    "cpu_static_w": _DEVICE_WATTS,
    "ue_circuit_w": _DEVICE_WATTS,
    "ue_power_w": (_NOT_POSITIVE, Rule(lambda v: v > 5, "W is no handset's. 23 dBm is 0.2 W")),
    "ue_efficiency": (Rule(lambda v: (v <= 0) | (v > 1), "must be above 0, and at most 1"),),
    "min_cpu_hz": (
        Rule(
            lambda v: (v != 0) & (v < 1e4),
            "Hz is no CPU's. Write 0, or name the column min_cpu_ghz or min_cpu_mhz",
        ),
    ),
    "max_cpu_hz": (
        _NOT_POSITIVE,
        Rule(lambda v: v < 20, "Hz is no CPU's. These look like GHz: name the column max_cpu_ghz"),
        Rule(lambda v: v < 1e5, "Hz is no CPU's. These look like MHz: name the column max_cpu_mhz"),
        Rule(lambda v: v > 1e12, "Hz is no CPU's. Check the unit in the title"),
    ),
}
_ODD = {
    "gain_db": (
        Rule(
            lambda v: v > -60, "dB is a very strong link. Are these amplitudes, or received powers?"
        ),
        Rule(lambda v: v < -170, "dB is too weak to serve. Write -200 for no signal."),
    ),
    "distance_m": (
        Rule(lambda v: v < 10, "m is nearer than path-loss models hold. Are these km?"),
        Rule(lambda v: v > 1e4, "m is farther than path-loss models hold. Check the unit."),
    ),
    "max_cpu_hz": (Rule(lambda v: v < 1e7, "Hz is a very slow CPU. Are these kHz?"),),
}


def no_signal(name: str, values: Floats) -> Mask:
    """A mask of the values that are a logger's mark for no signal, and not a measurement."""
    marks: Any = np.isin(np.abs(values), _MARKS_DB) & name.endswith(("_db", "_dbm"))
    if name == "rsrp_dbm":
        marks |= (values == 0) | (values < -157)  # below the lowest that can be reported
        too_high = (values > -25) & ~marks
        if np.unique(values[too_high]).size == 1 and 2 * too_high.sum() < (~marks).sum():
            marks |= too_high  # one odd value among real ones; a wrong unit would give many
    # Ray tracers give figures for paths that no receiver could hear.
    lowest, highest = _INAUDIBLE.get(name, (0, 0))
    return np.asarray(marks | ((lowest <= values) & (values < highest)))


def refuse_impossible(name: str, values: Floats, blame: Blame) -> None:
    """Refuse the first value of a column that no cell could give. NaN is an empty entry."""
    for rule in (Rule(np.isinf, "isn't finite"), *_IMPOSSIBLE.get(name, ())):
        if (index := checks.first(rule.catches(values) & ~np.isnan(values))) is not None:
            raise blame(index, f"{values[index]:g} {rule.cause}")


def note_odd(name: str, values: Floats, blame: Blame) -> None:
    """One note for each kind of oddity, at its first value."""
    for rule in _ODD.get(name, ()):
        for index in np.flatnonzero(rule.catches(values))[:1]:
            warn("odd-value", str(blame(index, f"{values[index]:g} {rule.cause}"))[:-1])


class ChannelValues(NamedTuple):
    """A table's gains or distances: one for each row, and NaN where there is no signal."""

    kind: str  # gain_db, distance_m or rsrp_dbm; or drawn, if they are left to the scenario
    values: Floats
    where: str  # the file and its column, for messages
    positions_m: Floats | None = None
    by_access_point: Floats | None = None  # [row, access point], of which `values` are the mean


def checked(name: str, values: Floats, where: str, blame: Blame) -> ChannelValues:
    """Check a column of gains, losses, RSRPs or distances, and mark the rows without a signal."""
    values = np.where(no_signal(name, values), np.nan, values)
    refuse_impossible(name, values, blame)
    if (silent := np.isnan(values)).all():
        raise blame(0, "no row has a signal. Choose another column")
    if silent.any():
        these = f"this and {more} more mark" if (more := silent.sum() - 1) else "this marks"
        warn(
            "no-signal",
            str(blame(int(silent.argmax()), f"{these} no signal, so the client is unavailable")),
        )
    if name == "gain_linear":
        warn("converted", f"{where}: read as linear gains of power, and converted to dB.")
        name, values = "gain_db", 10 * np.log10(values)
    elif name == "path_loss_db":
        name, values = "gain_db", -values
    note_odd(name, values, blame)
    return ChannelValues(name, values, where)


def from_coordinates(columns: Mapping[str, Floats], where: str, blame: Blame) -> ChannelValues:
    """Distances from a base station at the origin."""
    positions_m = np.column_stack([columns["x_m"], columns["y_m"]])
    distance_m = np.hypot(*positions_m.T)
    extent_m = np.ptp(positions_m, axis=0).max()
    if 0 < extent_m < 1 < distance_m.min() and np.abs(positions_m).max() <= 180:
        raise blame(
            0,
            "all clients lie within a metre of each other. If these are degrees or km, give "
            "metres from the base station",
        )
    found = checked("distance_m", distance_m, where, blame)
    warn("assumed", f"{where}: distances are taken from a base station at 0, 0.")
    return found._replace(positions_m=positions_m)
