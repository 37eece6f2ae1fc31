"""The wrapper for strategies of Flower's Message API."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from time import sleep
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_mmimo.model.errors import FlMmimoError, InputError
from fl_mmimo.rounds.messages import Download, Reply
from fl_mmimo.rounds.turns import IN_VAIN, USED, Outcome
from fl_mmimo_flower import contents, roll_call
from fl_mmimo_flower.grids import CohortGrid, LiveGrid, Stopped
from fl_mmimo_flower.meter import report
from fl_mmimo_flower.reflection import arguments_by_name, temporary_attributes
from fl_mmimo_flower.replies import Answer
from fl_mmimo_flower.wrapper import Wrapper, noting

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]
_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class _Finished(Exception):
    """Leaves Flower's loop, which has no early stop."""


class EnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.serverapp.strategy` to the cell, at the least energy.

    Wrap it outermost and call `start` on it. The strategy's attributes are reachable through it.
    """

    _api, _other_wrapper, _aggregation = Strategy, "LegacyEnergyAware", "aggregate_train"
    _original: Mapping[str, Any] | None = None
    _result: Result | None = None
    _timeout_s: float = 3600

    @noting
    def start(self, grid: Grid, *args: Any, **kwargs: Any) -> Result:
        """Run the wrapped strategy's own `start`, with the same arguments."""
        strategy, run = self._strategy, self._run
        if self._result is not None:
            raise InputError("This wrapper has already run. Create a new one for each run.")
        call = inspect.signature(strategy.start).bind(grid, *args, **kwargs)
        forwarded = arguments_by_name(call)
        if evaluate_fn := forwarded.get("evaluate_fn"):
            forwarded["evaluate_fn"] = self._watched(evaluate_fn)
        self._timeout_s = forwarded.get("timeout", self._timeout_s)
        run.population.check_rounds(forwarded.get("num_rounds", 1))
        self._result, status = Result(), "failed"
        try:
            with self._hooked():
                result: Result = strategy.start(*call.args, **call.kwargs)
            run.end()
            status = run.status("finished")
        except _Finished:
            result, status = self._result, run.status("finished")
        except (KeyboardInterrupt, Stopped):
            status = "interrupted"
            raise
        except Exception:
            run.abort()
            raise
        finally:
            with ExitStack() as stack:
                if status in ("failed", "interrupted"):  # a full disk must not hide the cause
                    stack.enter_context(suppress(FlMmimoError))
                run.recorder.note(status=status)
                self._draw()
        return result

    @noting
    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Let the strategy write its messages, and add each client's share of the plan."""
        run, nodes = self._run, self._nodes
        self._end_round()
        if self._result is not None and run.reason_to_stop():
            raise _Finished
        if not self._goes_on():
            return []
        nodes.wait(lambda: len(list(grid.get_node_ids())))
        live = self._live(grid)
        while run.options.policy and len(live) < self._least_nodes(grid):
            sleep(1)  # as the strategy would, which a policy shows only its cohort
            live = self._live(grid)
        self._begin(server_round, live, contents.of_model(arrays, config))
        if run.options.policy is None:
            shown = self._shown(grid)
            messages = list(self._call("configure_train", server_round, arrays, config, shown))
            wanted = len(messages)
        else:
            wanted = self._cohort_size(len(live))
            cohort = run.choose(wanted, lambda clients: self._ask(clients, arrays, config, grid))
            messages = self._configure_for(cohort, server_round, arrays, config, grid)
        offers, by_client = self._offers(messages, arrays, grid)
        bodies, self._grid = {client: each.content for client, each in by_client.items()}, grid
        if self._coder:
            bodies, offers = self._coder.send(run, bodies, offers)
        shares = run.plan(offers)
        self._check_private_cohort(len(shares), wanted)
        sent = {client: message for client, message in by_client.items() if client in shares}
        for client, message in sent.items():
            key = self._setting("configrecord_key", "config")
            share = shares[client] | (self._coder.terms(client) if self._coder else {})
            message.content = contents.with_share(bodies[client], share, key)
        return list(sent.values())

    @noting
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Settle the round, then let the strategy aggregate the replies in client order."""
        by_client, strays = self._sort(replies)
        by_client = self._decoded(by_client)
        heard = self._as_sent(self._read(by_client, training=True))
        needs_arrays = self._needs_arrays()
        for client, content in [(client, by_client[client].content) for client in heard]:
            if not any((content.array_records if needs_arrays else content).values()):
                del heard[client]
        outcomes = self._run.settle(heard)
        arrays = metrics = None
        if not self._stopped and Outcome.NO_DATA not in outcomes.values():
            arrived = [*_as_they_arrived(by_client, outcomes), *strays]
            arrays, metrics = self._call("aggregate_train", server_round, arrived)
        self._aggregated(heard, outcomes, gave=arrays is not None or bool(metrics))
        metrics = MetricRecord(self._with_energy(metrics))
        if self._result is not None:
            self._result.arrays = self._result.arrays if arrays is None else arrays
            self._result.train_metrics_clientapp[server_round] = metrics
        elif self._setting("fraction_evaluate", 1) == 0:  # the user's loop has nothing to come
            self._end_round()
        return arrays, metrics

    @noting
    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The strategy's own messages. Charged ones go only to clients that can answer."""
        if self._stopped:
            return []
        shown = self._shown(grid)
        messages = list(self._call("configure_evaluate", server_round, arrays, config, shown))
        if not self._run.charges_evaluation:
            return messages
        offers, by_client = self._offers(messages, arrays, grid)
        able = self._run.plan_evaluation(offers)
        return [message for client, message in by_client.items() if client in able]

    @noting
    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The strategy's own metrics; the ledger takes the accuracy from them."""
        by_client, strays = self._sort(replies)
        arrived = list(by_client.values())
        if self._run.charges_evaluation:
            outcomes = self._run.settle_evaluation(self._read(by_client, training=False))
            arrived = list(_as_they_arrived(by_client, outcomes))
        counts = {self._answer(each).samples for each in arrived if each.has_content()}
        metrics: MetricRecord | None = None
        if not self._stopped and counts != {0}:  # else their mean divides by zero
            metrics = self._call("aggregate_evaluate", server_round, arrived + strays)
        self._run.report_accuracy("federated", metrics)
        if self._result is None:  # the user runs the loop, and we see no more of this round
            self._end_round()
        elif metrics is not None:
            self._result.evaluate_metrics_clientapp[server_round] = metrics
        return metrics

    def summary(self) -> None:
        """The strategy's own."""
        self._strategy.summary()

    def _call(self, hook: str, *args: Any) -> Any:
        return self._own_method(self._strategy, hook)(*args)

    def _own_method(self, layer: Any, name: str) -> Any:
        hooked = self._original if layer is self._strategy else None
        return hooked[name] if hooked else getattr(layer, name)

    def _end_round(self) -> None:
        if self._run.end() and self._result is None:  # a user's loop doesn't announce its end
            self._run.recorder.note(status=self._run.status("open-ended"))

    def _live(self, grid: Grid) -> list[int]:
        return self._nodes.live(list(grid.get_node_ids()), grid, roll_call.on_grid(grid))

    def _shown(self, grid: Grid) -> Grid:
        return LiveGrid(grid, lambda: self._live(grid)) if roll_call.on_grid(grid) else grid

    def _least_nodes(self, grid: Grid) -> int:
        """A simulation has all its nodes from the start."""
        return int(self._setting("min_available_nodes", 1)) if roll_call.on_grid(grid) else 0

    def _offers(
        self, messages: Sequence[Message], arrays: ArrayRecord, grid: Grid
    ) -> tuple[dict[int, Download], dict[int, Message]]:
        addressed = [message.metadata.dst_node_id for message in messages]
        by_client = self._by_client(addressed, messages, lambda: self._live(grid))
        key = self._setting("arrayrecord_key", "arrays")
        distinct = {id(message.content): message.content for message in messages}
        sizes = {at: contents.offered(content, arrays, key) for at, content in distinct.items()}
        return {client: sizes[id(each.content)] for client, each in by_client.items()}, by_client

    @contextmanager
    def _hooked(self) -> Iterator[None]:
        """Route the strategy's own loop through us, so that a subclass's `start` still runs."""
        self._original = {hook: getattr(self._strategy, hook) for hook in _HOOKS}
        try:
            with temporary_attributes(
                self._strategy, {hook: getattr(self, hook) for hook in _HOOKS}
            ):
                yield
        finally:
            self._original = None

    def _watched(self, evaluate_fn: Evaluate) -> Evaluate:
        def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            metrics = evaluate_fn(server_round, arrays)
            self._run.report_accuracy("central", metrics)
            if self._result is not None and metrics is not None:
                self._result.evaluate_metrics_serverapp[server_round] = metrics
            return metrics

        return evaluate

    def _cohort_size(self, connected: int) -> int:
        """As many clients as the strategy would have sampled."""
        if (fraction := self._setting("fraction_train", None)) is None:
            return min(self._run.options.scenario.clients_per_round, connected)
        return min(max(int(connected * fraction), self._setting("min_train_nodes", 1)), connected)

    def _configure_for(
        self,
        cohort: list[int],
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
    ) -> list[Message]:
        if not cohort:
            return []
        node_ids = [self._nodes.ids[client] for client in cohort]
        everyone = {"fraction_train": 1.0, "min_train_nodes": len(cohort), "min_available_nodes": 1}
        with ExitStack() as stack:
            for layer in self._layers():
                own = {name: value for name, value in everyone.items() if name in vars(layer)}
                stack.enter_context(temporary_attributes(layer, own))
            shown = CohortGrid(grid, node_ids)
            messages = list(self._call("configure_train", server_round, arrays, config, shown))
        self._check_addressed([message.metadata.dst_node_id for message in messages], node_ids)
        return messages

    def _ask(
        self, clients: list[int], arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> dict[int, Reply]:
        content = RecordDict({self._setting("arrayrecord_key", "arrays"): arrays})
        content[self._setting("configrecord_key", "config")] = ConfigRecord(
            {**config, "server-round": self._run.round}
        )
        messages = [Message(content, self._nodes.ids[client], "evaluate") for client in clients]
        replies, _ = self._sort(grid.send_and_receive(messages, timeout=self._timeout_s))
        return self._read(replies, training=False)

    def _sort(self, replies: Iterable[Message]) -> tuple[dict[int, Message], list[Message]]:
        """Replies in client order, and those from elsewhere, such as notices of expiry."""
        by_client, strays = {}, []
        for reply in replies:
            if (client := self._nodes.client.get(reply.metadata.src_node_id)) is None:
                strays.append(reply)
                if reply.has_content():
                    reply.content.pop(report.KEY, None)
            else:
                by_client[client] = reply
        return dict(sorted(by_client.items())), strays

    def _decoded(self, replies: dict[int, Message]) -> dict[int, Message]:
        """With ordinary arrays, or as failures."""
        if self._coder is None:
            return replies
        opened = self._coder.receive(
            self._run,
            {client: each.content for client, each in replies.items() if each.has_content()},
            [client for client, each in replies.items() if not roll_call.is_gone(each)],
            lambda some: roll_call.coders_on_grid(self._grid, [self._nodes.ids[c] for c in some]),
        )
        for client, reply in replies.items():
            if client in opened:
                reply.content = opened[client]
            elif reply.has_content():
                replies[client] = contents.as_failure(reply, "fl-mmimo can't decode this update.")
        return replies

    def _answer(self, reply: Message) -> Answer:
        return contents.answer_in(reply.content, self._setting("weighted_by_key", "num-examples"))

    def _read(self, replies: Mapping[int, Message], training: bool) -> dict[int, Reply]:
        return {
            client: self._reply(each.metadata.src_node_id, self._answer(each), training)
            for client, each in replies.items()
            if each.has_content()
        }


def _as_they_arrived(
    replies: Mapping[int, Message], outcomes: Mapping[int, Outcome]
) -> Iterator[Message]:
    """The replies that count, and a failure for each that the cell or a battery has lost."""
    for client, reply in replies.items():
        outcome = outcomes.get(client, Outcome.DROPPED)
        if outcome in USED or reply.has_error():
            yield reply
        elif outcome in IN_VAIN:
            yield contents.as_failure(reply, f"fl-mmimo counts this client as {outcome}.")
