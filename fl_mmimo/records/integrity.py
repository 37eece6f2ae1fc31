"""Check a run folder's contents, which a spreadsheet may have sorted or an editor cut."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.records.rows import COUNTS, OF_THE_SUM, Row
from fl_mmimo.rounds.turns import Phase

Schemes = Sequence[tuple[str, str]]

# What every format has.
_SETTINGS = (
    "status",
    "schemes",
    "seed",
    "selection",
    "client_table",
    "data",
    "scenario",
    "versions",
)
_SCENARIO = (
    "deadline_s clients_per_round side_m min_distance_m channel shadowing_db "
    "shadowing_correlation carrier_ghz bs_height_m ue_height_m speed_m_s round_interval_s "
    "decorrelation_m antennas bandwidth_hz coherence_samples noise_dbm bs_power_w ue_power_w "
    "pilot_power_w downlink_bits uplink_bits devices alpha max_cpu_hz cpu_classes_hz "
    "cycles_per_sample samples local_epochs battery_j availability dropout bs_circuit_w "
    "bs_preset bs_share ue_circuit_w bs_efficiency ue_efficiency charge_pilots "
)
_MAY_BE_EMPTY = (
    *("accuracy", "federated_accuracy", "deadline_s", *OF_THE_SUM),
    *("name", "gain_db", "x_m", "y_m", "samples", "battery_j", *COUNTS),
)
_PHASES = (Phase.PROBE, Phase.TRAIN, Phase.EVALUATE)


def check_settings(path: Path, settings: Mapping[str, Any]) -> None:
    """Refuse a run.json that lacks a key."""
    absent = [key for key in _SETTINGS if key not in settings]
    if absent := absent or [key for key in _SCENARIO.split() if key not in settings["scenario"]]:
        raise _damaged(path, f"lacks the key {absent[0]!r}")


def finished_rounds(path: Path, rows: list[Row], schemes: Schemes) -> list[Row]:
    """The rows of rounds.csv in their own order, less a last round that a crash has torn."""
    _check_cells(path, rows, schemes)
    rows = sorted(rows, key=lambda row: _place(row, schemes))
    rows = rows[: len(rows) - len(rows) % len(schemes)]
    before = {"round": 0, "cumulative_energy_j": 0.0}
    for at in range(0, len(rows), len(schemes)):
        lead, own = rows[at], [_place(row, schemes) for row in rows[at : at + len(schemes)]]
        added_j = lead["cumulative_energy_j"] - before["cumulative_energy_j"]
        # A replayed log may skip rounds, but no joules.
        goes_on = lead["round"] == before["round"] + 1 or (
            lead["round"] > before["round"]
            and math.isclose(added_j, lead["energy_j"], rel_tol=1e-3)
        )
        if not goes_on or own != [(lead["round"], k) for k in range(len(schemes))]:
            raise _damaged(path, f"lacks rows, or repeats them, near round {lead['round']}")
        before = lead
    return rows


def their_clients(path: Path, rows: list[Row], rounds: list[Row], schemes: Schemes) -> list[Row]:
    """The rows of clients.csv that belong to these rounds, in their own order."""
    _check_cells(path, rows, schemes)
    rows = [row for row in rows if rounds and row["round"] <= rounds[-1]["round"]]
    places = [_place(row, schemes) for row in rows]
    if places != sorted(places):
        rows.sort(
            key=lambda row: (_place(row, schemes), _PHASES.index(row["phase"]), row["client"])
        )
    asked = Counter(_place(row, schemes) for row in rows if row["phase"] == Phase.TRAIN)
    for total in rounds:
        if asked[_place(total, schemes)] != total["trained"] + total["dropped"] + total["failed"]:
            raise _damaged(path, f"lacks rows, or repeats them, in round {total['round']}")
    return rows


def _place(row: Row, schemes: Schemes) -> tuple[int, int]:
    return row["round"], schemes.index((row["design"], row["method"]))


def _check_cells(path: Path, rows: Sequence[Row], schemes: Schemes) -> None:
    for number, row in enumerate(rows, start=2):
        for key, cell in row.items():
            if (cell is None or cell == "") and key not in _MAY_BE_EMPTY:
                raise _damaged(path, f"has an empty {key} in row {number}")
        phase = row.get("phase", Phase.TRAIN)
        if (row["design"], row["method"]) not in schemes or phase not in _PHASES:
            raise _damaged(path, f"has an unknown design, method or phase in row {number}")


def _damaged(path: Path, how: str) -> InputError:
    return InputError(f"{path} {how}. Restore it from a copy.")
