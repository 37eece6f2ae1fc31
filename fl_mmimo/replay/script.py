"""What a replay takes over from its source: who did what in each round, and the run's settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.cell.work_mix import estimated_mix
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import Outcome, Phase, Work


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
