"""The ledger's rows for one round, from its exchanges."""

import math
from collections.abc import Sequence
from typing import Any

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.physics.energy import DEVICE_PARTS, ENERGY_PARTS
from fl_mmimo.rounds.situation import Situation
from fl_mmimo.rounds.turns import IN_VAIN, LEFT_OUT, USED, Charge, Exchange, Phase

Row = dict[str, Any]

COUNTS = ("flops", "activations", "parameter_updates")
ROUND_COLUMNS = (
    *("round", "design", "method", "energy_j", "cumulative_energy_j", "latency_s"),
    *("cumulative_time_s", "accuracy", *ENERGY_PARTS, "device_j", "base_station_j", "extra_j"),
    *("deadline_s", "trained", "dropped", "failed", "alive", "late_s", "federated_accuracy"),
    *("wait_s", *COSTS),
)
CLIENT_COLUMNS = (
    *("round", "design", "method", "phase", "client", "name", "outcome", "gain_db", "x_m", "y_m"),
    *("samples", "cycles", "downlink_bits", "uplink_bits", *Charge._fields, "battery_j"),
    *("samples_source", "cycles_source", "coding_cycles", *COSTS, *COUNTS, "counts_source"),
)
PARTS = (*ENERGY_PARTS, *COSTS)  # the columns that add up to energy_j
PARTS_OF_DEVICES = (*DEVICE_PARTS, *COSTS)
# The columns that older formats lack, and what their rows hold in them.
ADDED_COLUMNS = {
    # In format 2. No round of format 1 ran late.
    "late_s": 0.0,
    "federated_accuracy": None,
    "samples_source": "unrecorded",
    "cycles_source": "unrecorded",
    "coding_cycles": 0.0,
    # In format 3.
    "wait_s": 0.0,
    **dict.fromkeys(COSTS, 0.0),
    **dict.fromkeys(COUNTS),
    "counts_source": "unrecorded",
}


def client_rows(scheme: Scheme, exchanges: Sequence[Exchange], after: Situation) -> list[Row]:
    """A row for each client that was asked to take part, whether or not it did."""
    rows, world = [], after.world
    for exchange in exchanges:
        lasting_j = {
            column: dict(zip(exchange.cohort, part_j.tolist(), strict=True))
            for column, part_j in exchange.surcharge(scheme).parts_j.items()
        }
        for turn in exchange.turns:
            x_m, y_m = world.positions_m[turn.client].tolist()
            row = {
                "round": world.round,
                **scheme._asdict(),
                "phase": exchange.phase.value,
                "client": turn.client,
                "name": world.name(turn.client),
                "outcome": turn.outcome.value,
                "gain_db": _finite(world.gain_db.item(turn.client)),
                "x_m": _finite(x_m),
                "y_m": _finite(y_m),
                **turn.done._asdict(),
                "samples": turn.done.samples and _finite(turn.done.samples),  # a log may lack them
                **turn.charges[scheme]._asdict(),
                **{column: lasting_j.get(column, {}).get(turn.client, 0.0) for column in COSTS},
                "battery_j": _finite(after.battery_j.item(turn.client)),
                "samples_source": turn.done.samples_source.value,
                "cycles_source": turn.done.cycles_source.value,
                "counts_source": turn.done.counts_source.value,
            }
            rows.append({key: row[key] for key in CLIENT_COLUMNS})
    return rows


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def round_row(
    scheme: Scheme, exchanges: Sequence[Exchange], clients: Sequence[Row], before: Row | None
) -> Row:
    """The sums of a scheme's round; `before` is its previous row."""
    charged = [each for each in exchanges if each.cohort]
    energy_j = sum(each.energy_j(scheme) for each in charged) + 0.0
    latency_s = sum(each.allocations[scheme].latency_s for each in charged) + 0.0
    wait_s = sum(each.surcharge(scheme).wait_s for each in charged) + 0.0
    parts = {part: sum(row[part] for row in clients) + 0.0 for part in PARTS}
    training = [each for each in exchanges if each.phase is Phase.TRAIN]
    outcomes = [turn.outcome for each in training for turn in each.turns]
    return {
        **scheme._asdict(),
        "energy_j": energy_j,
        "cumulative_energy_j": energy_j + (before["cumulative_energy_j"] if before else 0.0),
        "latency_s": latency_s,
        "wait_s": wait_s,
        "cumulative_time_s": wait_s + latency_s + (before["cumulative_time_s"] if before else 0.0),
        **parts,
        "device_j": sum(parts[part] for part in PARTS_OF_DEVICES),
        "base_station_j": parts["downlink_j"] + parts["bs_circuit_j"],
        "extra_j": sum(each.energy_j(scheme) for each in charged if each.phase is not Phase.TRAIN)
        + 0.0,
        "deadline_s": next((each.deadline_s for each in training if each.cohort), None),
        "late_s": sum(each.late_s(scheme) for each in exchanges) + 0.0,
        "trained": sum(outcome in USED for outcome in outcomes),
        "dropped": sum(outcome in LEFT_OUT for outcome in outcomes),
        "failed": sum(outcome in IN_VAIN for outcome in outcomes),
    }


def allocation_record(round_: int, scheme: Scheme, exchanges: Sequence[Exchange]) -> Row:
    """The line of allocations.jsonl. Its problem is null if nobody trained."""
    record: Row = {"round": round_, **scheme._asdict(), "clients": [], "problem": None}
    record |= {"allocation": None, "extra": []}
    for exchange in (each for each in exchanges if each.cohort):
        allocation = exchange.allocations[scheme]
        entry = {
            "clients": exchange.cohort,
            "problem": allocation.problem.to_dict(),
            "allocation": allocation.to_dict(),
        }
        if exchange.phase is Phase.TRAIN:
            record |= entry
        else:
            record["extra"].append({"phase": exchange.phase.value, **entry})
    return record
