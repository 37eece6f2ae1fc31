"""A replay's script: each round's clients with their work and bits. This makes one from a log."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.devices import FLOPS_PER_CYCLE, estimated_counts
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import Note, some, warn
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.log import Log
from fl_mmimo.physics.problem import Ints
from fl_mmimo.rounds.analog import AnalogSum
from fl_mmimo.rounds.turns import Outcome, Phase, Source, Turn, Work
from fl_mmimo.rounds.workload import Load


def counted_work(row: Mapping[str, Any], samples_with_repeats: float, parameters: float) -> Work:
    """A turn's work from its source's row. Counts that the row lacks are estimated."""
    known = {key: row[key] for key in Work._fields if key in row}
    estimates = estimated_counts(row["flops"], samples_with_repeats, parameters)
    for name, estimate in zip(("activations", "parameter_updates"), estimates, strict=True):
        if row[name] is None or math.isnan(row[name]):
            known[name], known["counts_source"] = estimate, Source.ESTIMATED
    return Work(**known)


class Step(NamedTuple):
    """One exchange: a download, a computation and an upload by a cohort."""

    phase: Phase
    turns: Sequence[Turn]  # by client, with those that were left out
    given_s: Mapping[Scheme, float] = {}  # the time within which a stored run planned each scheme
    ran_late: bool = False
    analog: AnalogSum | None = None
    by_access_point_db: Mapping[int, Sequence[float]] = {}  # each client's, if there are several


class ScriptedRound(NamedTuple):
    """One round of the source."""

    number: int
    steps: Sequence[Step]
    accuracy: float | None = None
    federated_accuracy: float | None = None
    alive: int | None = None  # as a stored run counted its batteries


class StoredClients(NamedTuple):
    """The channels, devices and batteries that a run folder holds of the clients it asked."""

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
    drawn_by_name: bool = False  # whether its clients' channels and devices go by their names
    table: ClientTable | None = None  # from a log's columns of channels and devices
    stored: StoredClients | None = None


class _LoggedRounds(Sequence[ScriptedRound]):
    """A log's rounds. Each is made when it is needed, as a log may have millions of turns."""

    def __init__(self, log: Log, client: Ints) -> None:
        values, order = log.values, np.lexsort((client, log.round))
        cycles = values["cycles"] if "cycles" in values else values["flops"] / FLOPS_PER_CYCLE
        load = Load(cycles, values["downlink_bits"], values["uplink_bits"]).usable()
        optional = ("samples", "activations", "parameter_updates")
        columns = {name: values.get(name, np.full(cycles.size, np.nan)) for name in optional}
        columns |= load._asdict() | {"flops": FLOPS_PER_CYCLE * load.cycles}
        self._names, self._table = list(columns), np.column_stack(list(columns.values()))[order]
        self._client, self._round = client[order], log.round[order]
        self._accuracy = list(log.accuracy.items())

    def __len__(self) -> int:
        return len(self._accuracy)

    def __getitem__(self, at: Any) -> Any:
        number, accuracy = self._accuracy[at]
        rows = slice(*self._round.searchsorted([number, number + 1]))
        turns = list(map(self._turn, self._client[rows].tolist(), self._table[rows].tolist()))
        return ScriptedRound(number, [Step(Phase.TRAIN, turns)], accuracy)

    def _turn(self, client: int, values: list[float]) -> Turn:
        own: dict[str, Any] = dict(zip(self._names, values, strict=True))
        own["samples_source"] = Source.UNRECORDED if math.isnan(own["samples"]) else Source.REPORTED
        own |= {"cycles_source": Source.REPORTED, "counts_source": Source.REPORTED}
        # A log's messages may be coded, so it doesn't show the model's size.
        return Turn(client, Outcome.TRAINED, counted_work(own, own["samples"], math.nan))


def from_log(log: Log, source: str, table: ClientTable | None, listed_rounds_only: bool) -> Script:
    """A log's rounds, in the cell that a training run has by default. `table` has its clients."""
    missing = sorted(set(range(1, max(log.accuracy) + 1)) - log.accuracy.keys())
    if missing:
        gaps = f"{source} has no rows for {len(missing):,} of its rounds: {some(missing)}."
        if not listed_rounds_only:
            raise InputError(
                f"{gaps} Their joules would be missing. Log every round, or charge the listed ones "
                "alone: --listed-rounds-only, or listed_rounds_only=True in Python."
            )
        warn("missing-rounds", f"{gaps} They aren't charged.")
    names, client = log.names, log.client
    used = {names[each] for each in np.unique(client).tolist()}
    if table and (log.is_named or used <= set(table.names)):
        if name := min(used - set(table.names), default=None):
            raise InputError(f"The client table has no row for {name!r} of {source}. Add one.")
        place = {name: at for at, name in enumerate(table.names)}
        names, client = table.names, np.array([place.get(name, -1) for name in names])[client]
    return Script(
        source=source,
        rounds=_LoggedRounds(log, client),
        num_clients=len(names),
        scenario=Scenario(devices="phone"),
        names={each: names[each] for each in np.unique(client).tolist()},
        drawn_by_name=log.is_named and not table,
        table=log.table,
    )
