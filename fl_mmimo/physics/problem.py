"""One round to allocate: the cohort, the cell and the deadline."""

import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cached_property, partial
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics import keys
from fl_mmimo.physics.precoders import PRECODERS, Numbers
from fl_mmimo.physics.processor import Processors

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The keys that turn Shannon's link into a real one.
LINK_CHECKS: dict[str, Callable[[str, object], object]] = {
    "sinr_gap_db": partial(checks.within, lowest=0, highest=30),
    "max_bps_hz": lambda name, value: (
        None if value is None else checks.within(name, value, 0.01, 50)
    ),
    "downlink_share": checks.efficiency,
    "uplink_share": checks.efficiency,
    "downlink_duty": checks.efficiency,
    "uplink_duty": checks.efficiency,
    "access_s": checks.not_negative,
}
CELL_CHECKS: dict[str, Callable[[str, object], object]] = {
    "antennas": checks.whole,
    "deadline_s": checks.positive,
    "bandwidth_hz": checks.positive,
    "coherence_samples": checks.whole,
    "noise_dbm": partial(checks.within, lowest=-200, highest=50),
    "bs_power_w": checks.positive,
    "pilot_power_w": checks.positive,
    "bs_circuit_w": checks.not_negative,
    "time_price_w": checks.not_negative,
    "bs_efficiency": checks.efficiency,
    "charge_pilots": checks.flag,
    "precoder": partial(checks.one_of, PRECODERS),
    **LINK_CHECKS,
    "air_error": partial(checks.within, lowest=1e-9, highest=1e3),
    "air_share": lambda name, value: None if value is None else checks.efficiency(name, value),
    "fronthaul_j_per_bit": partial(checks.within, lowest=0, highest=1e-3),
}
# These take one number, or one per client.
CLIENT_CHECKS: dict[str, Callable[[str, object], float]] = {
    "downlink_bits": checks.not_negative,
    "uplink_bits": checks.positive,
    "alpha": checks.positive,
    "cpu_static_w": checks.not_negative,
    "min_cpu_hz": checks.not_negative,
    "max_cpu_hz": checks.positive,
    "ue_circuit_w": checks.not_negative,
    "ue_efficiency": checks.efficiency,
    "ue_power_w": checks.positive,
}


def gain_per_w(gain_db: Numbers, noise_dbm: float) -> Numbers:
    """The linear gain over the noise power."""
    return 10 ** ((gain_db - noise_dbm + 30) / 10)


class ClientArrays(NamedTuple):
    """A problem's values per client, as read-only arrays of length K."""

    gain_per_w: Floats  # linear gain over the noise power
    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats
    alpha: Floats
    cpu_static_w: Floats
    min_cpu_hz: Floats
    max_cpu_hz: Floats
    ue_circuit_w: Floats
    ue_efficiency: Floats
    ue_power_w: Floats

    @property
    def cpus(self) -> Processors:
        """The constants of computing."""
        return Processors(self.alpha, self.cpu_static_w, self.min_cpu_hz, self.max_cpu_hz)


_client_keys = attrgetter(*ClientArrays._fields[1:])
_pack_client = struct.Struct(f"{len(ClientArrays._fields)}d").pack


class ClientValues(Struct):
    """One client's values of a problem, as a record for compiled code."""

    gain_per_w: float
    cycles: float
    downlink_bits: float
    uplink_bits: float
    alpha: float
    cpu_static_w: float
    min_cpu_hz: float
    max_cpu_hz: float
    ue_circuit_w: float
    ue_efficiency: float
    ue_power_w: float


@keys.with_its_keys
@dataclass(frozen=True, kw_only=True)
class Problem:
    """One round with K clients, for `allocate`. `Scenario.problem` fills in all but the gains.

    The keys that have a default add nothing to the paper's model unless they are set. Payloads and
    the constants of CPUs and modems take one number, or one for each client.

    Example:
        >>> from fl_mmimo import Scenario
        >>> problem = Scenario().problem(gain_db=[-98, -107], uplink_bits=[1e6, 2e6])
        >>> Problem.from_dict(problem.to_dict()) == problem
        True

    Args:
        <keys>

    Raises:
        InputError: If a value is out of range, or the pilots leave no room for data.
    """

    gain_db: tuple[Any, ...]
    cycles: tuple[float, ...]
    antennas: int
    deadline_s: float
    downlink_bits: float | tuple[float, ...]
    uplink_bits: float | tuple[float, ...]
    bandwidth_hz: float
    coherence_samples: int
    noise_dbm: float
    bs_power_w: float
    ue_power_w: float | tuple[float, ...]
    pilot_power_w: float
    max_cpu_hz: float | tuple[float, ...]
    alpha: float | tuple[float, ...]
    bs_circuit_w: float = 0.0
    ue_circuit_w: float | tuple[float, ...] = 0.0
    bs_efficiency: float = 1.0
    ue_efficiency: float | tuple[float, ...] = 1.0
    charge_pilots: bool = False
    cpu_static_w: float | tuple[float, ...] = 0.0
    min_cpu_hz: float | tuple[float, ...] = 0.0
    precoder: str = "zf"
    time_price_w: float = 0.0
    sinr_gap_db: float = 0.0
    max_bps_hz: float | None = None
    downlink_share: float = 1.0
    uplink_share: float = 1.0
    downlink_duty: float = 1.0
    uplink_duty: float = 1.0
    access_s: float = 0.0
    air_values: int | None = None
    air_weight: float | tuple[float, ...] = 1.0
    air_error: float = 0.1
    air_share: float | None = None
    access_points: int = 1
    fronthaul_j_per_bit: float = 0.0

    def __post_init__(self) -> None:
        values = vars(self)
        for name, check in CELL_CHECKS.items():
            values[name] = check(name, values[name])
        values["gain_db"], values["access_points"] = _checked_gains(self)
        if not self.num_clients:
            raise InputError("gain_db is empty: a round needs at least one client.")
        of_clients = {"cycles": checks.positive, **CLIENT_CHECKS, "air_weight": checks.positive}
        if self.air_values is not None:  # nothing need go digitally beside the sum
            values["air_values"] = checks.whole("air_values", self.air_values, lowest=0)
            of_clients |= {"uplink_bits": checks.not_negative} if self.air_values else {}
        for name, each in of_clients.items():
            if name != "cycles" and not checks.is_list(values[name]):
                values[name] = each(name, values[name])
                continue
            values[name] = checks.each(name, values[name], each)
            if len(values[name]) != self.num_clients:
                raise InputError(
                    f"{name} has {len(values[name])} values but gain_db has "
                    f"{self.num_clients}. Give one per client."
                )
        if self.min_cpu_hz:
            check_frequencies(self._arrays.cpus, str)
        check_pilot_length(self.num_clients, self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Problem":
        """Build a problem from plain data.

        Args:
            data: The problem's keys, as `to_dict` gives them.

        Raises:
            InputError: If a key is unknown or missing, or a value is wrong.
        """
        names = [field.name for field in fields(cls)]
        for key in data:
            if key not in names:
                raise unknown_name("problem key", key, names)
        data = {"uplink_bits": 0, **data} if data.get("air_values") else data
        missing = [f.name for f in fields(cls) if f.default is MISSING and f.name not in data]
        if missing:
            raise InputError(f"The problem lacks {', '.join(missing)}. Add each as a key.")
        problem = cls(**data)
        vars(problem)["_given_keys"] = frozenset(data)
        return problem

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON for `from_dict`. Optional keys appear only where they were set."""
        given = vars(self).get("_given_keys", ())
        return {
            field.name: np.array(value).tolist() if isinstance(value, tuple) else value
            for field in fields(self)
            if (value := getattr(self, field.name)) != field.default or field.name in given
        }

    @property
    def num_clients(self) -> int:
        """K, which is also the length of the pilots."""
        return len(self.gain_db[0] if self.access_points > 1 else self.gain_db)

    def __getstate__(self) -> dict[str, Any]:
        # Copied records would be writable, which numba takes for a new type to compile for.
        return {
            key: value for key, value in vars(self).items() if key not in ("_records", "_arrays")
        }

    @cached_property
    def _records(self) -> Structs[ClientValues]:
        # After a round of training, numpy has left the processor's cache, and its first calls take
        # as long as a whole solve. So this is plain Python.
        columns: list[Iterable[float]] = [map(gain_per_w, gains_db(self), repeat(self.noise_dbm))]
        columns += [each if type(each) is tuple else repeat(each) for each in _client_keys(self)]
        packed = b"".join(map(_pack_client, *columns))
        return cast(Structs[ClientValues], np.frombuffer(packed, ClientValues.dtype))

    @cached_property
    def _arrays(self) -> ClientArrays:
        table = cast(Floats, self._records).view(float).reshape(self.num_clients, -1)
        return ClientArrays(*table.T)


def _checked_gains(problem: Problem) -> tuple[tuple[Any, ...], int]:
    """A problem's gains and its number of access points, which a matrix of gains shows too."""
    given, count = problem.gain_db, checks.whole("access_points", problem.access_points)
    is_matrix = checks.is_list(given) and len(given) > 0 and checks.is_list(next(iter(given)))
    rows = tuple(
        checks.each("gain_db", row, checks.gain) for row in (given if is_matrix else [given])
    )
    if count not in (1, len(rows)) or len(set(map(len, rows))) > 1:
        raise InputError(
            f"gain_db must have a row for each of the {count} access points, with a gain for each "
            f"client. It has {len(rows)}, of up to {max(map(len, rows))} gains."
        )
    check_spread(problem.antennas, len(rows))
    return (rows if len(rows) > 1 else rows[0]), len(rows)


def check_spread(antennas: int, access_points: int) -> None:
    """Refuse antennas that the access points can't share evenly."""
    if antennas % access_points:
        raise InputError(
            f"{access_points} access points can't share {antennas} antennas evenly. Set antennas "
            f"to a multiple, such as {antennas + -antennas % access_points}."
        )


def effective_gain_db(by_access_point_db: Any) -> Floats:
    """Each client's gain at the mean antenna, from its gains as [access point, client]."""
    if len(gain_db := np.asarray(by_access_point_db)) == 1:
        return np.asarray(gain_db[0])
    return np.asarray(10 * np.log10(np.mean(10 ** (gain_db / 10), axis=0)))


def gains_db(problem: Problem) -> Sequence[float]:
    """One gain for each client, however many access points there are."""
    if problem.access_points == 1:
        return problem.gain_db
    return cast(list[float], effective_gain_db(problem.gain_db).tolist())


def client_records(problem: Problem) -> Structs[ClientValues]:
    """The per-client values of `problem`, by client."""
    return problem._records


def client_arrays(problem: Problem) -> ClientArrays:
    """The per-client values of `problem`, by name."""
    return problem._arrays


def one_or_each(values: Floats) -> float | list[float]:
    """A key's value for a problem: one number, if all clients share it."""
    each: list[float] = values.tolist()
    return each[0] if len(set(each)) == 1 else each


def check_frequencies(cpus: Processors, name: Callable[[int], str]) -> None:
    """Refuse a lowest frequency above the top one. `name` gives a client's."""
    if (client := checks.first(cpus.min_cpu_hz > cpus.max_cpu_hz)) is not None:
        raise InputError(
            f"Client {name(client)} has a min_cpu_hz of {cpus.min_cpu_hz[client]:g}, above its "
            f"max_cpu_hz of {cpus.max_cpu_hz[client]:g}. Lower the one, or raise the other."
        )


class Array(Protocol):
    """What a problem and a scenario both say of the base station."""

    @property
    def antennas(self) -> int: ...
    @property
    def coherence_samples(self) -> int: ...
    @property
    def precoder(self) -> str: ...
    @property
    def access_points(self) -> Any: ...


def count_of_access_points(cell: Array) -> int:
    """The number of access points, which a scenario may give by their positions."""
    given = cell.access_points
    return given if isinstance(given, int) else len(given)


def check_pilot_length(clients: int, cell: Array) -> None:
    """Refuse a cohort whose pilots would fill the coherence interval."""
    if clients >= cell.coherence_samples:
        raise InputError(
            f"coherence_samples is {cell.coherence_samples}, so the pilots of {clients} clients "
            "leave no room for data. Lengthen it or select fewer clients."
        )
