"""Check a scenario's values: their ranges, their units, and settings that would do nothing."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field
from functools import partial
from typing import Any

from fl_mmimo.cell.devices import DEVICES, WORK_COSTS, Devices
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import warn
from fl_mmimo.physics import keys
from fl_mmimo.physics.path_loss import LIGHT_M_S, URBAN
from fl_mmimo.physics.problem import CELL_CHECKS, CLIENT_CHECKS, check_spread

Values = Mapping[str, Any]

AUTO = "auto"  # stands for no stated deadline
# Circuit power in watts: the fixed part, each access point's oscillator, and each antenna's.
BASE_STATIONS = {
    "bjornson-2015": (18, 2, 1.0),
    "mmimo-book-1": (10, 0.2, 0.4),
    "mmimo-book-2": (5, 0.1, 0.2),
}
COHERENCE_BANDWIDTH_HZ = 200e3  # generous for an outdoor cell
# The paper counts 20 cycles a sample, and a million a round. Real training takes far more.
REAL_CYCLES_PER_SAMPLE, REAL_CYCLES_PER_ROUND = 1000, 5e6
PAPER_CPU = (
    "These cycle counts look like real training or coding, for which the paper's CPU constant "
    "gives absurd energies. Choose real devices: devices='phone', or --devices phone."
)
_LONGEST_S = {"access_s": 0.9, "modem_listen_s": 9, "modem_tail_s": 900}
_LONGEST_S |= {"modem_tail_delay_s": 9, "modem_wake_delay_s": 30}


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
MOST_ACCESS_POINTS = 1024


def _dropout(name: str, value: object) -> object:
    if callable(value):
        return value
    return checks.each(name, value, _share) if checks.is_list(value) else _share(name, value)


def _access_points(name: str, value: Any) -> object:
    count = checks.whole(name, len(value) if checks.is_list(value) else value)
    checks.within(name, count, 1, MOST_ACCESS_POINTS)
    if not checks.is_list(value):
        return count
    if count < 2 or not all(checks.is_list(each) and len(each) == 2 for each in value):
        raise InputError(f"{name} is a number, or a list of two or more [x, y] in metres.")
    return tuple(checks.each(name, each, checks.finite) for each in value)


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **CELL_CHECKS,
    **CLIENT_CHECKS,
    **dict.fromkeys(WORK_COSTS, checks.not_negative),
    "deadline_s": lambda name, value: value if str(value) == AUTO else checks.positive(name, value),
    "clients_per_round": checks.whole,
    "samples": checks.whole,
    "channel": lambda name, value: (
        value if callable(value) else checks.one_of(("paper", *URBAN), name, value)
    ),
    "shadowing_db": partial(checks.within, lowest=0, highest=30),
    "shadowing_correlation": _share,
    "lowest_gain_db": checks.gain,
    "speed_m_s": partial(checks.within, lowest=0, highest=150),
    "devices": _devices,
    "cpu_classes_hz": partial(checks.each, check=checks.positive),
    "availability": checks.efficiency,
    "dropout": _dropout,
    "access_points": _access_points,
    "ap_shadowing_correlation": _share,
    "bs_preset": partial(checks.one_of, BASE_STATIONS),
    "bs_share": _share,
    "noise_density_dbm_hz": partial(checks.within, lowest=-200, highest=-120),
    "noise_figure_db": partial(checks.within, lowest=0, highest=40),
    "reference_power_dbm": partial(checks.within, lowest=-60, highest=70),
    "battery_voltage_v": partial(checks.within, lowest=0.5, highest=60),
}


def checked(key: Field[Any], value: object) -> object:
    """One value of a scenario in its plain form. An error says what the key means."""
    usual = checks.not_negative if key.default == 0 else checks.positive
    try:
        return _CHECKS.get(key.name, usual)(key.name, value)
    except InputError as error:
        raise keys.explained(error, key.name) from None


def check_devices(values: Values, kinds: Iterable[tuple[str, Devices]]) -> None:
    """Check each named kind of device, with the scenario's keys in the place of its own."""
    for name, kind in kinds:
        if kind.min_cpu_hz > (top_hz := min(values["cpu_classes_hz"], default=kind.max_cpu_hz)):
            raise InputError(
                f"The devices {name} have a min_cpu_hz of {kind.min_cpu_hz:g}, above their top "
                f"frequency of {top_hz:g}. Lower the one, or raise the other."
            )
        if not any(getattr(kind, key) for key in WORK_COSTS):
            raise InputError(f"Computing would be free. Set one of {', '.join(WORK_COSTS)}.")
        for key, nothing in Devices._field_defaults.items():
            if getattr(kind, key) == nothing != getattr(DEVICES[name], key):
                warn(
                    "odd-value",
                    f"{key} is set to {nothing:g}, in the place of what was measured on {name}.",
                )


def note_paper_cpu() -> None:
    """Tell the user that the paper's CPU is being charged for a real processor's work."""
    warn("paper-cpu", PAPER_CPU)


def refuse_impossible(values: Values) -> None:
    """Refuse a scenario's values that no cell has, and name the unit that was probably meant."""
    frequencies = {
        "bandwidth_hz": (values["bandwidth_hz"], 1e3),
        "max_cpu_hz": (values["max_cpu_hz"], 1e5),
        "min_cpu_hz": (values["min_cpu_hz"] or None, 1e4),
    }
    frequencies["cpu_classes_hz"] = (min(values["cpu_classes_hz"], default=None), 1e5)
    for key, (hertz, least_hz) in frequencies.items():
        if hertz is not None and hertz < least_hz:
            unit, power = ("GHz", 9) if hertz < 20 and "cpu" in key else ("MHz", 6)
            raise InputError(
                f"{key} is in Hz, and {hertz:g} looks like {unit}. Write {hertz:g}e{power}."
            )
    if (carrier := values["carrier_ghz"]) > 350:
        unit, per_ghz = ("Hz", 1e9) if carrier > 1e6 else ("MHz", 1e3)
        raise InputError(
            f"carrier_ghz is in GHz, and {carrier:g} looks like {unit}. "
            f"Write {carrier / per_ghz:g}."
        )
    if (side := values["side_m"]) < 5:
        raise InputError(f"side_m is in metres, and {side:g} looks like km. Write {1e3 * side:g}.")
    if values["min_distance_m"] >= side / 2:
        raise InputError(
            f"min_distance_m is {values['min_distance_m']:g}, which leaves no room in a cell with "
            f"side_m {side:g}. Keep it below half the side."
        )
    points = values["access_points"]
    check_spread(values["antennas"], points if isinstance(points, int) else len(points))
    for first, second in (("bs_preset", "bs_circuit_w"), ("cpu_classes_hz", "max_cpu_hz")):
        if values[first] and values[second]:
            raise InputError(f"{first} and {second} set the same thing. Give only one.")


def note_odd(values: Values, defaults: Values, *, noise_follows: bool) -> None:
    """Note keys that are odd or have no effect. `defaults` are those of an empty scenario."""

    def without_effect(names: tuple[str, ...], why: str) -> None:
        if changed := [key for key in names if values[key] != defaults[key]]:
            warn("no-effect", f"No effect comes from {' or '.join(changed)}: {why}.")

    if callable(values["channel"]) or values["channel"] not in URBAN:
        names = ("bs_height_m", "ue_height_m", *(() if values["speed_m_s"] else ("carrier_ghz",)))
        without_effect(names, "only the channels uma and umi use the carrier and the heights")
        if values["speed_m_s"] and values["carrier_ghz"] != defaults["carrier_ghz"]:
            warn(
                "no-effect",
                "carrier_ghz changes no path loss, except under the channels uma and umi.",
            )
    if values["speed_m_s"]:
        without_effect(
            ("shadowing_correlation",), "moving users' shadowing follows decorrelation_m"
        )
        _on_coherence(values)
    else:
        without_effect(("round_interval_s", "decorrelation_m"), "speed_m_s is 0")
    if values["deadline_s"] != AUTO:
        without_effect(("overtime_price_w",), "a deadline is stated")
    if not (values["bs_preset"] or values["bs_circuit_w"] or values["fronthaul_w"]):
        without_effect(("bs_share",), "there is neither a bs_preset nor a bs_circuit_w")
    if not values["modem_listen_s"]:
        without_effect(("modem_listen_w",), "modem_listen_s is 0")
    if values["modem_tail_s"] <= values["modem_listen_s"]:
        why = "modem_tail_s includes the listening, and isn't above modem_listen_s"
        without_effect(("modem_tail_w", "modem_tail_delay_s"), why)
    _on_noise(values, defaults, noise_follows)
    for key in ("ue_power_w", "pilot_power_w"):
        if values[key] > 5:
            warn(
                "odd-value",
                f"{key} is in watts, and far above a handset's. If it is in dBm: 23 dBm is 0.2 W.",
            )
    for key, most_s in _LONGEST_S.items():
        if values[key] > most_s:
            warn(
                "odd-value",
                f"{key} is in seconds, and far above a cell's. If it is in ms, divide by 1,000.",
            )
    duties = values["downlink_duty"], values["uplink_duty"]
    if 1 + 1e-9 < sum(duties) < 2:
        warn(
            "odd-value",
            f"downlink_duty and uplink_duty add up to {sum(duties):g}, but under TDD the links "
            "share the time. Set both, to at most 1 together.",
        )
    for key in ("cpu_static_w", "modem_listen_w", "modem_tail_w"):
        if (values[key] or 0) > 20:
            warn(
                "odd-value",
                f"{key} is in watts, and far above a phone's. If it is in mW, divide by 1,000.",
            )
    if values["min_distance_m"] < 1:
        warn(
            "odd-value",
            "min_distance_m is in metres, and under one. If it is in km, multiply it by 1,000.",
        )
    if (values["reference_power_dbm"] or 0) > 35:
        warn(
            "odd-value",
            "reference_power_dbm is as high as a base station's whole power. RSRP needs that of "
            "one resource element: the whole, less 10 log10 of the number of subcarriers.",
        )


def _on_coherence(values: Values) -> None:
    speed_m_s, carrier_ghz = values["speed_m_s"], values["carrier_ghz"]
    # A channel holds while the user moves a quarter of a wavelength.
    samples = LIGHT_M_S / (carrier_ghz * 1e9) / (4 * speed_m_s) * COHERENCE_BANDWIDTH_HZ
    if values["coherence_samples"] > samples:
        warn(
            "odd-value",
            f"At {speed_m_s:g} m/s and {carrier_ghz:g} GHz a channel lasts about {samples:.0f} "
            f"samples, not {values['coherence_samples']}. Lower coherence_samples, or the rates "
            "are too high.",
        )


def _on_noise(values: Values, defaults: Values, follows: bool) -> None:
    if follows and values["noise_dbm"] != defaults["noise_dbm"]:
        raise InputError(
            "noise_dbm sets the same thing as noise_density_dbm_hz with noise_figure_db. Give "
            "only one of the two."
        )
    if values["noise_dbm"] <= -155:
        warn(
            "odd-value",
            "noise_dbm is the noise over the whole band, and this one looks like a figure per "
            "hertz, such as -174. The energy is then far too low. Set noise_density_dbm_hz and "
            "noise_figure_db in its place.",
        )
    same_noise = not follows and values["noise_dbm"] == defaults["noise_dbm"]
    if same_noise and values["bandwidth_hz"] != defaults["bandwidth_hz"]:
        warn(
            "fixed-noise",
            "bandwidth_hz has changed, but the noise stays at -92 dBm, which is that of 20 MHz. "
            "Set noise_figure_db=9 to have it follow the bandwidth.",
        )
