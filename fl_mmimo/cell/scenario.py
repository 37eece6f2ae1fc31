"""The cell, the radio, the devices and the deadline."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from typing import Any

from fl_mmimo.cell import scenario_checks, work_mix
from fl_mmimo.cell.presets import (
    BASE_STATIONS,
    DEVICES,
    FLOPS_PER_CYCLE,
    HARDWARE,
    PAPER_BITS,
    WORK_COSTS,
    Devices,
)
from fl_mmimo.common import checks
from fl_mmimo.common.display import html_table
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import scenario_file
from fl_mmimo.physics import keys
from fl_mmimo.physics.path_loss import LIGHT_M_S, URBAN
from fl_mmimo.physics.problem import CELL_CHECKS, CLIENT_CHECKS, Problem

AUTO, DEFAULT_DEADLINE_S = "auto", 1.0
THERMAL_NOISE_DBM_HZ = -174.0
COHERENCE_BANDWIDTH_HZ = 200e3  # generous for an outdoor cell


class _OfDevices(float):
    """A value that the user has left to the set of devices. It follows a change of that set."""


def _devices(name: str, value: object) -> str | tuple[str, ...]:
    listed = value.split(",") if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not listed:
        raise unknown_name(name, value, DEVICES)
    names = [checks.one_of(DEVICES, name, str(each).strip()) for each in listed]
    if len(set(names)) == 1:
        return names[0]
    if "paper" in names:
        raise InputError(f"{name} can't mix the paper's CPU with phones. Leave out 'paper'.")
    return tuple(names)


_share = partial(checks.within, lowest=0, highest=1)
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **CELL_CHECKS,
    **CLIENT_CHECKS,
    "deadline_s": lambda name, value: value if str(value) == AUTO else checks.positive(name, value),
    "clients_per_round": checks.whole,
    "samples": checks.whole,
    "channel": lambda name, value: (
        value if callable(value) else checks.one_of(("paper", *URBAN), name, value)
    ),
    "shadowing_db": partial(checks.within, lowest=0, highest=30),
    "shadowing_correlation": _share,
    "speed_m_s": partial(checks.within, lowest=0, highest=150),
    "devices": _devices,
    "cpu_classes_hz": partial(checks.each, check=checks.positive),
    "cycles_per_flop": checks.not_negative,
    "availability": checks.efficiency,
    "dropout": _share,
    "bs_preset": partial(checks.one_of, BASE_STATIONS),
    "bs_share": _share,
    "noise_density_dbm_hz": partial(checks.within, lowest=-200, highest=-120),
    "noise_figure_db": partial(checks.within, lowest=0, highest=40),
    "reference_power_dbm": partial(checks.within, lowest=-60, highest=70),
    "battery_voltage_v": partial(checks.within, lowest=0.5, highest=60),
}
# The keys that a problem takes over as they are.
_RADIO = tuple(key for key in CELL_CHECKS if key != "bs_circuit_w")


@keys.with_its_keys
@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """Everything about a run that isn't learning: the cell, the radio, the devices, the deadline.

    The defaults are the paper's cell. A device's constant that is left unset comes from `devices`,
    and reads as None where mixed phones differ in it.

    Example:
        >>> cell = Scenario.load("5g-phones", antennas=64)
        >>> cell.replace(deadline_s=3).problem(gain_db=[-98, -107]).deadline_s
        3.0

    Args:
        <keys>

    Raises:
        InputError: If a value is out of range, or two keys contradict each other.
    """

    deadline_s: float | str = DEFAULT_DEADLINE_S
    time_price_w: float = 0.0
    clients_per_round: int = 10

    side_m: float = 250.0
    min_distance_m: float = 35.0
    channel: str | Callable[[float], float] = "paper"
    shadowing_db: float | None = None
    shadowing_correlation: float = 0.9
    carrier_ghz: float = 3.5
    bs_height_m: float | None = None
    ue_height_m: float = 1.5
    speed_m_s: float = 0.0
    round_interval_s: float | None = None
    decorrelation_m: float | None = None

    antennas: int = 75
    precoder: str = "zf"
    bandwidth_hz: float = 20e6
    coherence_samples: int = 200
    noise_dbm: float = -92.0
    noise_density_dbm_hz: float | None = None
    noise_figure_db: float | None = None
    reference_power_dbm: float | None = None
    bs_power_w: float = 10.0
    ue_power_w: float = 0.2
    pilot_power_w: float = 0.2
    downlink_bits: float | None = None
    uplink_bits: float | None = None

    sinr_gap_db: float = 0.0
    max_bps_hz: float | None = None
    downlink_share: float = 1.0
    uplink_share: float = 1.0
    downlink_duty: float = 1.0
    uplink_duty: float = 1.0
    access_s: float = 0.0

    devices: str | Sequence[str] | None = None
    alpha: float | None = None
    cpu_static_w: float | None = _OfDevices(0)
    min_cpu_hz: float | None = _OfDevices(0)
    max_cpu_hz: float | None = None
    cpu_classes_hz: Sequence[float] = ()
    cycles_per_flop: float | None = _OfDevices(1 / FLOPS_PER_CYCLE)
    cycles_per_activation: float | None = _OfDevices(0)
    cycles_per_parameter_update: float | None = _OfDevices(0)
    cycles_per_sample: float | None = None
    samples: int | None = None
    local_epochs: float | None = None
    battery_j: float | None = None
    battery_voltage_v: float | None = None
    availability: float = 1.0
    dropout: float = 0.0

    bs_circuit_w: float = 0.0
    bs_preset: str | None = None
    bs_share: float = 1.0
    ue_circuit_w: float | None = _OfDevices(0)
    bs_efficiency: float = 1.0
    ue_efficiency: float | None = _OfDevices(1)
    charge_pilots: bool = False

    modem_listen_w: float = 0.0
    modem_listen_s: float = 0.0
    modem_tail_w: float = 0.0
    modem_tail_s: float = 0.0
    modem_wake_j: float = 0.0
    modem_tail_delay_s: float = 0.0
    modem_wake_delay_s: float = 0.0

    def __post_init__(self) -> None:
        values = vars(self)
        left = [key for key in Devices._field_defaults if not _is_given(values[key])]
        for field in fields(self):
            if field.name not in left and (
                values[field.name] is not None or field.default is not None
            ):
                usual = checks.not_negative if field.default == 0 else checks.positive
                check = _CHECKS.get(field.name, usual)
                try:
                    values[field.name] = check(field.name, values[field.name])
                except InputError as error:
                    raise keys.explained(error, field.name) from None
        for key in left:
            kinds = {getattr(DEVICES[name], key) for name in device_names(self)}
            values[key] = _OfDevices(*kinds) if len(kinds) == 1 else None
        scenario_checks.refuse_impossible(values)
        if self.min_distance_m >= self.side_m / 2:
            raise InputError(
                f"min_distance_m is {self.min_distance_m:g}, which leaves no room in a cell with "
                f"side_m {self.side_m:g}. Keep it below half the side."
            )
        for first, second in (("bs_preset", "bs_circuit_w"), ("cpu_classes_hz", "max_cpu_hz")):
            if values[first] and values[second]:
                raise InputError(f"{first} and {second} set the same thing. Give only one.")
        _check_devices(self)
        scenario_checks.note_odd(
            values, vars(Scenario), noise_follows=noise_follows_bandwidth(self)
        )
        if self.speed_m_s:
            # A channel holds while the user moves a quarter of a wavelength.
            coherence_s = LIGHT_M_S / (self.carrier_ghz * 1e9) / (4 * self.speed_m_s)
            if self.coherence_samples > coherence_s * COHERENCE_BANDWIDTH_HZ:
                warn(
                    f"At {self.speed_m_s:g} m/s and {self.carrier_ghz:g} GHz a channel lasts about "
                    f"{coherence_s * COHERENCE_BANDWIDTH_HZ:.0f} samples, not "
                    f"{self.coherence_samples}. Lower coherence_samples, or the rates are too high."
                )

    @classmethod
    def load(cls, source: str | PathLike[str], **changes: Any) -> "Scenario":
        """Read a scenario.

        Args:
            source: A TOML file, or "paper", "measured-phones", "5g-phones", "urban-macro" or
                "moving-micro".
            **changes: Keys that replace the file's.

        Returns:
            The scenario.

        Raises:
            InputError: If the file can't be read, or a key or a value is wrong.
        """
        values = scenario_file.read(source)
        try:
            return cls().replace(**{**values, **changes})
        except InputError as error:
            raise InputError(f"Scenario {source}: {error}") from None

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with other values.

        Args:
            **changes: The keys to change.
        """
        for key in changes:
            if key not in vars(self):
                error = unknown_name("scenario key", key, vars(self))
                raise InputError(f"{error} The command `fl-mmimo keys` explains them.")
        return replace(self, **changes)

    def __repr__(self) -> str:
        return (
            f"Scenario({', '.join(f'{key}={value!r}' for key, value in self._changed().items())})"
        )

    def _repr_html_(self) -> str:
        rows = [(key, repr(value), keys.MEANINGS[key]) for key, value in self._changed().items()]
        return html_table(
            "Scenario: the paper's cell" + ", except for" * bool(rows),
            ("Key", "Value", "Meaning"),
            rows,
        )

    def _changed(self) -> dict[str, Any]:
        given = {key: value for key, value in vars(self).items() if _is_given(value)}
        return {
            key: value
            for key, value in given.items()
            if value != (default := getattr(Scenario, key)) or type(default) is _OfDevices
        }

    def to_dict(self) -> dict[str, Any]:
        """Every key as plain JSON. A path-loss function of the user's appears by its name."""
        values = {**vars(self), "cpu_classes_hz": list(self.cpu_classes_hz)}
        values |= {key: float(each) for key, each in values.items() if type(each) is _OfDevices}
        if isinstance(self.devices, tuple):
            values["devices"] = list(self.devices)
        if callable(self.channel):
            values["channel"] = f"function {getattr(self.channel, '__qualname__', self.channel)}"
        return values

    def problem(self, gain_db: Sequence[float], **changes: Any) -> Problem:
        """One round in this cell, for `allocate`. Its payloads and work are the scenario's.

        Args:
            gain_db: Each client's large-scale gain in dB.
            **changes: Keys of `Problem` that replace the scenario's, such as `cycles`.

        Returns:
            The round.
        """
        devices, count = device_constants(self), len(gain_db) if checks.is_list(gain_db) else 0
        circuit_w = self.bs_circuit_w
        if self.bs_preset:
            fixed_w, per_antenna_w = BASE_STATIONS[self.bs_preset]
            circuit_w = fixed_w + per_antenna_w * changes.get("antennas", self.antennas)
        values = {
            **{key: getattr(self, key) for key in _RADIO},
            "deadline_s": changes["deadline_s"] if "deadline_s" in changes else deadline_of(self),
            "noise_dbm": noise_dbm(self, changes.get("bandwidth_hz", self.bandwidth_hz)),
            "gain_db": gain_db,
            "cycles": changes["cycles"] if "cycles" in changes else _usual_cycles(self, count),
            "downlink_bits": self.downlink_bits or PAPER_BITS,
            "uplink_bits": self.uplink_bits or self.downlink_bits or PAPER_BITS,
            **{key: getattr(devices, key) for key in HARDWARE},
            "bs_circuit_w": self.bs_share * circuit_w,
        }
        if len(kinds := device_kinds(self)) > 1:
            in_turn = [kinds[client % len(kinds)] for client in range(count)]
            values |= {key: [getattr(kind, key) for kind in in_turn] for key in HARDWARE}
        for key in changes.keys() - values:
            raise unknown_name("problem key", key, values)
        if "cycles" in changes and not checks.is_list(changes["cycles"]):
            changes["cycles"] = [changes["cycles"]] * count
        problem = Problem(**{**values, **changes})
        if "alpha" not in changes and has_paper_cpu(self):
            given_cycles = max(problem.cycles) if "cycles" in changes else 0
            if (
                given_cycles > scenario_checks.REAL_CYCLES_PER_ROUND
                or devices.cycles_per_sample > scenario_checks.REAL_CYCLES_PER_SAMPLE
            ):
                scenario_checks.note_paper_cpu()
        return problem


def _usual_cycles(scenario: Scenario, count: int) -> list[float]:
    """The cycles of so many clients, where no training run gives their work."""
    kinds, mix = device_kinds(scenario), work_mix.OF_THE_EXAMPLE
    if scenario.cycles_per_sample or scenario.devices in (None, "paper"):
        mix = work_mix.DENSE
        if any(map(work_mix.pays_beyond_flops, kinds)):
            work_mix.note_estimate()
    each = [
        kind.local_epochs * kind.samples * kind.cycles_per_sample * work_mix.slowdown(kind, mix)
        for kind in kinds
    ]
    return [each[client % len(kinds)] for client in range(count)]


def has_paper_cpu(scenario: Scenario) -> bool:
    """Whether computing is charged by the paper's constant, which suits only its own few cycles."""
    return scenario.devices in (None, "paper") and scenario.alpha is None


def noise_follows_bandwidth(scenario: Scenario) -> bool:
    """Whether the noise is given as a density."""
    return scenario.noise_density_dbm_hz is not None or scenario.noise_figure_db is not None


def noise_dbm(scenario: Scenario, bandwidth_hz: float) -> float:
    """The noise over this band."""
    if not noise_follows_bandwidth(scenario):
        return scenario.noise_dbm
    density_dbm_hz = scenario.noise_density_dbm_hz or THERMAL_NOISE_DBM_HZ
    band_db = 10 * math.log10(checks.positive("bandwidth_hz", bandwidth_hz))
    return density_dbm_hz + band_db + (scenario.noise_figure_db or 0)


def deadline_of(scenario: Scenario) -> float:
    """The scenario's deadline in seconds. Refuses "auto", which only a training run resolves."""
    if isinstance(scenario.deadline_s, str):
        raise InputError('deadline_s = "auto" takes a training run to pick it. Give seconds here.')
    return scenario.deadline_s


def device_names(scenario: Scenario) -> Sequence[str]:
    """The sets of constants that the clients have in turn; the paper's if it names none."""
    names = scenario.devices or "paper"
    return [names] if isinstance(names, str) else names


def device_kinds(scenario: Scenario) -> list[Devices]:
    """The constants of each kind of device in the scenario, with the keys that it overrides."""
    given = {key: value for key in Devices._fields if _is_given(value := getattr(scenario, key))}
    return [DEVICES[name]._replace(**given) for name in device_names(scenario)]


def device_constants(scenario: Scenario) -> Devices:
    """The constants of the scenario's first kind of device. Kinds that mix agree on the work."""
    return device_kinds(scenario)[0]


def _is_given(value: object) -> bool:
    return value is not None and type(value) is not _OfDevices


def _check_devices(scenario: Scenario) -> None:
    for name, kind in zip(device_names(scenario), device_kinds(scenario), strict=True):
        if kind.min_cpu_hz > (top_hz := min(scenario.cpu_classes_hz, default=kind.max_cpu_hz)):
            raise InputError(
                f"The devices {name} have a min_cpu_hz of {kind.min_cpu_hz:g}, above their top "
                f"frequency of {top_hz:g}. Lower the one, or raise the other."
            )
        if not any(getattr(kind, key) for key in WORK_COSTS):
            raise InputError(f"Computing would be free. Set one of {', '.join(WORK_COSTS)}.")
        for key, nothing in Devices._field_defaults.items():
            if getattr(kind, key) == nothing != getattr(DEVICES[name], key):
                warn(f"{key} is set to {nothing:g}, in the place of what was measured on {name}.")
