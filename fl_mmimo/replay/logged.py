"""A log of any program as the source of a replay."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE
from fl_mmimo.cell.scenario import AUTO, Scenario
from fl_mmimo.inputs.log import read_log
from fl_mmimo.model.notes import collecting
from fl_mmimo.replay.script import Part, Script, ScriptedRound, Step
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import Outcome, Phase, Work
from fl_mmimo.rounds.workload import Load


def read_table(
    path: Path, columns: Mapping[str, str], encoding: str | None, sheet: str | None
) -> Script:
    """A log's rounds, in the cell that a training run has by default."""
    with collecting([]) as notes:
        log = read_log(path, columns, encoding, sheet)
    values = log.values
    cycles = values["cycles"] if "cycles" in values else values["flops"] / FLOPS_PER_CYCLE
    load = Load(cycles, values["downlink_bits"], values["uplink_bits"]).usable()
    samples = values.get("samples", np.full(cycles.size, np.nan))
    parts: dict[int, list[Part]] = defaultdict(list)
    for row in np.lexsort((log.client, log.round)).tolist():
        count, (own_cycles, *bits) = samples.item(row), (each.item(row) for each in load)
        counted = Source.UNRECORDED if np.isnan(count) else Source.REPORTED
        work = Work._make([count, 1.0, own_cycles, 0.0, *bits, counted, Source.REPORTED])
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
