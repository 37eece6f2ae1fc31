"""The round as both wrappers run it. Each only translates its own API's messages."""

import functools
import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, ClassVar, TypeVar, cast

from fl_mmimo.aggregation.mean import Model
from fl_mmimo.allocation.custom import Allocator
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.engine.coding import Upload
from fl_mmimo.engine.engine import Dispatch, Engine
from fl_mmimo.engine.options import options_from
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.reading import TableSource
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.replies import Answer
from fl_mmimo.rounds.turns import IN_VAIN, USED, Outcome
from fl_mmimo.selection.schedulers import uniform
from fl_mmimo.selection.view import Policy
from fl_mmimo_flower import coding_terms
from fl_mmimo_flower.envelopes import Incoming, Outgoing
from fl_mmimo_flower.meter_report import WRAPPED
from fl_mmimo_flower.nodes import Nodes
from fl_mmimo_flower.remedies import WITH_MODS

Hook = TypeVar("Hook", bound=Callable[..., Any])
Received = TypeVar("Received", bound=Incoming)
Live = Callable[[], Sequence[Any]]  # lists the nodes that stand for a client
Ended = list[tuple[Received, Outcome]]  # replies in client order, each with how its turn ended

FLOWERS_LEAST_COHORT = 2  # the default of min_fit_clients, which users don't choose


def noting(hook: Hook) -> Hook:
    """Store the notes that come up in a wrapper's method with its run."""

    @functools.wraps(hook)
    def call(self: "Wrapper", *args: Any, **kwargs: Any) -> Any:
        with self._engine.state.noting():
            return hook(self, *args, **kwargs)

    return cast(Hook, call)


class Wrapper:
    """The base of both wrappers. After the strategy, it takes the arguments of `fl_mmimo.Run`."""

    _api: ClassVar[type]
    _other_wrapper: ClassVar[str]
    _aggregation: ClassVar[str]  # the name of the strategy's method that aggregates updates
    _least_cohort: ClassVar[str]  # the name of the strategy's setting for its smallest cohort
    _stopped = _coder_seen = False
    _model: Any = None  # that the open round began with
    _usual_size: int | None = None  # of the strategy's last cohort, unless that was the pool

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
        clients: ClientTable | TableSource | None = None,
        samples: Sequence[float] | None = None,
        accuracy_key: str | None = None,
        lower_is_better: bool | None = None,
        loss_key: str | None = None,
        cpu_time: bool = False,
        charge_evaluation: bool = False,
        energy_budget_j: float | None = None,
        target_accuracy: float | None = None,
        hold: int = 1,
        compression: str | float | None = None,
        exact: Sequence[str | int] | None = None,
        server_step: str | None = None,
        on_round: Callable[[dict[str, Any]], object] | None = None,
    ) -> None:
        arguments = locals()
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
        about = {"strategy": [type(layer).__name__ for layer in self._layers()]}
        options = options_from(arguments, about)
        self._engine, self._nodes = Engine(options, WITH_MODS.on_work), Nodes(options.table)
        with self._engine.state.noting():
            self._engine.uplink.check_strategy([type(layer) for layer in self._layers()])
        if options.compression and self._private():
            raise InputError(coding_terms.UNDER_DP)
        if self._private() and on_infeasible == "drop" and not options.rules.extends:
            raise InputError(
                "Differential privacy sets its noise for a fixed cohort size, which dropping "
                "clients would break. Pass on_infeasible='extend'."
            )

    @property
    def ledger(self) -> Ledger:
        """The rounds so far."""
        return self._engine.ledger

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

    def _own_method(self, layer: Any, name: str) -> Any:
        return getattr(layer, name)

    def _goes_on(self) -> bool:
        """Whether the run goes on. Flower's loop can't be left, so its later rounds stay empty."""
        if not self._stopped and (reason := self._engine.reason_to_stop()):
            warn(
                "run-ended",
                f"The run has ended after round {self._engine.state.round}: {reason.sentence}.",
            )
            self._stopped = True
        return not self._stopped

    def _begin(self, round_: int, live: Sequence[Any], model: Download) -> None:
        engine, nodes, first = self._engine, self._nodes, not self._engine.state.recorder.opened
        engine.begin(round_, [nodes.client[node] for node in live], nodes.names, model)
        if first and engine.options.out:  # under `flwr run`, a relative path is the SuperLink's
            logging.getLogger("flwr").info("fl-mmimo: the run folder is %s", engine.options.out)

    def _connect(self, live: Sequence[Any]) -> None:
        self._engine.state.connect([self._nodes.client[node] for node in live], self._nodes.names)

    def _choose(
        self,
        cohort_size: int,
        ask: Callable[[list[Any]], Sequence[Incoming]],
        allowed: Sequence[Any] | None = None,
    ) -> list[Any]:
        """The nodes that the policy chooses. `ask` has some nodes evaluate the round's model."""
        engine, nodes, options = self._engine, self._nodes, self._engine.options
        assert options.policy is not None
        connected = int(engine.state.world.connected.sum())
        wants_everyone = cohort_size >= connected and cohort_size > (self._usual_size or connected)
        if not wants_everyone and (allowed is None or len(allowed) == connected):
            self._usual_size = cohort_size if cohort_size < connected else None
        cohort = engine.choose(
            uniform if wants_everyone else options.policy,
            cohort_size,
            lambda clients: self._answers(self._by_client(ask([nodes.ids[c] for c in clients]))),
            None if allowed is None else [nodes.client[node] for node in allowed],
        )
        least = self._setting(self._least_cohort, 0)
        if wants_everyone:
            warn(
                "whole-pool",
                f"The strategy asked for all clients, and got them without the policy "
                f"{options.selection!r}.",
                f"That was first in round {engine.state.round}.",
            )
        elif least > FLOWERS_LEAST_COHORT and len(cohort) < least:
            warn(
                "small-cohort",
                f"The policy {options.selection!r} chooses fewer clients than the strategy's "
                f"{self._least_cohort}={least}. If your aggregation needs so many, use a policy "
                "that fills its cohort.",
                f"It chose {len(cohort)} in round {engine.state.round}.",
            )
        return [nodes.ids[client] for client in cohort]

    def _check_addressed(self, messages: Sequence[Outgoing], chosen: Sequence[Any]) -> None:
        if sorted(each.node for each in messages) != sorted(chosen):
            raise InputError(
                f"{type(self._strategy).__name__} picks its own clients, so it can't follow the "
                f"selection policy {self._engine.options.selection!r}. Leave out selection."
            )

    def _send(self, messages: Sequence[Outgoing], live: Live, wanted: int) -> list[Any]:
        """The messages of the clients that are to train, coded and with their share of the plan."""
        by_client = self._addressed(messages, live)
        sent = self._engine.send({client: each.offer for client, each in by_client.items()})
        if self._private() and len(sent) < wanted:
            raise InputError(
                f"Only {len(sent)} of {wanted} clients can take part, but differential privacy "
                "sets its noise for a full cohort. Don't combine it with batteries, "
                "availability or a policy that chooses fewer clients."
            )
        shares, completed = self._engine.planned(), []
        for client in (client for client in by_client if client in sent):
            coded, config = sent[client].coded, _config(client, sent[client], shares[client])
            completed.append(by_client[client].completed(config, coded and coded.payloads()))
        return completed

    def _aggregate(
        self,
        replies: Sequence[Received],
        aggregate: Callable[[Ended[Received]], tuple[Any, Any]],
        have_coder: Callable[[list[Any]], Collection[bool]],
        summed: bool = False,
    ) -> tuple[Any, dict[str, Any]]:
        """Settle the round, and return the strategy's model and metrics with our own.

        `have_coder` asks nodes whether they can decode. One that is silent gives no answer.
        """
        engine, by_client = self._engine, self._by_client(replies)
        model = metrics = None
        try:
            uploads = self._uploads(by_client)
            receipts = engine.receive(uploads, summed, lambda c: self._check_coder(c, have_coder))
            outcomes = {client: receipt.outcome for client, receipt in receipts.items()}
            for client, receipt in receipts.items():
                if receipt.decoded:
                    by_client[client].restore(receipt.decoded)
                    self._coder_seen = True
            if not self._stopped and Outcome.NO_DATA not in outcomes.values():
                model, metrics = aggregate(_ended(by_client, outcomes))
        except Exception:
            engine.abort()
            raise
        # A strategy that gave neither model nor metrics has discarded the updates. One that is
        # sent no arrays may keep its results to itself, unless a client has failed.
        in_vain = any(outcome in IN_VAIN for outcome in outcomes.values())
        had_arrays = any(upload.answer.parameters for upload in uploads.values())
        engine.aggregated(model is not None or bool(metrics) or not (in_vain or had_arrays))
        return self._stepped(model), {
            **engine.metrics(),
            **(metrics or {}),
        }  # its own keep their names

    def _stepped(self, mean: Any) -> Any:
        """The strategy's own aggregate, after the server's step if the run has one."""
        if mean is None or not self._engine.step.kind:
            return mean
        before = self._as_arrays(self._model)
        return self._as_model(self._engine.stepped(before, self._as_arrays(mean)), mean)

    def _averaged(self, model: Any) -> Any:
        """The model to test and to ship: under a step, the running mean."""
        if not (self._engine.step.kind and self._engine.memory.rounds):
            return model
        return self._as_model(self._engine.memory.averaged(self._as_arrays(model)), model)

    def _as_arrays(self, model: Any) -> Model:
        raise NotImplementedError

    def _as_model(self, arrays: Model, like: Any) -> Any:
        raise NotImplementedError

    def _send_evaluation(self, messages: Sequence[Outgoing], live: Live) -> dict[int, Outgoing]:
        """Plan a charged evaluation. Returns the messages of the clients that can answer."""
        by_client = self._addressed(messages, live)
        offers = {client: each.offer.download for client, each in by_client.items()}
        able = self._engine.evaluator.plan(offers)
        return {client: each for client, each in by_client.items() if client in able}

    def _settle_evaluation(self, replies: Sequence[Received]) -> Ended[Received]:
        """Charge an evaluation, if the run does that."""
        by_client, evaluator = self._by_client(replies), self._engine.evaluator
        if not evaluator.charges:
            return [(each, Outcome.ANSWERED) for each in by_client.values()]
        return _ended(by_client, evaluator.settle(self._answers(by_client)))

    def _addressed(self, messages: Sequence[Outgoing], live: Live) -> dict[int, Outgoing]:
        """A strategy's messages by client, less those to a node that has been replaced."""
        nodes, connected = self._nodes, self._engine.state.world.connected
        if len({each.node for each in messages}) < len(messages):
            raise InputError("The strategy sent one client two messages in a round. Send one each.")
        clients = [nodes.client.get(each.node, connected.size) for each in messages]
        if not all(client < connected.size and connected[client] for client in clients):
            self._connect(live())  # a node has come, or come back, while the strategy waited
        return {nodes.client[each.node]: each for each in messages if nodes.is_current(each.node)}

    def _by_client(self, replies: Sequence[Received]) -> dict[int, Received]:
        """The replies that come from a client, in client order."""
        number = self._nodes.client
        known = [each for each in replies if each.node in number]
        return {number[each.node]: each for each in sorted(known, key=lambda r: number[r.node])}

    def _strays(self, replies: Sequence[Received]) -> list[Received]:
        """Notices of expiry, and replies of nodes that came too late to get a number."""
        return [each for each in replies if each.node not in self._nodes.client]

    def _answers(self, replies: Mapping[int, Incoming]) -> dict[int, Answer]:
        for reply in replies.values():
            self._nodes.check(reply.node, reply.report)
        return {client: each.answer for client, each in replies.items() if each.answer}

    def _uploads(self, replies: Mapping[int, Incoming]) -> dict[int, Upload]:
        # Flower's own aggregation fails or goes wrong on a reply without arrays.
        methods = (self._own_method(layer, self._aggregation) for layer in self._layers())
        needs_arrays = all(getattr(each, "__module__", "").startswith("flwr.") for each in methods)

        def upload(reply: Incoming, answer: Answer) -> Upload:
            if not self._engine.options.compression:
                return Upload(
                    answer, {}, {}, lambda: reply.arrays()[1], other_bits=reply.other_bits
                )
            payloads, uncoded = reply.arrays()
            return Upload(answer, payloads, uncoded, lambda: uncoded, other_bits=reply.other_bits)

        return {
            client: upload(replies[client], answer)
            for client, answer in self._answers(replies).items()
            if replies[client].holds_update(needs_arrays)
        }

    def _check_coder(
        self, unread: list[int], have_coder: Callable[[list[Any]], Collection[bool]]
    ) -> None:
        """Refuse to go on if no client that sent nothing readable has the coder."""
        if unread and not self._coder_seen:
            answers = have_coder([self._nodes.ids[client] for client in unread])
            if answers and not any(answers):
                raise InputError(
                    "The clients can't decode the compressed model. "
                    f"{self._nodes.remedies.decode} Or leave out compression, and any policy "
                    "that switches it on, as 'joint' does."
                )
            self._coder_seen = bool(answers)


def _config(client: int, dispatch: Dispatch, share: Mapping[str, float]) -> dict[str, float | str]:
    """The entries that a training client's config gains."""
    config: dict[str, float | str] = {WRAPPED: client}
    if dispatch.samples is not None:
        config |= {"mmimo-samples": dispatch.samples, "mmimo-first-sample": dispatch.first_sample}
    if dispatch.batch is not None:
        config["mmimo-batch"] = dispatch.batch
    config |= {f"mmimo-{key.replace('_', '-')}": value for key, value in share.items()}
    return config | (coding_terms.as_config(dispatch.coded.terms) if dispatch.coded else {})


def _ended(replies: Mapping[int, Received], outcomes: Mapping[int, Outcome]) -> Ended[Received]:
    """The replies that count or that the cell has lost, without those that nobody asked for."""
    return [(each, outcomes[c]) for c, each in replies.items() if outcomes.get(c) in USED + IN_VAIN]
