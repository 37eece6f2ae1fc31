"""The cell, the radio, the devices and the deadline."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import numpy as np

from fl_mmimo.cell import scenario_checks
from fl_mmimo.cell.devices import (
    DENSE_MIX,
    DEVICES,
    EXAMPLE_MIX,
    FLOPS_PER_CYCLE,
    HARDWARE,
    Devices,
    Hardware,
    note_estimated_counts,
)
from fl_mmimo.cell.scenario_checks import AUTO, BASE_STATIONS
from fl_mmimo.common import checks
from fl_mmimo.common.display import html_table
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.streams import Lots
from fl_mmimo.inputs import scenario_file
from fl_mmimo.inputs.client_table import ClientTable, device_column, has_column
from fl_mmimo.physics import keys
from fl_mmimo.physics.problem import CELL_CHECKS, Floats, Problem, count_of_access_points

FREE_S = 1.0  # of a round without a stated deadline. It is the paper's deadline too.
COVERAGE_DB = -128.0  # below this gain, one client's slow link can cost more than all others
PAPER_BITS = 8e6
THERMAL_NOISE_DBM_HZ = -174.0
# The keys that a problem takes over as they are.
_RADIO = tuple(key for key in CELL_CHECKS if key != "bs_circuit_w")
_PROBLEM_KEYS = tuple(field.name for field in fields(Problem))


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

    deadline_s: float | str = AUTO
    overtime_price_w: float = 0.5
    time_price_w: float = 0.0
    clients_per_round: int = 10

    side_m: float = 250.0
    min_distance_m: float = 35.0
    channel: str | Callable[[float], float] = "paper"
    shadowing_db: float | None = None
    shadowing_correlation: float = 0.9
    lowest_gain_db: float | None = None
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

    air_error: float = 0.1
    air_share: float | None = None

    access_points: int | Sequence[Sequence[float]] = 1
    ap_shadowing_correlation: float = 0.5
    fronthaul_w: float = 0.0
    fronthaul_j_per_bit: float = 0.0

    devices: str | Sequence[str] | None = None
    alpha: float | None = None
    cpu_static_w: float | None = None
    min_cpu_hz: float | None = None
    max_cpu_hz: float | None = None
    cpu_classes_hz: Sequence[float] = ()
    cycles_per_flop: float | None = None
    cycles_per_activation: float | None = None
    cycles_per_parameter_update: float | None = None
    cycles_per_sample: float | None = None
    samples: int | None = None
    local_epochs: float | None = None
    battery_j: float | None = None
    battery_voltage_v: float | None = None
    availability: float = 1.0
    dropout: float | Sequence[float] | Callable[[float], float] = 0.0

    bs_circuit_w: float = 0.0
    bs_preset: str | None = None
    bs_share: float = 1.0
    ue_circuit_w: float | None = None
    bs_efficiency: float = 1.0
    ue_efficiency: float | None = None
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
        for field in fields(self):
            if values[field.name] is not None or field.default is not None:
                values[field.name] = scenario_checks.checked(field, values[field.name])
        unset = [key for key in Devices._field_defaults if values[key] is None]
        for key in unset:
            kinds = {getattr(DEVICES[name], key) for name in device_names(self)}
            values[key] = kinds.pop() if len(kinds) == 1 else None
        values["_from_devices"] = tuple(unset)
        scenario_checks.refuse_impossible(values)
        scenario_checks.check_devices(
            values, zip(device_names(self), device_kinds(self), strict=True)
        )
        scenario_checks.note_odd(
            values, vars(Scenario), noise_follows=noise_follows_bandwidth(self)
        )

    @classmethod
    def load(cls, source: str | PathLike[str], **changes: Any) -> "Scenario":
        """Read a scenario.

        Args:
            source: A TOML file, or "paper", "measured-phones", "5g-phones", "cell-free",
                "urban-macro" or "moving-micro".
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
        """A copy with other values. Constants that came from `devices` follow a change of those.

        Args:
            **changes: The keys to change.
        """
        given = _given(self)
        for key in changes:
            if key not in given:
                error = unknown_name("scenario key", key, given)
                raise InputError(f"{error} The command `fl-mmimo keys` explains them.")
        return Scenario(**given | changes)

    def __repr__(self) -> str:
        return (
            f"Scenario({', '.join(f'{key}={value!r}' for key, value in self._changed().items())})"
        )

    def _repr_html_(self) -> str:
        rows = [(key, repr(value), keys.MEANINGS[key]) for key, value in self._changed().items()]
        title = "Scenario: the paper's cell, except for" if rows else "Scenario: the paper's cell"
        return html_table(title, ("Key", "Value", "Meaning"), rows)

    def _changed(self) -> dict[str, Any]:
        return {key: each for key, each in _given(self).items() if each != getattr(Scenario, key)}

    def to_dict(self) -> dict[str, Any]:
        """Every key as plain JSON. A function of the user's appears by its name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for key, value in values.items():
            if isinstance(value, tuple):
                values[key] = np.array(value).tolist()
            elif callable(value):
                values[key] = f"function {getattr(value, '__qualname__', value)}"
        return values

    def problem(self, gain_db: Sequence[Any], *, seed: int = 0, **changes: Any) -> Problem:
        """One round in this cell, for `allocate`. Its payloads and work are the scenario's.

        Without a stated deadline, it has the paper's 1 s.

        Args:
            gain_db: Each client's large-scale gain in dB; with several access points, a row
                of those for each.
            seed: Draws each client's top frequency, if the scenario has `cpu_classes_hz`.
            **changes: Keys of `Problem` that replace the scenario's, such as `cycles`.

        Returns:
            The round.
        """
        if unknown := changes.keys() - _PROBLEM_KEYS:
            raise unknown_name("problem key", min(unknown), _PROBLEM_KEYS)
        is_matrix = checks.is_list(gain_db) and any(map(checks.is_list, gain_db))
        count = len(gain_db[0] if is_matrix else gain_db) if checks.is_list(gain_db) else 0
        points = len(gain_db) if is_matrix else count_of_access_points(self)
        circuit_w = self.bs_circuit_w + points * self.fronthaul_w
        if self.bs_preset:
            fixed_w, per_point_w, per_antenna_w = BASE_STATIONS[self.bs_preset]
            antennas = changes.get("antennas", self.antennas)
            circuit_w += fixed_w + points * per_point_w + per_antenna_w * antennas
        downlink_bits = changes.get("downlink_bits", usual_download_bits(self))
        values: dict[str, Any] = {key: getattr(self, key) for key in _RADIO}
        values |= {
            "gain_db": gain_db,
            "deadline_s": deadline_of(self),
            "noise_dbm": noise_dbm(self, changes.get("bandwidth_hz", self.bandwidth_hz)),
            "downlink_bits": downlink_bits,
            "uplink_bits": self.uplink_bits or usual_upload_bits(downlink_bits),
            "access_points": count_of_access_points(self),
            "bs_circuit_w": self.bs_share * circuit_w,
        }
        if not changes.keys() >= {"cycles", *HARDWARE}:
            hardware = hardware_of(self, Lots(checks.whole("seed", seed, lowest=0)), count)
            values |= hardware.problem_keys()
            values["cycles"] = None if "cycles" in changes else usual_cycles(self, hardware)
        values |= ({"uplink_bits": 0} if changes.get("air_values") else {}) | changes
        if not checks.is_list(values["cycles"]):
            values["cycles"] = [values["cycles"]] * count
        problem = Problem(**values)
        given_cycles = max(problem.cycles) if "cycles" in changes else 0
        is_real_work = given_cycles > scenario_checks.REAL_CYCLES_PER_ROUND
        is_real_work |= (self.cycles_per_sample or 0) > scenario_checks.REAL_CYCLES_PER_SAMPLE
        if is_real_work and has_paper_cpu(self) and "alpha" not in changes:
            scenario_checks.note_paper_cpu()
        return problem


def hardware_of(
    scenario: Scenario, lots: Lots, count: int, table: ClientTable | None = None
) -> Hardware:
    """The devices of a pool of so many clients."""
    return Hardware.of(device_kinds(scenario), scenario.cpu_classes_hz, lots, count, table)


def usual_cycles(
    scenario: Scenario, hardware: Hardware, table: ClientTable | None = None
) -> Floats:
    """Each client's cycles in a single round, where no training run gives its work."""
    usual, each, mix = device_constants(scenario), np.ones(hardware.alpha.size), EXAMPLE_MIX
    in_table = table is not None and has_column(table, "cycles_per_sample")
    if in_table or scenario.cycles_per_sample or scenario.devices in (None, "paper"):
        mix = DENSE_MIX
        if hardware.pays_beyond_flops:
            note_estimated_counts()
    flops = FLOPS_PER_CYCLE * device_column(
        table, "cycles_per_sample", each * usual.cycles_per_sample
    )
    flops *= usual.local_epochs * device_column(table, "samples", each * usual.samples)
    return hardware.cycles(flops, flops * mix.activations, flops * mix.parameter_updates)


def usual_download_bits(scenario: Scenario) -> float:
    """A client's download in a single round."""
    return PAPER_BITS if scenario.downlink_bits is None else scenario.downlink_bits


def usual_upload_bits(downlink_bits: Any) -> Any:
    """The uploads of a single round that states none: as large as a download, if there is one."""
    if checks.is_list(downlink_bits):
        return [usual_upload_bits(each) for each in downlink_bits]
    return downlink_bits or PAPER_BITS


def charges_downloads(scenario: Scenario) -> bool:
    """Whether a training run pays for sending the model."""
    return scenario.downlink_bits != 0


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


def states_deadline(scenario: Scenario) -> bool:
    """Whether the user has set a deadline. If not, a run drops nobody, and time has a price."""
    return scenario.deadline_s != AUTO


def deadline_of(scenario: Scenario) -> float:
    """The stated deadline in seconds, or else the time that a round has for free."""
    return FREE_S if isinstance(scenario.deadline_s, str) else scenario.deadline_s


def gain_floor_db(scenario: Scenario) -> float | None:
    """The floor on the gains that a training run draws, if it has one."""
    if scenario.lowest_gain_db is None and not states_deadline(scenario):
        return COVERAGE_DB
    return scenario.lowest_gain_db


def device_names(scenario: Scenario) -> Sequence[str]:
    """The sets of constants that the clients have in turn; the paper's if it names none."""
    names = scenario.devices or "paper"
    return [names] if isinstance(names, str) else names


def device_kinds(scenario: Scenario) -> list[Devices]:
    """The constants of each kind of device in the scenario, with the keys that it overrides."""
    values = _given(scenario)
    given = {key: values[key] for key in Devices._fields if values[key] is not None}
    return [DEVICES[name]._replace(**given) for name in device_names(scenario)]


def device_constants(scenario: Scenario) -> Devices:
    """The constants of the scenario's first kind of device. Kinds that mix agree on the work."""
    return device_kinds(scenario)[0]


def _given(scenario: Scenario) -> dict[str, Any]:
    """The scenario's keys as they were given, with None for the constants left to its devices."""
    values = dict(vars(scenario))
    unset = values.pop("_from_devices")
    return values | dict.fromkeys(unset)
