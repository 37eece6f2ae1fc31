"""The ledger's rows for one round, from its exchanges, and the statuses of a run."""

import math
from collections.abc import Sequence
from enum import StrEnum
from operator import attrgetter, itemgetter
from typing import Any

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.physics.energy import DEVICE_PARTS, ENERGY_PARTS
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.turns import IN_VAIN, LEFT_OUT, USED, Charge, Exchange, Phase

Row = dict[str, Any]

COUNTS = ("flops", "activations", "parameter_updates")
LINK_BITS = ("downlink_bits", "uplink_bits")
OF_THE_SUM = ("air_error", "air_repetitions")
ROUND_COLUMNS = (
    *("round", "design", "method", "energy_j", "cumulative_energy_j", "latency_s"),
    *("cumulative_time_s", "accuracy", *ENERGY_PARTS, "device_j", "base_station_j", "extra_j"),
    *("deadline_s", "trained", "dropped", "failed", "alive", "late_s", "federated_accuracy"),
    *("wait_s", *COSTS, *LINK_BITS, *OF_THE_SUM),
)
CLIENT_COLUMNS = (
    *("round", "design", "method", "phase", "client", "name", "outcome", "gain_db", "x_m", "y_m"),
    *("samples", "cycles", *LINK_BITS, *Charge._fields, "battery_j"),
    *("samples_source", "cycles_source", "coding_cycles", *COSTS, *COUNTS, "counts_source"),
)
PARTS = (*ENERGY_PARTS, *COSTS)  # the columns that add up to energy_j
PARTS_OF_DEVICES = (*DEVICE_PARTS, *COSTS)
_counts_of = attrgetter(*COUNTS)


class Status(StrEnum):
    """How far a run has got. run.json has this as `status_code`, and its sentence as `status`."""

    UNFINISHED = "unfinished"
    OPEN_ENDED = "open-ended"  # its loop doesn't announce its end
    FINISHED = "finished"
    REPLAYED = "replayed"
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    TARGET = "target"
    BUDGET = "budget"
    BATTERIES = "batteries"

    @property
    def has_ended(self) -> bool:
        """Whether the run came to its end in order."""
        return self not in (Status.UNFINISHED, Status.FAILED, Status.INTERRUPTED)

    @property
    def sentence(self) -> str:
        """The status in words."""
        return {
            "target": "reached the target accuracy",
            "budget": "spent the energy budget",
            "batteries": "every battery is flat",
        }.get(self.value, self.value)


def client_rows(scheme: Scheme, exchanges: Sequence[Exchange], after: Situation) -> list[Row]:
    """A row for each client that was asked to take part, whether or not it did."""
    rows, world, no_charge = [], after.world, Charge()
    for exchange in exchanges:
        charges, parts_j = exchange.charges.get(scheme, {}), exchange.surcharge(scheme).parts_j
        lasting_j = [
            dict(zip(exchange.cohort, parts_j[name].tolist(), strict=True))
            if name in parts_j
            else {}
            for name in COSTS
        ]
        for client, outcome, work, *_ in exchange.turns:
            channel = world.gain_db.item(client), *world.positions_m[client].tolist()
            cells = (  # in the order of CLIENT_COLUMNS
                *(world.round, *scheme, exchange.phase.value, client, world.name(client)),
                *(outcome.value, *map(_finite, (*channel, work.samples))),
                *(work.cycles, work.downlink_bits, work.uplink_bits),
                *(*charges.get(client, no_charge), _finite(after.battery_j.item(client))),
                *(work.samples_source.value, work.cycles_source.value, work.coding_cycles),
                *[each.get(client, 0.0) for each in lasting_j],
                *(*_counts_of(work), work.counts_source.value),
            )
            rows.append(dict(zip(CLIENT_COLUMNS, cells, strict=True)))
    return rows


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def round_row(
    scheme: Scheme, exchanges: Sequence[Exchange], clients: Sequence[Row], before: Row | None
) -> Row:
    """The sums of a scheme's round; `before` is its previous row."""
    charged = [each for each in exchanges if each.cohort]
    training = [each for each in exchanges if each.phase is Phase.TRAIN]
    energy_j = sum((each.energy_j(scheme) for each in charged), 0.0)
    latency_s = sum((each.schemes[scheme].allocation.latency_s for each in charged), 0.0)
    wait_s = sum((each.surcharge(scheme).wait_s for each in charged), 0.0)
    sums = {name: sum(map(itemgetter(name), clients), 0.0) for name in (*PARTS, *LINK_BITS)}
    outcomes = [turn.outcome for each in training for turn in each.turns]
    found = next((each.schemes[scheme].allocation for each in training if each.cohort), None)
    return {
        **scheme._asdict(),
        "air_error": found and found.air_error,
        "air_repetitions": found and found.repetitions,
        "energy_j": energy_j,
        "cumulative_energy_j": energy_j + (before["cumulative_energy_j"] if before else 0.0),
        "latency_s": latency_s,
        "wait_s": wait_s,
        "cumulative_time_s": wait_s + latency_s + (before["cumulative_time_s"] if before else 0.0),
        **sums,
        "device_j": sum(sums[part] for part in PARTS_OF_DEVICES),
        "base_station_j": sums["downlink_j"] + sums["bs_circuit_j"],
        "extra_j": sum((each.energy_j(scheme) for each in charged if each not in training), 0.0),
        "deadline_s": next((e.schemes[scheme].deadline_s for e in training if e.cohort), None),
        "late_s": sum((each.schemes[scheme].late_s for each in charged), 0.0),
        "trained": sum(outcome in USED for outcome in outcomes),
        "dropped": sum(outcome in LEFT_OUT for outcome in outcomes),
        "failed": sum(outcome in IN_VAIN for outcome in outcomes),
    }


def allocation_record(round_: int, scheme: Scheme, exchanges: Sequence[Exchange]) -> Row:
    """The line of allocations.jsonl. Its problem is null if nobody trained."""
    record: Row = {"round": round_, **scheme._asdict(), "clients": [], "problem": None}
    record |= {"allocation": None, "extra": []}
    for exchange in (each for each in exchanges if each.cohort):
        allocation = exchange.schemes[scheme].allocation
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
