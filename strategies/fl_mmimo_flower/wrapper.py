"""What the wrappers of both APIs share: their arguments, and delegation to the strategy."""

import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

from fl_mmimo.allocation.own import Allocator
from fl_mmimo.allocation.schemes import parse_schemes
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.reading import read_clients
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import collecting, warn
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.messages import Download, Reply
from fl_mmimo.rounds.turns import IN_VAIN, Outcome
from fl_mmimo.rounds.view import Policy
from fl_mmimo.selection.registry import load_policy
from fl_mmimo.wiring.options import Options
from fl_mmimo.wiring.run import Run
from fl_mmimo_flower.coding.server import UNDER_DP, Coder
from fl_mmimo_flower.nodes import Nodes
from fl_mmimo_flower.replies import Answer

Order = TypeVar("Order")
Hook = TypeVar("Hook", bound=Callable[..., Any])


def noting(hook: Hook) -> Hook:
    """Store the notes that come up in a wrapper's method with its run."""

    @functools.wraps(hook)
    def call(self: "Wrapper", *args: Any, **kwargs: Any) -> Any:
        with self._run.noting():
            return hook(self, *args, **kwargs)

    return cast(Hook, call)


class Wrapper:
    """docs/flower.md explains the arguments."""

    _api: ClassVar[type]
    _other_wrapper: ClassVar[str]
    _aggregation: ClassVar[str]  # the name of the strategy's method for it
    _stopped = False

    def __init__(
        self,
        strategy: Any,
        design: str | Sequence[str] = "sb",
        *,
        method: str | Allocator = "newton",
        scenario: Scenario | str | PathLike[str] | None = None,
        selection: str | Policy | None = None,
        seed: int = 0,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        on_infeasible: str = "drop",
        clients: ClientTable | str | PathLike[str] | None = None,
        samples: Sequence[float] | None = None,
        accuracy_key: str | None = None,
        loss_key: str | None = None,
        charge_evaluation: bool = False,
        energy_budget_j: float | None = None,
        target_accuracy: float | None = None,
        hold: int = 1,
        compression: str | float | None = None,
    ) -> None:
        if not isinstance(strategy, self._api):
            raise InputError(
                f"{type(self).__name__} wraps an instance of {self._api.__module__}.Strategy, not "
                f"{strategy!r:.80}. For Flower's other API, use {self._other_wrapper}."
            )
        if any(kind.__name__ == "FedXgbNnAvg" for kind in type(strategy).__mro__):
            raise InputError(
                "FedXgbNnAvg sends objects in place of Parameters, whose size can't be measured. "
                "Use FedXgbBagging or FedXgbCyclic."
            )
        self._strategy: Any = strategy
        name, policy, digest = (None, None, None) if selection is None else load_policy(selection)
        with collecting([]) as notes:
            scenario = Scenario.load(scenario) if isinstance(scenario, str | PathLike) else scenario
        if not isinstance(scenario, Scenario | None):
            raise InputError(
                "scenario must be a Scenario, a TOML file or a shipped scenario's name."
            )
        options = Options(
            schemes=parse_schemes(design, method),
            scenario=scenario or Scenario(deadline_s="auto"),
            seed=seed,
            policy=policy,
            selection=name,
            selection_digest=digest,
            compression=compression,
            on_infeasible=on_infeasible,
            table=read_clients(clients) if isinstance(clients, str | PathLike) else clients,
            samples=samples,
            accuracy_key=accuracy_key,
            loss_key=loss_key,
            charge_evaluation=charge_evaluation,
            energy_budget_j=energy_budget_j,
            target_accuracy=target_accuracy,
            hold=hold,
            out=None if out is None else Path(out).expanduser().absolute(),
            overwrite=overwrite,
            about={"strategy": [type(layer).__name__ for layer in self._layers()]},
            notes=notes,
        )
        self._run, self._nodes = Run(options), Nodes(options.table)
        self._coder = Coder() if options.compression else None
        if self._coder and self._private():
            raise InputError(UNDER_DP)
        if self._private() and on_infeasible == "drop":
            raise InputError(
                "Differential privacy sets its noise for a fixed cohort size, which dropping "
                "clients would break. Pass on_infeasible='extend'."
            )

    @property
    def ledger(self) -> Ledger:
        """The rounds so far."""
        return self._run.recorder.ledger

    def __getattr__(self, name: str) -> Any:
        if "_strategy" not in vars(self):  # while a copy is being made
            raise AttributeError(name)
        return getattr(self._strategy, name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = name.startswith("_") or not hasattr(self._strategy, name)
        if own:
            super().__setattr__(name, value)
        else:
            setattr(self._strategy, name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._strategy!r})"

    def _layers(self) -> Iterator[Any]:
        """The strategy and those that it wraps in turn, as Flower's DP wrappers do."""
        layer = self._strategy
        while isinstance(layer, self._api):
            yield layer
            layer = getattr(layer, "strategy", None)

    def _setting(self, name: str, default: Any) -> Any:
        return next(
            (getattr(each, name) for each in self._layers() if hasattr(each, name)), default
        )

    def _private(self) -> bool:
        return self._setting("num_sampled_clients", None) is not None

    def _check_private_cohort(self, trained: int, sampled: int) -> None:
        if self._private() and trained < sampled:
            raise InputError(
                f"Only {trained} of {sampled} clients can take part, but differential privacy "
                "sets its noise for a full cohort. Don't combine it with batteries, "
                "availability or a policy that chooses fewer clients."
            )

    def _check_addressed(self, addressed: Sequence[int], cohort: Sequence[int]) -> None:
        if sorted(addressed) != sorted(cohort):
            raise InputError(
                f"{type(self._strategy).__name__} picks its own clients, so it can't follow the "
                f"selection policy {self._run.options.selection!r}. Leave out selection."
            )

    def _goes_on(self) -> bool:
        """For loops that we can't leave: once the run has ended, their rounds stay empty."""
        if not self._stopped and (reason := self._run.reason_to_stop()):
            warn(f"The run has ended after round {self._run.round}: {reason}.")
            self._stopped = True
        return not self._stopped

    def _reply(self, node: Any, answer: Answer, training: bool) -> Reply:
        self._nodes.check(node, answer.report)
        return answer.as_reply(self._run.options.loss_key, training)

    def _as_sent(self, heard: dict[int, Reply]) -> dict[int, Reply]:
        coder = self._coder
        return {c: coder.as_sent(c, reply) for c, reply in heard.items()} if coder else heard

    def _begin(self, round_: int, live: Sequence[Any], model: Download) -> None:
        run, nodes, first = self._run, self._nodes, not self._run.recorder.opened
        run.begin(round_, [nodes.client[node] for node in live], nodes.names, model)
        if first and run.options.out:  # under `flwr run`, a relative path is the SuperLink's
            logging.getLogger("flwr").info("fl-mmimo: the run folder is %s", run.options.out)

    def _connect(self, live: Sequence[Any]) -> None:
        self._run.connect([self._nodes.client[node] for node in live], self._nodes.names)

    def _by_client(
        self, addressed: Sequence[Any], orders: Sequence[Order], live: Callable[[], Sequence[Any]]
    ) -> dict[int, Order]:
        """A strategy's orders to these nodes, less those to a node that has been replaced."""
        nodes, run = self._nodes, self._run
        if len(set(addressed)) < len(addressed):
            raise InputError("The strategy sent one client two messages in a round. Send one each.")
        if not all(
            node in nodes.client and run.is_connected(nodes.client[node]) for node in addressed
        ):
            self._connect(live())  # a node has come, or come back, while the strategy waited
        pairs = zip(addressed, orders, strict=True)
        return {nodes.client[node]: order for node, order in pairs if nodes.is_current(node)}

    def _needs_arrays(self) -> bool:
        """Whether Flower's own code aggregates, which fails or goes wrong without them."""
        methods = (self._own_method(layer, self._aggregation) for layer in self._layers())
        return all(getattr(each, "__module__", "").startswith("flwr.") for each in methods)

    def _own_method(self, layer: Any, name: str) -> Any:
        return getattr(layer, name)

    def _aggregated(
        self, replies: Mapping[int, Reply], outcomes: Mapping[int, Outcome], gave: bool
    ) -> None:
        """A strategy that gave neither model nor metrics has discarded the updates.

        One that is sent no arrays may keep its results to itself, unless a client has failed.
        """
        in_vain = any(outcome in IN_VAIN for outcome in outcomes.values())
        self._run.aggregated(gave or not (in_vain or any(r.parameters for r in replies.values())))

    def _with_energy(self, metrics: Mapping[str, Any] | None) -> dict[str, Any]:
        """The strategy's own metrics keep their names, should they clash with ours."""
        return {**self._run.metrics(), **(metrics or {})}

    def _draw(self) -> None:
        if (out := self._run.options.out) and self.ledger.rounds:
            from fl_mmimo.report import run_plot, style  # matplotlib is slow to load

            snapshot = Ledger(
                self.ledger.settings, list(self.ledger.rounds), list(self.ledger.clients)
            )
            style.save(run_plot.draw_runs([snapshot]), out / folder.PLOT)
