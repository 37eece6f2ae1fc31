"""The settings of a wrapped run, validated once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.scenario import AUTO, DEFAULT_DEADLINE_S, Scenario, device_constants
from fl_mmimo.cell.table_in_cell import in_cell
from fl_mmimo.compression.costs import checked_compression
from fl_mmimo.inputs.client_table import ClientTable, has_column, in_partition_order
from fl_mmimo.model import checks
from fl_mmimo.model.errors import unknown_name
from fl_mmimo.model.notes import collecting, warn
from fl_mmimo.records import folder
from fl_mmimo.rounds.deadlines import ON_INFEASIBLE
from fl_mmimo.rounds.view import Policy
from fl_mmimo.selection.registry import gives_out_bits

_PACKAGES = ("fl-mmimo", "flwr", "numpy", "numba", "cvxpy", "clarabel", "ray", "torch")


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/flower.md explains these as the wrappers' arguments."""

    schemes: tuple[Scheme, ...]
    scenario: Scenario
    seed: int
    policy: Policy | None
    selection: str | None
    selection_digest: str | None
    compression: str | float | None
    on_infeasible: str
    table: ClientTable | None
    samples: Sequence[float] | None
    accuracy_key: str | None
    loss_key: str | None
    charge_evaluation: bool
    energy_budget_j: float | None
    target_accuracy: float | None
    hold: int
    out: Path | None
    overwrite: bool
    about: Mapping[str, Any]  # further entries of run.json
    notes: Sequence[str] = ()  # from before the run
    auto_deadline: bool = False  # as the scenario asked; it now holds the default
    known_cycles_per_sample: float | None = None  # from an app that knows its own model

    def __post_init__(self) -> None:
        values = vars(self)
        values["seed"] = checks.whole("seed", self.seed, lowest=0)
        values["hold"] = checks.whole("hold", self.hold)
        values["compression"] = checked_compression(self.compression)
        if self.compression is None and gives_out_bits(self.policy):
            values["compression"] = "auto"
        if self.on_infeasible not in ON_INFEASIBLE:
            raise unknown_name("on_infeasible", self.on_infeasible, ON_INFEASIBLE)
        if self.samples is not None:
            values["samples"] = checks.each(
                "samples", self.samples, partial(checks.within, lowest=0)
            )
        for name in ("energy_budget_j", "target_accuracy"):
            if values[name] is not None:
                values[name] = checks.positive(name, values[name])
        values["table"] = self.table and in_partition_order(self.table)
        changes: dict[str, Any] = {"devices": self.scenario.devices or "phone"}
        if self.scenario.deadline_s == AUTO:
            values["auto_deadline"], changes["deadline_s"] = True, DEFAULT_DEADLINE_S
        with collecting(list(self.notes)) as notes:
            with collecting([], quiet=True):  # these were shown when they were made
                values["scenario"] = self.scenario.replace(**changes)
                for note in self.table.notes if self.table else ():
                    warn(note)
            if self.table:
                in_cell(self.table, self.scenario)  # so that a mistake shows at once
            elif self.scenario.reference_power_dbm is not None:
                warn("reference_power_dbm has no effect without a client table of RSRP.")
            if self.scenario.downlink_bits:
                warn(
                    "A training run measures its model, so the scenario's downlink_bits is ignored."
                )
            for name in ("downlink_bits", "uplink_bits"):
                if self.table and has_column(self.table, name):
                    warn(f"A training run measures what is sent, so the table's {name} is ignored.")
        values["notes"] = tuple(notes)

    @property
    def cycles_per_sample(self) -> float | None:
        """As declared for all clients. A phone's constants leave it to the model."""
        if self.scenario.cycles_per_sample or self.scenario.devices == "paper":
            return device_constants(self.scenario).cycles_per_sample
        return self.known_cycles_per_sample

    def settings(self) -> dict[str, Any]:
        """run.json at the start of the run."""
        plain = ["seed", "selection", "compression", "on_infeasible", "accuracy_key", "loss_key"]
        plain += [
            "charge_evaluation",
            "energy_budget_j",
            "target_accuracy",
            "hold",
            "auto_deadline",
        ]
        method_digest = getattr(self.schemes[0].method, "digest", None)
        return {
            "format": folder.FORMAT,
            "status": "unfinished",
            "schemes": [scheme._asdict() for scheme in self.schemes],
            **{name: getattr(self, name) for name in plain},
            "source_digests": {"selection": self.selection_digest, "method": method_digest},
            "client_table": self.table.source if self.table else None,
            "scenario": self.scenario.to_dict(),
            "data": None,
            **self.about,
            "notes": list(self.notes),
            "versions": {name: _version(name) for name in _PACKAGES},
        }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
