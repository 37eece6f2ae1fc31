"""Scenario values in the wrong unit, and settings that do nothing or not what they seem to."""

from collections.abc import Mapping
from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.path_loss import URBAN

Values = Mapping[str, Any]

# The paper counts 20 cycles a sample, and a million a round. Real training takes far more.
REAL_CYCLES_PER_SAMPLE, REAL_CYCLES_PER_ROUND = 1000, 5e6
PAPER_CPU = (
    "These cycle counts look like real training or coding, for which the paper's CPU constant "
    "gives absurd energies. Choose real devices: devices='phone', or --devices phone."
)
_LONGEST_S = {"access_s": 0.9, "modem_listen_s": 9, "modem_tail_s": 900}
_LONGEST_S |= {"modem_tail_delay_s": 9, "modem_wake_delay_s": 30}


def note_paper_cpu() -> None:
    """Tell the user that the paper's CPU is being charged for a real processor's work."""
    warn(PAPER_CPU)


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


def note_odd(values: Values, defaults: Values, *, noise_follows: bool) -> None:
    """Note keys that are odd or have no effect. `defaults` are those of an empty scenario."""

    def without_effect(keys: tuple[str, ...], why: str) -> None:
        if changed := [key for key in keys if values[key] != defaults[key]]:
            warn(f"No effect comes from {' or '.join(changed)}: {why}.")

    if callable(values["channel"]) or values["channel"] not in URBAN:
        keys = ("bs_height_m", "ue_height_m", *(() if values["speed_m_s"] else ("carrier_ghz",)))
        without_effect(keys, "only the channels uma and umi use the carrier and the heights")
        if values["speed_m_s"] and values["carrier_ghz"] != defaults["carrier_ghz"]:
            warn("carrier_ghz changes no path loss, except under the channels uma and umi.")
    if values["speed_m_s"]:
        without_effect(
            ("shadowing_correlation",), "moving users' shadowing follows decorrelation_m"
        )
    else:
        without_effect(("round_interval_s", "decorrelation_m"), "speed_m_s is 0")
    if not (values["bs_preset"] or values["bs_circuit_w"]):
        without_effect(("bs_share",), "there is neither a bs_preset nor a bs_circuit_w")
    if not values["modem_listen_s"]:
        without_effect(("modem_listen_w",), "modem_listen_s is 0")
    if values["modem_tail_s"] <= values["modem_listen_s"]:
        why = "modem_tail_s includes the listening, and isn't above modem_listen_s"
        without_effect(("modem_tail_w", "modem_tail_delay_s"), why)
    _on_noise(values, defaults, noise_follows)
    for key in ("ue_power_w", "pilot_power_w"):
        if values[key] > 5:
            warn(f"{key} is in watts, and far above a handset's. If it is in dBm: 23 dBm is 0.2 W.")
    for key, most_s in _LONGEST_S.items():
        if values[key] > most_s:
            warn(f"{key} is in seconds, and far above a cell's. If it is in ms, divide by 1,000.")
    duties = values["downlink_duty"], values["uplink_duty"]
    if 1 + 1e-9 < sum(duties) < 2:
        warn(
            f"downlink_duty and uplink_duty add up to {sum(duties):g}, but under TDD the links "
            "share the time. Set both, to at most 1 together."
        )
    for key in ("cpu_static_w", "modem_listen_w", "modem_tail_w"):
        if (values[key] or 0) > 20:
            warn(f"{key} is in watts, and far above a phone's. If it is in mW, divide by 1,000.")
    if values["min_distance_m"] < 1:
        warn("min_distance_m is in metres, and under one. If it is in km, multiply it by 1,000.")
    if (values["reference_power_dbm"] or 0) > 35:
        warn(
            "reference_power_dbm is as high as a base station's whole power. RSRP needs that of "
            "one resource element: the whole, less 10 log10 of the number of subcarriers."
        )


def _on_noise(values: Values, defaults: Values, follows: bool) -> None:
    if follows and values["noise_dbm"] != defaults["noise_dbm"]:
        raise InputError(
            "noise_dbm sets the same thing as noise_density_dbm_hz with noise_figure_db. Give "
            "only one of the two."
        )
    if values["noise_dbm"] <= -155:
        warn(
            "noise_dbm is the noise over the whole band, and this one looks like a figure per "
            "hertz, such as -174. The energy is then far too low. Set noise_density_dbm_hz and "
            "noise_figure_db in its place."
        )
    same_noise = not follows and values["noise_dbm"] == defaults["noise_dbm"]
    if same_noise and values["bandwidth_hz"] != defaults["bandwidth_hz"]:
        warn(
            "bandwidth_hz has changed, but the noise stays at -92 dBm, which is that of 20 MHz. "
            "Set noise_figure_db=9 to have it follow the bandwidth."
        )
