"""The settings of a run, which `Run` and both Flower wrappers take: their meaning and checks."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, partial
from hashlib import sha256
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.aggregation.step import ServerStep
from fl_mmimo.allocation.allocate import check_size
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.schemes import Scheme, parse_schemes
from fl_mmimo.cell.scenario import Scenario, device_constants, states_deadline
from fl_mmimo.cell.table_in_cell import in_cell
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.common.notes import Note, collecting, warn
from fl_mmimo.compression.costs import checked_compression
from fl_mmimo.compression.exact import Exact, checked_exact
from fl_mmimo.inputs.client_table import ClientTable, has_column, in_partition_order
from fl_mmimo.inputs.reading import is_source, read_clients
from fl_mmimo.physics.keys import Class
from fl_mmimo.records import folder
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds.deadlines import ON_INFEASIBLE, Rules
from fl_mmimo.selection.registry import gives_out_bits, load_policy
from fl_mmimo.selection.view import Policy

_ARGUMENTS = """\
design: "sync", "async", "sb" (session-based), "fdma", "tdma" or "air" (over the air); a list of
    them, of which the first leads; or "all" for the first three and the paper's heuristics.
method: The allocator: "newton", "sca", "heuristic", or a function of your own.
scenario: The cell, as a `Scenario`, a TOML file or a shipped name. None stands for the
    paper's cell with phones. Unless it states a deadline, no client is dropped for being slow.
selection: The policy that chooses each cohort: a name, or a function of a `SelectionView`.
seed: Decides the clients' places and channels, the policy's draws and the rounding. It doesn't
    seed your own sampling of cohorts; selection="random" is seeded.
out: The run folder. Without one, the record is kept only in `ledger`.
overwrite: Whether to replace a run that is in `out` already.
on_infeasible: What becomes of a cohort that can't meet a stated deadline: "drop" its slowest
    clients, "extend" the round, or "raise" an error.
clients: A table of the clients' channels and devices, as `read_clients` takes or
    returns it. Without one, the seed places them.
samples: The samples that each client holds, for policies and for declared work.
cpu_time: Whether to charge CPU time for a turn whose work is not counted, stated or declared.
    Otherwise such a turn stops the run.
accuracy_key: The name of the metric that stands for quality. None finds "accuracy" or "acc",
    also after `eval_`, `test_`, `centralized_`, `central_`, `global_` or `server_`.
lower_is_better: Whether that metric must fall to its target. None says that losses, errors and
    perplexities fall, and that the rest rise.
loss_key: The name of the metric that policies see as the loss. None finds "train_loss", "loss"
    or "eval_loss".
charge_evaluation: Whether clients pay for federated evaluation too.
energy_budget_j: Stop after the round in which the run has spent so many joules.
target_accuracy: Stop after the round that reaches this accuracy.
hold: The number of evaluations in a row whose mean must reach the target.
compression: "auto", or the bits a value, to compress models and updates.
exact: Names, patterns such as `*.mean`, or positions of arrays that travel unrounded.
server_step: The server's own step along each mean update: "momentum", "adam" or "muon", with any
    settings after a colon, as in "muon:rate=0.1". None takes the plain mean.
on_round: A function that gets each round's row of the ledger, as for a tracker."""


def with_run_arguments(kind: Class) -> Class:
    """Put the shared arguments into a class's docstring, in the place of the line `<arguments>`."""
    text = textwrap.indent(_ARGUMENTS, " " * 4)
    kind.__doc__ = inspect.cleandoc(kind.__doc__ or "").replace("    <arguments>", text)
    return kind


_STORED_AS_GIVEN = (
    *("seed", "selection", "compression", "server_step", "on_infeasible", "accuracy_key"),
    *("lower_is_better", "loss_key", "cpu_time", "charge_evaluation", "energy_budget_j"),
    *("target_accuracy", "hold"),
)
_PACKAGES = ("fl-mmimo", "flwr", "numpy", "numba", "cvxpy", "clarabel", "ray", "torch")


@dataclass(frozen=True, kw_only=True)
class Options:
    """A run's settings, which `Run` explains as its arguments."""

    schemes: tuple[Scheme, ...]
    scenario: Scenario
    seed: int = 0
    policy: Policy | None = None
    selection: str | None = None
    selection_digest: str | None = None
    compression: str | float | None = None
    exact: Exact = ()
    server_step: str | None = None
    on_round: Callable[[dict[str, Any]], object] | None = None
    on_infeasible: str = "drop"
    table: ClientTable | None = None
    samples: Sequence[float] | None = None
    accuracy_key: str | None = None
    lower_is_better: bool | None = None
    loss_key: str | None = None
    cpu_time: bool = False
    charge_evaluation: bool = False
    energy_budget_j: float | None = None
    target_accuracy: float | None = None
    hold: int = 1
    out: Path | None = None
    overwrite: bool = False
    about: Mapping[str, Any] = field(default_factory=dict)  # further entries of run.json
    notes: Sequence[Note] = ()  # from before the run
    # An app that knows its own model and tests can tell these two.
    known_cycles_per_sample: float | None = None
    accuracy_is_fraction: bool = False
    lot_names: Sequence[str] = ()  # the clients of a log, whose draws go by their names
    stored_cycles_per_sample: float | None = None  # of a resumed run of an earlier release

    def __post_init__(self) -> None:
        values = vars(self)
        values["seed"] = checks.whole("seed", self.seed, lowest=0)
        values["hold"] = checks.whole("hold", self.hold)
        values["compression"] = checked_compression(self.compression)
        if self.compression is None and gives_out_bits(self.policy):
            values["compression"] = "auto"
        values["exact"] = checked_exact(() if self.exact is None else self.exact)
        lead = self.schemes[0]
        if callable(self.scenario.dropout) and lead.method in ("newton", "sca"):
            raise InputError(
                f"The method {lead.method} doesn't see updates being lost at a low SINR, so it "
                "would lower that. Give an allocator of your own, or method='heuristic'."
            )
        check_size(1, self.scenario, *lead)
        if self.exact and self.compression is None and not design_named(lead.design).sums:
            raise InputError("exact exempts arrays from compression. Give compression= too.")
        ServerStep.named(self.server_step)
        if not (self.on_round is None or callable(self.on_round)):
            raise InputError(f"on_round must be a function of a row, not {self.on_round!r:.60}.")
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
        values["cpu_time"] = checks.flag("cpu_time", self.cpu_time)
        if self.lower_is_better is not None:
            values["lower_is_better"] = checks.flag("lower_is_better", self.lower_is_better)
        with collecting(list(self.notes)) as notes:
            with collecting([], quiet=True):  # these were shown when they were made
                values["scenario"] = self.scenario.replace(devices=self.scenario.devices or "phone")
                for note in self.table.notes if self.table else ():
                    warn(note.code, note)
            if self.table:
                in_cell(self.table, self.scenario)  # so that a mistake shows at once
            elif self.scenario.reference_power_dbm is not None:
                warn(
                    "no-effect", "reference_power_dbm has no effect without a client table of RSRP."
                )
            if self.scenario.downlink_bits:
                warn(
                    "no-effect",
                    "A training run measures its model, so the scenario's downlink_bits is "
                    "ignored. Only 0 has an effect: it leaves downloads out.",
                )
            for name in ("downlink_bits", "uplink_bits"):
                if self.table and has_column(self.table, name):
                    warn(
                        "no-effect",
                        f"A training run measures what is sent, so the table's {name} is ignored.",
                    )
        values["notes"] = tuple(notes)

    @property
    def cycles_per_sample(self) -> float | None:
        """The cycles per sample that are declared for all clients, if any are."""
        if self.scenario.cycles_per_sample or self.scenario.devices == "paper":
            return device_constants(self.scenario).cycles_per_sample
        return self.known_cycles_per_sample

    @property
    def rules(self) -> Rules:
        """The schemes, and the time that each gets."""
        price_w = None if states_deadline(self.scenario) else self.scenario.overtime_price_w
        return Rules(self.schemes, self.on_infeasible, price_w)

    def settings(self) -> dict[str, Any]:
        """run.json at the start of the run."""
        method_digest = getattr(self.schemes[0].method, "digest", None)
        return {
            "format": folder.FORMAT,
            "status": Status.UNFINISHED.sentence,
            "status_code": Status.UNFINISHED.value,
            "schemes": [scheme._asdict() for scheme in self.schemes],
            **{name: getattr(self, name) for name in _STORED_AS_GIVEN},
            "exact": list(self.exact) or None,
            "source_digests": {"selection": self.selection_digest, "method": method_digest},
            "samples_digest": self.samples and sha256(repr(self.samples).encode()).hexdigest()[:16],
            "client_table": self.table.source if self.table else None,
            "scenario": self.scenario.to_dict(),
            "data": None,
            **self.about,
            "notes": list(self.notes),
            "note_codes": [note.code for note in self.notes],
            "versions": {name: _version(name) for name in _PACKAGES},
        }


def options_from(arguments: Mapping[str, Any], about: Mapping[str, Any]) -> Options:
    """The options that the arguments of `Run` or of a Flower wrapper stand for, by their names."""
    selection, scenario, table, out = map(
        arguments.get, ("selection", "scenario", "clients", "out")
    )
    name, policy, digest = (None, None, None) if selection is None else load_policy(selection)
    with collecting([]) as notes:
        scenario = Scenario.load(scenario) if isinstance(scenario, str | PathLike) else scenario
    if not isinstance(scenario, Scenario | None):
        raise InputError("scenario must be a Scenario, a TOML file or a shipped scenario's name.")
    table = read_clients(table) if is_source(table) else table
    if not isinstance(table, ClientTable | None):
        raise InputError(
            f"clients is a table of channels and devices, or its path, not {table!r:.40}. A "
            "round's cohort goes to run.round(...)."
        )
    as_given = {
        each.name: arguments[each.name] for each in fields(Options) if each.name in arguments
    }
    parsed: dict[str, Any] = {
        "schemes": parse_schemes(arguments["design"], arguments["method"]),
        "scenario": scenario or Scenario(),
        "policy": policy,
        "selection": name,
        "selection_digest": digest,
        "table": table,
        "out": None if out is None else Path(out).expanduser().absolute(),
    }
    return Options(**as_given | parsed, about=about, notes=notes)


@cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
