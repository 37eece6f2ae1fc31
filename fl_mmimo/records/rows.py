"""The ledger's rows for one round, from its exchanges."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.population import Population
from fl_mmimo.model.allocation import Allocation
from fl_mmimo.model.audit import audited_bill
from fl_mmimo.model.energy import DEVICE_PARTS, ENERGY_PARTS
from fl_mmimo.rounds.planning import Exchange

Row = dict[str, Any]

FAILED = ("failed", "dropout")
LEFT_OUT = ("dropped", "battery", "unavailable")
SHARE_COLUMNS = (
    *("downlink_power_w", "uplink_power_w", "cpu_hz", "downlink_s", "compute_s", "uplink_s"),
    *("energy_j", "device_j", *ENERGY_PARTS),
)
ROUND_COLUMNS = (
    *("round", "design", "method", "energy_j", "cumulative_energy_j", "latency_s"),
    *("cumulative_time_s", "accuracy", *ENERGY_PARTS, "device_j", "base_station_j", "extra_j"),
    *("deadline_s", "trained", "dropped", "failed", "alive"),
)
CLIENT_COLUMNS = (
    *("round", "design", "method", "phase", "client", "name", "outcome", "gain_db", "x_m", "y_m"),
    *("samples", "cycles", "downlink_bits", "uplink_bits", *SHARE_COLUMNS, "battery_j"),
)


def shares(allocation: Allocation) -> list[Row]:
    """Each client's part of an allocation. Powers are means over its time on the link."""
    bill, down, up = audited_bill(allocation), allocation.downlink, allocation.uplink
    columns = np.array(
        [
            (down.power_w * down.duration_s).sum(axis=0) / bill.downlink_s,
            (up.power_w * up.duration_s).sum(axis=0) / bill.uplink_s,
            allocation.cpu_hz,
            bill.downlink_s,
            bill.compute_s,
            bill.uplink_s,
            bill.joules.sum(axis=0),
            bill.device_j,
            *bill.joules,
        ]
    )
    return [dict(zip(SHARE_COLUMNS, values, strict=True)) for values in columns.T.tolist()]


def client_rows(
    round_: int, scheme: Scheme, exchanges: Sequence[Exchange], population: Population
) -> list[Row]:
    """A row for each client that was asked to take part, whether or not it did."""
    rows, battery_j = [], population.battery_j
    for exchange in exchanges:
        work, share_of = exchange.workload, {}
        if exchange.cohort:
            share_of = dict(zip(exchange.cohort, shares(exchange.allocations[scheme]), strict=True))
        for client, outcome in sorted(exchange.outcomes.items()):
            x_m, y_m = population.positions_m[client].tolist()
            row = {
                "round": round_,
                **scheme._asdict(),
                "phase": exchange.phase,
                "client": client,
                "name": population.name(client),
                "outcome": outcome,
                "gain_db": work.gain_db.item(client),
                "x_m": x_m,
                "y_m": y_m,
                "samples": work.samples.item(client),
                "cycles": work.cycles.item(client),
                "downlink_bits": work.downlink_bits,
                "uplink_bits": work.uplink_bits.item(client),
                **(share_of.get(client) or dict.fromkeys(SHARE_COLUMNS, 0.0)),
                "battery_j": battery_j.item(client),
            }
            for key in ("gain_db", "x_m", "y_m", "battery_j"):
                row[key] = row[key] if np.isfinite(row[key]) else None
            rows.append(row)
    return rows


def round_row(
    scheme: Scheme, exchanges: Sequence[Exchange], clients: Sequence[Row], before: Row | None
) -> Row:
    """The sums of a scheme's round; `before` is its previous row."""
    charged = [(each.phase, each.allocations[scheme]) for each in exchanges if each.cohort]
    energy_j = sum(allocation.energy_j for _, allocation in charged) + 0.0
    latency_s = sum(allocation.latency_s for _, allocation in charged) + 0.0
    parts = {part: sum(row[part] for row in clients) + 0.0 for part in ENERGY_PARTS}
    counts = Counter(row["outcome"] for row in clients if row["phase"] == "train")
    return {
        **scheme._asdict(),
        "energy_j": energy_j,
        "cumulative_energy_j": energy_j + (before["cumulative_energy_j"] if before else 0.0),
        "latency_s": latency_s,
        "cumulative_time_s": latency_s + (before["cumulative_time_s"] if before else 0.0),
        **parts,
        "device_j": sum(parts[part] for part in DEVICE_PARTS),
        "base_station_j": parts["downlink_j"] + parts["bs_circuit_j"],
        "extra_j": sum(each.energy_j for phase, each in charged if phase != "train") + 0.0,
        "deadline_s": next(
            (a.problem.deadline_s for phase, a in charged if phase == "train"), None
        ),
        "trained": counts["trained"],
        "dropped": sum(counts[outcome] for outcome in LEFT_OUT),
        "failed": sum(counts[outcome] for outcome in FAILED),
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
        if exchange.phase == "train":
            record |= entry
        else:
            record["extra"].append({"phase": exchange.phase, **entry})
    return record
