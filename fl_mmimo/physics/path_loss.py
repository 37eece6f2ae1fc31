"""Path-loss models. Distances are along the ground, in metres, and results are in dB."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.problem import Floats

LIGHT_M_S = 299_792_458.0


class Urban(NamedTuple):
    """The constants of one scenario of 3GPP TR 38.901. Pairs are without, then with, sight."""

    name: str
    bs_height_m: float
    highest_ue_m: float
    sight_range_m: float
    shadowing_db: tuple[float, float]
    decorrelation_m: tuple[float, float]


# Above 13 m, UMa's breakpoint becomes random and its chance of sight gains a term. We omit both.
URBAN = {
    "uma": Urban("UMa", 25.0, 13.0, 63.0, (6.0, 4.0), (50.0, 37.0)),
    "umi": Urban("UMi", 10.0, 22.5, 36.0, (7.82, 4.0), (13.0, 10.0)),
}


def paper_path_loss_db(distance_m: ArrayLike) -> Floats:
    """The path loss of Vu et al., 148.1 + 37.6 log10(distance / 1 km), without shadowing.

    Example:
        >>> round(float(paper_path_loss_db(100)), 1)
        110.5

    Args:
        distance_m: The metres from the base station; one number or an array.

    Returns:
        The loss in dB.

    Raises:
        InputError: If a distance isn't above zero.
    """
    return 148.1 + 37.6 * np.log10(_distances(distance_m) / 1000)


def uma_path_loss_db(
    distance_m: ArrayLike,
    carrier_ghz: float,
    line_of_sight: ArrayLike,
    bs_height_m: float = 25.0,
    ue_height_m: float = 1.5,
) -> Floats:
    """The path loss of an urban macro cell in 3GPP TR 38.901, without shadowing.

    Example:
        >>> round(float(uma_path_loss_db(100, carrier_ghz=5, line_of_sight=False)), 1)
        106.1

    Args:
        distance_m: The metres from the base station along the ground; one number or an array.
        carrier_ghz: The carrier in GHz.
        line_of_sight: Whether the client sees the base station; one flag or an array.
        bs_height_m: The base station's height in metres.
        ue_height_m: The client's height in metres.

    Returns:
        The loss in dB. Outside the model's range it is extrapolated, with a note.

    Raises:
        InputError: If a distance or the carrier isn't above zero, or a height above 1 m.
    """
    log_d, log_f, log_break, near = _geometry(
        "uma", distance_m, carrier_ghz, bs_height_m, ue_height_m
    )
    in_sight = 28 + 20 * log_f + np.where(near, 22 * log_d, 40 * log_d - 9 * log_break)
    hidden = 13.54 + 39.08 * log_d + 20 * log_f - 0.6 * (ue_height_m - 1.5)
    return np.where(line_of_sight, in_sight, np.maximum(in_sight, hidden))[()]


def umi_path_loss_db(
    distance_m: ArrayLike,
    carrier_ghz: float,
    line_of_sight: ArrayLike,
    bs_height_m: float = 10.0,
    ue_height_m: float = 1.5,
) -> Floats:
    """The path loss of an urban street canyon in 3GPP TR 38.901, without shadowing.

    Example:
        >>> round(float(umi_path_loss_db(100, carrier_ghz=5, line_of_sight=False)), 1)
        107.9

    Args:
        distance_m: The metres from the base station along the ground; one number or an array.
        carrier_ghz: The carrier in GHz.
        line_of_sight: Whether the client sees the base station; one flag or an array.
        bs_height_m: The base station's height in metres.
        ue_height_m: The client's height in metres.

    Returns:
        The loss in dB. Outside the model's range it is extrapolated, with a note.

    Raises:
        InputError: If a distance or the carrier isn't above zero, or a height above 1 m.
    """
    log_d, log_f, log_break, near = _geometry(
        "umi", distance_m, carrier_ghz, bs_height_m, ue_height_m
    )
    in_sight = 32.4 + 20 * log_f + np.where(near, 21 * log_d, 40 * log_d - 9.5 * log_break)
    hidden = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (ue_height_m - 1.5)
    return np.where(line_of_sight, in_sight, np.maximum(in_sight, hidden))[()]


def line_of_sight_probability(distance_m: ArrayLike, model: str) -> Floats:
    """The chance that an outdoor client sees the base station, by 3GPP TR 38.901.

    Example:
        >>> round(float(line_of_sight_probability(100, "uma")), 2)
        0.35

    Args:
        distance_m: The metres from the base station along the ground; one number or an array.
        model: "uma" for an urban macro cell, or "umi" for a street canyon.

    Returns:
        The probability, for each distance.

    Raises:
        InputError: If the model is unknown, or a distance isn't above zero.
    """
    if model not in URBAN:
        raise unknown_name("model", model, URBAN)
    ground_m = _distances(distance_m)
    close = np.minimum(18 / ground_m, 1)
    chance: Floats = close + np.exp(-ground_m / URBAN[model].sight_range_m) * (1 - close)
    return chance


def _distances(distance_m: ArrayLike) -> Floats:
    values = np.asarray(distance_m, dtype=float)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("distance_m must be finite and above zero.")
    return values


def _geometry(
    model: str, distance_m: ArrayLike, carrier_ghz: float, bs_height_m: float, ue_height_m: float
) -> tuple[Floats, float, float, ArrayLike]:
    """Logarithms of the direct distance, the carrier and the breakpoint term; and who is near."""
    urban, ground_m = URBAN[model], _distances(distance_m)
    checks.positive("carrier_ghz", carrier_ghz)
    if not min(bs_height_m, ue_height_m) > 1:
        raise InputError("bs_height_m and ue_height_m must be above the surroundings' 1 m.")
    for valid, limit in (
        (((ground_m >= 10 - 1e-9) & (ground_m <= 5000)).all(), "distances of 10 m to 5 km"),
        (0.5 <= carrier_ghz <= 100, "carriers of 0.5 to 100 GHz"),
        (1.5 <= ue_height_m <= urban.highest_ue_m, f"users 1.5 to {urban.highest_ue_m:g} m high"),
        (bs_height_m == urban.bs_height_m, f"a base station {urban.bs_height_m:g} m high"),
    ):
        if not valid:
            warn(
                "extrapolated",
                f"{urban.name} holds for {limit}. Outside that range its path loss is "
                "extrapolated.",
            )
    rise_m = bs_height_m - ue_height_m
    break_m = 4 * (bs_height_m - 1) * (ue_height_m - 1) * carrier_ghz * 1e9 / LIGHT_M_S
    log_break = np.log10(break_m**2 + rise_m**2)
    return (
        np.log10(np.hypot(ground_m, rise_m)),
        np.log10(carrier_ghz),
        log_break,
        ground_m <= break_m,
    )
