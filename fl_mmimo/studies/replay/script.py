"""What a replay takes over from its source: who did what in each round. A log gives one too."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.devices import FLOPS_PER_CYCLE, estimated_counts
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.notes import Note, collecting
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.log import read_log
from fl_mmimo.rounds.turns import Outcome, Phase, Source, Turn, Work
from fl_mmimo.rounds.workload import Load


def counted_work(row: Mapping[str, Any], samples_with_repeats: float, parameters: float) -> Work:
    """A turn's work from its source's row. Counts that the row lacks are estimated."""
    work = Work(**{key: row[key] for key in Work._fields if key in row})
    estimates = estimated_counts(work.flops, samples_with_repeats, parameters)
    for name, estimate in zip(("activations", "parameter_updates"), estimates, strict=True):
        if row[name] is None or math.isnan(row[name]):
            work = work._replace(**{name: estimate}, counts_source=Source.ESTIMATED)  # type: ignore[arg-type]
    return work


class Step(NamedTuple):
    """One exchange: a download, a computation and an upload by a cohort."""

    phase: Phase
    turns: Sequence[Turn]  # by client, with those that were left out
    given_s: Mapping[Scheme, float] = {}  # the time within which a stored run planned each scheme
    ran_late: bool = False


class ScriptedRound(NamedTuple):
    """One round of the source."""

    number: int
    steps: Sequence[Step]
    accuracy: float | None = None
    federated_accuracy: float | None = None
    alive: int | None = None  # as a stored run counted its batteries


class StoredClients(NamedTuple):
    """What a run folder shows of the clients that it asked."""

    channels: Mapping[int, Mapping[int, Sequence[float | None]]]  # by round: gain_db, x_m, y_m
    hardware: Mapping[int, Mapping[str, float]]
    capacity_j: Mapping[int, float]


@dataclass(frozen=True, kw_only=True)
class Script:
    """A whole source. Its `settings` are a stored run's run.json, and empty for a log."""

    source: str  # its name, for results
    rounds: Sequence[ScriptedRound]
    num_clients: int
    scenario: Scenario
    settings: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    table: ClientTable | None = None  # from a log's columns of channels and devices
    stored: StoredClients | None = None


def read_table(
    path: Path, columns: Mapping[str, str] | None, encoding: str | None, sheet: str | None
) -> Script:
    """A log's rounds, in the cell that a training run has by default."""
    with collecting([]) as notes:
        log = read_log(path, columns, encoding, sheet)
    values = log.values
    cycles = values["cycles"] if "cycles" in values else values["flops"] / FLOPS_PER_CYCLE
    load = Load(cycles, values["downlink_bits"], values["uplink_bits"]).usable()
    optional = ("samples", "activations", "parameter_updates")
    columns_read = {name: values.get(name, np.full(cycles.size, np.nan)) for name in optional}
    columns_read |= load._asdict()
    turns: dict[int, list[Turn]] = defaultdict(list)
    for row in np.lexsort((log.client, log.round)).tolist():
        own = {name: each.item(row) for name, each in columns_read.items()}
        own["samples_source"] = Source.UNRECORDED if np.isnan(own["samples"]) else Source.REPORTED
        own |= {"cycles_source": Source.REPORTED, "counts_source": Source.REPORTED}
        # A log's messages may be coded, so it doesn't show the model's size.
        work = counted_work(
            own | {"flops": FLOPS_PER_CYCLE * own["cycles"]}, own["samples"], np.nan
        )
        turns[log.round.item(row)].append(Turn(log.client.item(row), Outcome.TRAINED, work))
    return Script(
        source=path.name,
        rounds=[
            ScriptedRound(number, [Step(Phase.TRAIN, own)], log.accuracy.get(number))
            for number, own in turns.items()
        ],
        num_clients=len(log.names),
        scenario=Scenario(devices="phone"),
        notes=notes,
        names={client: log.names[client] for client in set(log.client.tolist())},
        table=log.table,
    )
