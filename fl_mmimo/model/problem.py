"""One round to allocate: the cohort, the cell and the deadline."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.model import checks
from fl_mmimo.model.errors import InputError, unknown_name

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Numbers = TypeVar("Numbers", float, Floats)

SCALAR_CHECKS: dict[str, Callable[[str, object], object]] = {
    "antennas": checks.whole,
    "deadline_s": checks.positive,
    "bandwidth_hz": checks.positive,
    "coherence_samples": checks.whole,
    "noise_dbm": partial(checks.within, lowest=-200, highest=50),
    "bs_power_w": checks.positive,
    "ue_power_w": checks.positive,
    "pilot_power_w": checks.positive,
    "alpha": checks.positive,
    "bs_circuit_w": partial(checks.within, lowest=0),
    "ue_circuit_w": partial(checks.within, lowest=0),
    "bs_efficiency": checks.efficiency,
    "ue_efficiency": checks.efficiency,
    "charge_pilots": checks.flag,
}


def gain_per_w(gain_db: Numbers, noise_dbm: float) -> Numbers:
    """The linear gain over the noise power."""
    return 10 ** ((gain_db - noise_dbm + 30) / 10)


class ClientArrays(NamedTuple):
    """A problem's values per client, as read-only arrays of length K."""

    gain_per_w: Floats  # linear gain over the noise power
    cycles: Floats
    uplink_bits: Floats
    max_cpu_hz: Floats
    downlink_bits: Floats


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A round with K clients, validated once. docs/allocator.md explains each field.

    The fields with defaults are overheads, and the defaults give the paper's energy.
    `Scenario.problem` fills in a whole cell.
    """

    gain_db: tuple[float, ...]
    cycles: tuple[float, ...]
    antennas: int
    deadline_s: float
    downlink_bits: float | tuple[float, ...]
    uplink_bits: float | tuple[float, ...]
    bandwidth_hz: float
    coherence_samples: int
    noise_dbm: float
    bs_power_w: float
    ue_power_w: float
    pilot_power_w: float
    max_cpu_hz: float | tuple[float, ...]
    alpha: float
    bs_circuit_w: float = 0.0
    ue_circuit_w: float = 0.0
    bs_efficiency: float = 1.0
    ue_efficiency: float = 1.0
    charge_pilots: bool = False

    def __post_init__(self) -> None:
        values = vars(self)
        for name, check in SCALAR_CHECKS.items():
            values[name] = check(name, values[name])
        values["gain_db"] = checks.each("gain_db", self.gain_db, checks.gain)
        if not self.gain_db:
            raise InputError("gain_db is empty: a round needs at least one client.")
        for name in ("cycles", "downlink_bits", "uplink_bits", "max_cpu_hz"):
            if name != "cycles" and not checks.is_list(values[name]):
                values[name] = checks.positive(name, values[name])
                continue
            values[name] = checks.each(name, values[name], checks.positive)
            if len(values[name]) != self.num_clients:
                raise InputError(
                    f"{name} has {len(values[name])} values but gain_db has "
                    f"{self.num_clients}. Give one per client."
                )
        check_cohort_size(self.num_clients, self.antennas, self.coherence_samples)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Problem":
        """The problem with these keys, which are the names of the fields."""
        names = [field.name for field in fields(cls)]
        for key in data:
            if key not in names:
                raise unknown_name("problem key", key, names)
        missing = [f.name for f in fields(cls) if f.default is MISSING and f.name not in data]
        if missing:
            raise InputError(f"The problem lacks {', '.join(missing)}. Add each as a key.")
        problem = cls(**data)
        vars(problem)["_given_keys"] = frozenset(data)
        return problem

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON for `from_dict`. Overheads appear only where they were set."""
        given = vars(self).get("_given_keys", ())
        return {
            field.name: list(value) if isinstance(value, tuple) else value
            for field in fields(self)
            if (value := getattr(self, field.name)) != field.default or field.name in given
        }

    @property
    def num_clients(self) -> int:
        """K, which is also the length of the pilots."""
        return len(self.gain_db)

    def __getstate__(self) -> dict[str, Any]:
        # A copied table would be writable, which numba takes for a new type to compile for.
        return {key: value for key, value in vars(self).items() if key != "_table"}

    @cached_property
    def _table(self) -> Floats:
        table = np.empty((5, self.num_clients))
        table[0] = [gain_per_w(gain_db, self.noise_dbm) for gain_db in self.gain_db]
        table[1], table[2], table[3] = self.cycles, self.uplink_bits, self.max_cpu_hz
        table[4] = self.downlink_bits
        table.setflags(write=False)
        return table


def client_table(problem: Problem) -> Floats:
    """The rows of `ClientArrays` as one array, converted once."""
    return problem._table


def client_arrays(problem: Problem) -> ClientArrays:
    """The per-client values of `problem`, by name."""
    table = problem._table
    return ClientArrays(table[0], table[1], table[2], table[3], table[4])


def check_cohort_size(clients: int, antennas: int, coherence_samples: int) -> None:
    """Refuse a cohort that leaves no array gain, or no samples for data."""
    if clients >= antennas:
        raise InputError(
            f"antennas is {antennas}, but zero-forcing needs more antennas than the {clients} "
            "clients of a round. Add antennas or select fewer clients."
        )
    if clients >= coherence_samples:
        raise InputError(
            f"coherence_samples is {coherence_samples}, so the pilots of {clients} clients "
            "leave no room for data. Lengthen it or select fewer clients."
        )
