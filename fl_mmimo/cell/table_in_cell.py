"""The part of reading a client table that needs the scenario."""

from dataclasses import replace

import numpy as np

from fl_mmimo.cell.scenario import Scenario, noise_dbm
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs.client_table import ClientTable, gives_channels
from fl_mmimo.inputs.plausibility import ChannelValues
from fl_mmimo.physics.problem import count_of_access_points

_FOR_DISTANCES = ("channel", "shadowing_db", "shadowing_correlation", "carrier_ghz")
_FOR_PLACING = ("side_m", "min_distance_m", "speed_m_s")


def in_cell(table: ClientTable, scenario: Scenario) -> ClientTable:
    """The table with gains in the place of received powers, and joules in that of mAh."""
    channel, devices = table._channel, dict(table._devices)
    reference_dbm = scenario.reference_power_dbm
    if channel.kind == "rsrp_dbm":
        if reference_dbm is None:
            raise InputError(
                f"{channel.where} holds a received power such as RSRP, not a gain. Give the power "
                "at which it was sent: --set reference_power_dbm=18, or that key in the scenario. "
                "For RSRP it is the power of one resource element, often 12 to 21 dBm."
            )
        gain_db = channel.values - reference_dbm
        if np.nanmax(gain_db) >= 0:
            raise InputError(f"{channel.where} holds more than reference_power_dbm. Raise that.")
        warn(
            "converted",
            f"{channel.where}: gains are these received powers less {reference_dbm:g} dBm.",
        )
        channel = _as_gains(channel, -reference_dbm)
    elif channel.kind == "gain_over_noise_db":
        channel = _as_gains(channel, noise_dbm(scenario, scenario.bandwidth_hz))
    elif reference_dbm is not None:
        warn(
            "no-effect",
            f"reference_power_dbm has no effect: {channel.where} holds no received power.",
        )
    _check_access_points(channel, count_of_access_points(scenario))
    if (charge_mah := devices.pop("battery_mah", None)) is not None:
        own_v = devices.get("voltage_v", np.full(charge_mah.size, np.nan))
        voltage_v = np.where(np.isnan(own_v), scenario.battery_voltage_v or np.nan, own_v)
        if np.isnan(used_v := voltage_v[~np.isnan(charge_mah)]).any():
            raise InputError(
                "The client table gives batteries in mAh, which needs their voltage: --set "
                "battery_voltage_v=3.85, that key in the scenario, or a column voltage_v."
            )
        devices["battery_j"] = 3.6 * charge_mah * voltage_v
        volts = " to ".join(
            dict.fromkeys(f"{v:g}" for v in np.sort(used_v)[:: used_v.size - 1 or 1])
        )
        warn("converted", f"The client table's batteries are converted from mAh to J at {volts} V.")
    if "device" in devices and scenario.devices == "paper":
        raise InputError(
            "The client table names phones, which the paper's work doesn't fit. Leave out devices."
        )
    unused = _FOR_PLACING + (_FOR_DISTANCES if channel.kind == "gain_db" else ())
    changed = [key for key in unused if getattr(scenario, key) != getattr(Scenario, key)]
    if changed and gives_channels(table):
        warn(
            "no-effect",
            f"The client table gives the channels, so these have no effect: {', '.join(changed)}.",
        )
    return replace(table, _channel=channel, _devices=devices)


def _as_gains(channel: ChannelValues, shift_db: float) -> ChannelValues:
    by_point = channel.by_access_point
    by_point = None if by_point is None else np.maximum(by_point + shift_db, -250)
    return channel._replace(
        kind="gain_db", values=channel.values + shift_db, by_access_point=by_point
    )


def _check_access_points(channel: ChannelValues, wanted: int) -> None:
    given = 1 if channel.by_access_point is None else channel.by_access_point.shape[1]
    if given != wanted and channel.kind != "drawn" and channel.positions_m is None:
        raise InputError(
            f"{channel.where} gives the channels at {given} access points, and the scenario has "
            f"{wanted}. Set access_points={given}, or give a matrix or the clients' x_m and y_m."
        )
