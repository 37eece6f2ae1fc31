"""A log of any program as the source of a replay."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE
from fl_mmimo.cell.scenario import AUTO, Scenario
from fl_mmimo.inputs.log import read_log
from fl_mmimo.model.notes import collecting
from fl_mmimo.replay.script import Part, Script, ScriptedRound, Step, counted_work
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import Outcome, Phase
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
