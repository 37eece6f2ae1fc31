"""A column or a matrix of channel values, checked and put into one of three forms."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import plausibility
from fl_mmimo.inputs.table_numbers import Blame
from fl_mmimo.physics.problem import Floats


class ChannelValues(NamedTuple):
    """A table's gains or distances: one for each row, and NaN where there is no signal."""

    kind: str  # gain_db, distance_m or rsrp_dbm; or drawn, if they are left to the scenario
    values: Floats
    where: str  # the file and its column, for messages
    positions_m: Floats | None = None


def checked(name: str, values: Floats, where: str, blame: Blame) -> ChannelValues:
    """Check a column of gains, losses, RSRPs or distances, and mark the rows without a signal."""
    values = np.where(plausibility.no_signal(name, values), np.nan, values)
    plausibility.refuse_impossible(name, values, blame)
    if (silent := np.isnan(values)).all():
        raise blame(0, "no row has a signal. Choose another column")
    if silent.any():
        these = f"this and {more} more mark" if (more := silent.sum() - 1) else "this marks"
        warn(str(blame(int(silent.argmax()), f"{these} no signal, so the client is unavailable")))
    if name == "gain_linear":
        warn(f"{where}: read as linear gains of power, and converted to dB.")
        name, values = "gain_db", 10 * np.log10(values)
    elif name == "path_loss_db":
        name, values = "gain_db", -values
    plausibility.note_odd(name, values, blame)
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
    warn(f"{where}: distances are taken from a base station at 0, 0.")
    return found._replace(positions_m=positions_m)
