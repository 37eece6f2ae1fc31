"""What each key of a scenario or a problem means. Help, errors and the manual all quote this."""

import inspect
import textwrap
from dataclasses import MISSING, fields
from typing import Any, TypeVar

from fl_mmimo.common.errors import InputError

Class = TypeVar("Class", bound=type)

GROUPS: dict[str, dict[str, str]] = {
    "The round": {
        "gain_db": "Each client's large-scale gain in dB, from -250 to below 0. With several "
        "access points, a row of those for each.",
        "cycles": "Each client's work in the round, in CPU cycles.",
        "deadline_s": 'The seconds that a round may take. "auto" states none: a training run then '
        "leaves nobody out, and a single round takes the paper's 1 s.",
        "overtime_price_w": "In a run without a stated deadline, the joules that are weighed "
        "against each second of a round after its first. They aren't charged.",
        "time_price_w": "Joules that newton weighs against each second of a round. They aren't "
        "charged. The heuristics ignore them.",
        "clients_per_round": "The cohort's size K in sweeps and in the examples.",
        "downlink_bits": "The bits that a client downloads. Unset, it is 8e6. A training run "
        "measures its model instead, unless this is 0, which leaves downloads out.",
        "uplink_bits": "The bits that a client uploads. Unset, it is as many as it downloads, or "
        "else 8e6. In a training run it is only the estimate until a client has replied.",
    },
    "The cell": {
        "side_m": "The side of the square cell, in metres. The base station is at its centre.",
        "min_distance_m": "The metres that every client keeps from the base station.",
        "channel": 'The path loss: "paper", or 3GPP\'s "uma" or "umi". In Python it may also be a '
        "function from metres to dB.",
        "shadowing_db": "The standard deviation of shadowing, in dB. Unset, it is the channel's.",
        "shadowing_correlation": "The correlation of shadowing between two rounds, for clients "
        "at rest. 0 draws it anew, and 1 freezes it.",
        "lowest_gain_db": "A floor on drawn gains, which keeps the pool within coverage. Unset, it "
        "is -128 in a run without a stated deadline, and otherwise there is none.",
        "carrier_ghz": "The carrier in GHz, for the 3GPP channels.",
        "bs_height_m": "The base station's height in metres. Unset, it is the 3GPP channel's.",
        "ue_height_m": "A client's height in metres, for the 3GPP channels.",
        "speed_m_s": "Every client's speed, in metres a second.",
        "round_interval_s": "The seconds that clients move between rounds. Unset, the deadline "
        "or 1 s.",
        "decorrelation_m": "The metres over which a moving client's shadowing changes. Unset, it "
        "is the channel's.",
    },
    "The radio": {
        "antennas": "The base station's antennas, M.",
        "precoder": '"zf" for zero-forcing, or "mr" for maximum ratio.',
        "bandwidth_hz": "The bandwidth in Hz.",
        "coherence_samples": "The samples over which a channel holds. K of them carry pilots.",
        "noise_dbm": "The noise over the whole band in dBm, whatever the band's width.",
        "noise_density_dbm_hz": "The noise density in dBm/Hz, in place of noise_dbm. If only "
        "noise_figure_db is given, it is -174.",
        "noise_figure_db": "The noise figure in dB, which adds to that density. At 20 MHz, 9 dB "
        "gives the default noise.",
        "reference_power_dbm": "For a client table of RSRP: the gain is the RSRP less this.",
        "bs_power_w": "The most watts that the base station radiates, to all clients together.",
        "ue_power_w": "The most watts that a client radiates. A table can give each its own.",
        "pilot_power_w": "The watts of a client's pilots.",
    },
    "The link": {
        "sinr_gap_db": "How many dB more SINR real codes need than Shannon's.",
        "max_bps_hz": "The highest rate before overheads, in bit/s/Hz. Unset, there is none.",
        "downlink_share": "The part of the downlink's rate that guard bands, control channels and "
        "coding leave.",
        "uplink_share": "The part of the uplink's rate that guard bands, control channels and "
        "coding leave.",
        "downlink_duty": "The downlink's part of a fixed TDD pattern.",
        "uplink_duty": "The uplink's part of a fixed TDD pattern.",
        "access_s": "The seconds before each transfer, for its grant. Modem, pilots and base "
        "station draw power as they do in a transfer.",
    },
    "The analog uplink": {
        "air_values": "The number of values that the design air sums.",
        "air_weight": "Each client's weight in the sum, times the RMS of its update.",
        "air_error": "The sum's mean squared error, over the sum of the squares of those.",
        "air_share": "The part of the band that carries analog values. Unset, it is uplink_share.",
    },
    "Cell-free arrays": {
        "access_points": "The number of access points, which share the antennas and bs_power_w "
        "evenly and stand on a grid; or, in a scenario, a list of their [x, y] in metres.",
        "ap_shadowing_correlation": "The correlation of a client's shadowing at two of them.",
        "fronthaul_w": "The watts of each access point's fronthaul, of which bs_share is charged.",
        "fronthaul_j_per_bit": "The joules that each one's fronthaul takes for a bit.",
    },
    "The devices": {
        "devices": 'A set of constants: "paper", "phone", "pixel-3", "pixel-6" or "meizu-16t", or '
        'a list of phones to mix. Unset, it is "phone" in training and "paper" elsewhere.',
        "alpha": "The CPU's effective capacitance: a cycle at f Hz costs alpha/2 · f² joules.",
        "cpu_static_w": "The watts that a CPU draws while it computes, at any frequency.",
        "min_cpu_hz": "The CPU's lowest frequency in Hz. A client that is done waits for free.",
        "max_cpu_hz": "The CPU's top frequency in Hz.",
        "cpu_classes_hz": "Top frequencies in Hz, of which each client draws one.",
        "cycles_per_flop": "The cycles that a device takes for one floating-point operation.",
        "cycles_per_activation": "The cycles that it takes for one output of a layer.",
        "cycles_per_parameter_update": "The cycles that it takes to update one parameter once.",
        "cycles_per_sample": "The work of training on a sample, as FLOPs over 4. In a run it "
        "wins over any count, and needs the samples and the local epochs.",
        "samples": "The samples that each client holds, where no run or table says.",
        "local_epochs": "The passes that a client makes over its samples in a turn.",
        "ue_circuit_w": "The watts that a client draws while it receives or sends.",
        "ue_efficiency": "The efficiency of a client's amplifier.",
        "battery_j": "The joules in each battery at the start. Unset, there are no batteries.",
        "battery_voltage_v": "For a client table of batteries in mAh: their volts.",
        "availability": "The chance that a client can be reached in a round.",
        "dropout": "The chance that an update is lost after its energy is spent: one for all, one "
        "for each client, or in Python a function of the turn's uplink SINR as a ratio.",
    },
    "The base station's circuits": {
        "bs_circuit_w": "The watts that the base station draws for as long as a round lasts.",
        "bs_preset": "In place of bs_circuit_w, a power that grows with the antennas: "
        '"bjornson-2015", "mmimo-book-1" or "mmimo-book-2".',
        "bs_share": "The part of those watts that is charged to training, beside other traffic.",
        "bs_efficiency": "The efficiency of the base station's amplifiers.",
        "charge_pilots": "Whether clients pay for their pilots.",
    },
    "The modem between transfers": {
        "modem_listen_w": "The watts that a modem draws while it listens after a transfer.",
        "modem_listen_s": "The seconds for which it listens.",
        "modem_tail_w": "The mean watts in its tail, in which it dozes but stays connected.",
        "modem_tail_s": "The seconds from the end of a transfer to the end of the tail.",
        "modem_wake_j": "The joules to connect again after the tail.",
        "modem_tail_delay_s": "The seconds that it takes to reach a client in its tail.",
        "modem_wake_delay_s": "The seconds that it takes to reach an idle client.",
    },
}
MEANINGS = {key: text for group in GROUPS.values() for key, text in group.items()}


def defaults_of(kind: Any) -> dict[str, str]:
    """Each key of a dataclass with its default, as a user would write it; "" if it is required."""

    def written(default: object) -> str:
        if default is MISSING or default is None or default == ():
            return "" if default is MISSING else "unset"
        if isinstance(default, bool | str):
            return str(default).lower() if isinstance(default, bool) else f'"{default}"'
        return f"{default:g}" if type(default) in (int, float) else "unset"

    return {field.name: written(field.default) for field in fields(kind)}


def with_its_keys(kind: Class) -> Class:
    """Put a dataclass's keys into its docstring, in the place of the line `<keys>`."""
    entries = (
        f"{key}: {MEANINGS[key]}" + ("" if given in ("", "unset") else f" The default is {given}.")
        for key, given in defaults_of(kind).items()
    )
    text = "\n".join(
        textwrap.fill(each, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for each in entries
    )
    kind.__doc__ = inspect.cleandoc(kind.__doc__ or "").replace("    <keys>", text)
    return kind


def explained(error: InputError, key: str) -> InputError:
    """An error about a key's value, with what that key means."""
    return InputError(f"{error} ({key}: {MEANINGS[key]})")
