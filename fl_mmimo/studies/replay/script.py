"""What a replay takes over from its source: who did what in each round. A log gives one too."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE
from fl_mmimo.cell.scenario import AUTO, Scenario
from fl_mmimo.cell.work_mix import estimated_mix
from fl_mmimo.common.notes import collecting
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.log import read_log
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import Outcome, Phase, Work
from fl_mmimo.rounds.workload import Load


class Part(NamedTuple):
    """One client's part in an exchange."""

    client: int
    work: Work
    outcome: Outcome


def counted_work(
    sizes: Mapping[str, Any], flops: float, samples_with_repeats: float, parameters: float
) -> Work:
    """A turn's work from the fields that its source has. Counts that it lacks are estimated."""
    per_sample = np.array(flops / samples_with_repeats if samples_with_repeats else math.nan)
    mix, counts = estimated_mix(per_sample, parameters), dict[str, Any]()
    for name, per_flop in mix._asdict().items():
        if sizes[name] is None or math.isnan(sizes[name]):
            counts |= {name: flops * float(per_flop), "counts_source": Source.ESTIMATED}
    return Work(**{**sizes, **counts}, passes=1.0, flops=flops)


class Step(NamedTuple):
    """One exchange: a download, a computation and an upload by a cohort."""

    phase: Phase
    parts: Sequence[Part]  # by client, with those that were left out
    allowed_s: float | None = None  # the deadline that it met in a stored run, after any extension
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
    notes: Sequence[str] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    table: ClientTable | None = None  # from a log's columns of channels and devices
    stored: StoredClients | None = None


def read_table(
    path: Path, columns: Mapping[str, str], encoding: str | None, sheet: str | None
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
    parts: dict[int, list[Part]] = defaultdict(list)
    for row in np.lexsort((log.client, log.round)).tolist():
        own = {name: each.item(row) for name, each in columns_read.items()}
        own["samples_source"] = Source.UNRECORDED if np.isnan(own["samples"]) else Source.REPORTED
        own |= {"cycles_source": Source.REPORTED, "counts_source": Source.REPORTED}
        # A log's messages may be coded, so it doesn't show the model's size.
        flops = FLOPS_PER_CYCLE * own["cycles"]
        work = counted_work(own | {"coding_cycles": 0.0}, flops, own["samples"], np.nan)
        parts[log.round.item(row)].append(Part(log.client.item(row), work, Outcome.TRAINED))
    return Script(
        source=path.name,
        rounds=[
            ScriptedRound(number, [Step(Phase.TRAIN, own)], log.accuracy.get(number))
            for number, own in parts.items()
        ],
        num_clients=len(log.names),
        scenario=Scenario(deadline_s=AUTO, devices="phone"),
        notes=notes,
        names={client: log.names[client] for client in set(log.client.tolist())},
        table=log.table,
    )
