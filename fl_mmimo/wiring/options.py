"""The settings of a wrapped run, validated once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.model import checks
from fl_mmimo.model.errors import unknown_name
from fl_mmimo.records import folder
from fl_mmimo.rounds.planning import ON_INFEASIBLE
from fl_mmimo.rounds.view import Policy

_PACKAGES = ("fl-mmimo", "flwr", "numpy", "numba", "cvxpy", "clarabel", "ray", "torch")


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/flower.md explains these as the wrappers' arguments."""

    schemes: tuple[Scheme, ...]
    scenario: Scenario
    seed: int
    policy: Policy | None
    selection: str | None
    on_infeasible: str
    table: ClientTable | None
    samples: Sequence[float] | None
    accuracy_key: str | None
    loss_key: str | None
    charge_evaluation: bool
    energy_budget_j: float | None
    target_accuracy: float | None
    out: Path | None
    overwrite: bool
    about: Mapping[str, Any]  # further entries of run.json

    def __post_init__(self) -> None:
        values = vars(self)
        values["seed"] = checks.whole("seed", self.seed, lowest=0)
        if self.on_infeasible not in ON_INFEASIBLE:
            raise unknown_name("on_infeasible", self.on_infeasible, ON_INFEASIBLE)
        if self.samples is not None:
            values["samples"] = checks.each("samples", self.samples, checks.positive)
        for name in ("energy_budget_j", "target_accuracy"):
            if values[name] is not None:
                values[name] = checks.positive(name, values[name])
        if self.scenario.devices is None:
            values["scenario"] = self.scenario.replace(devices="phone")

    def settings(self) -> dict[str, Any]:
        """run.json at the start of the run."""
        plain = ["seed", "selection", "on_infeasible", "accuracy_key", "loss_key"]
        plain += ["charge_evaluation", "energy_budget_j", "target_accuracy"]
        return {
            "format": folder.FORMAT,
            "status": "unfinished",
            "schemes": [scheme._asdict() for scheme in self.schemes],
            **{name: getattr(self, name) for name in plain},
            "client_table": self.table.source if self.table else None,
            "scenario": self.scenario.to_dict(),
            "data": None,
            **self.about,
            "versions": {name: _version(name) for name in _PACKAGES},
        }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
