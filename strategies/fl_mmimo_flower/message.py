"""The wrapper for strategies of Flower's Message API."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_mmimo.model.errors import FlMmimoError, InputError
from fl_mmimo.rounds.messages import Reply, find_number
from fl_mmimo_flower import payload
from fl_mmimo_flower.grids import CohortGrid, Stopped
from fl_mmimo_flower.reflection import arguments_by_name, temporary_attributes
from fl_mmimo_flower.wrapper import Wrapper

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]
_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class _Finished(Exception):
    """Leaves Flower's loop, which has no early stop."""


class EnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.serverapp.strategy` to the cell, at the least energy.

    Wrap it outermost and call `start` on it. The strategy's attributes are reachable through it.
    """

    _api, _other_wrapper = Strategy, "LegacyEnergyAware"
    _original: Mapping[str, Any] | None = None
    _result: Result | None = None
    _timeout_s: float = 3600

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
            self._run.end()
            status = run.recorder.reason_to_stop() or "finished"
        except _Finished as reason:
            result, status = self._result, str(reason)
        except (KeyboardInterrupt, Stopped):
            status = "interrupted"
            raise
        except Exception:
            with suppress(FlMmimoError):  # the energy of a round that was settled is spent
                if run.settled:
                    run.end()
            raise
        finally:
            with ExitStack() as stack:
                if status in ("failed", "interrupted"):  # a full disk must not hide the cause
                    stack.enter_context(suppress(FlMmimoError))
                run.recorder.note(status=status)
                self._draw()
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Let the strategy write its messages, and add each client's share of the plan."""
        run, nodes = self._run, self._nodes
        self._run.end()
        if self._result is not None and (reason := run.recorder.reason_to_stop()):
            raise _Finished(reason)
        nodes.wait(lambda: len(list(grid.get_node_ids())))
        connected = nodes.connected(list(grid.get_node_ids()), grid)
        download = payload.measure((array.data for array in arrays.values()), config)
        run.begin(server_round, connected, download)
        if run.options.policy is None:
            messages = list(self._call("configure_train", server_round, arrays, config, grid))
            wanted = len(messages)
        else:
            wanted = self._cohort_size(len(connected))
            cohort = run.choose(wanted, lambda clients: self._ask(clients, arrays, config, grid))
            messages = self._configure_for(cohort, server_round, arrays, config, grid)
        addressed = [message.metadata.dst_node_id for message in messages]
        clients = nodes.connected(addressed, grid)
        if max(clients, default=0) >= run.population.count:  # the strategy waited for more nodes
            run.population.enter_round(
                server_round, nodes.connected(list(grid.get_node_ids()), grid)
            )
        sizes = (payload.measure_content(message.content) for message in messages)
        shares = run.plan(clients, payload.largest(sizes, download))
        self._check_private_cohort(len(shares), wanted)
        self._sent = {c: m for c, m in zip(clients, messages, strict=True) if c in shares}
        for client, message in self._sent.items():
            message.content = self._with_share(message.content, shares[client])
        return list(self._sent.values())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Settle the round, then let the strategy aggregate the replies in client order."""
        by_client, strays = self._sort(replies)
        heard = {
            client: self._report(reply)
            for client, reply in by_client.items()
            if reply.has_content()
        }
        outcomes = self._run.settle({client: each for client, each in heard.items() if each.bits})
        passed_on = []
        for client, reply in by_client.items():
            if outcomes.get(client) == "trained" or reply.has_error():
                passed_on.append(reply)
            elif outcomes.get(client) in ("failed", "dropout"):
                why = "dropped out" if outcomes[client] == "dropout" else "returned no model"
                error = Error(ErrorCode.UNKNOWN, f"The client {why}.")
                passed_on.append(Message(error=error, metadata=reply.metadata))  # type: ignore[call-overload]
        self._check_private_cohort(
            len(self._sent) - list(outcomes.values()).count("battery"), len(self._sent)
        )
        self._sent = {}
        arrays, metrics = self._call("aggregate_train", server_round, passed_on + strays)
        metrics = MetricRecord(self._with_energy(metrics))
        if self._result is not None:
            self._result.arrays = self._result.arrays if arrays is None else arrays
            self._result.train_metrics_clientapp[server_round] = metrics
        elif (
            self._setting("fraction_evaluate", 1) == 0
        ):  # the user's own loop, with nothing to come
            self._run.end()
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The strategy's own messages."""
        messages = list(self._call("configure_evaluate", server_round, arrays, config, grid))
        if self._run.options.charge_evaluation:
            asked = [self._nodes.client.get(message.metadata.dst_node_id) for message in messages]
            sizes = (payload.measure_content(message.content) for message in messages)
            self._evaluating = asked, payload.largest(sizes, self._run.estimates.download)
        return messages

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The strategy's own metrics; the ledger takes the accuracy from them."""
        by_client, strays = self._sort(replies)
        if self._run.options.charge_evaluation:
            asked, download = self._evaluating
            heard = {
                c: self._report(reply) for c, reply in by_client.items() if reply.has_content()
            }
            self._run.evaluated([client for client in asked if client is not None], heard, download)
        replies = [*by_client.values(), *strays]
        metrics: MetricRecord | None = self._call("aggregate_evaluate", server_round, replies)
        self._run.report_accuracy("federated", metrics)
        if self._result is not None and metrics is not None:
            self._result.evaluate_metrics_clientapp[server_round] = metrics
        if self._result is None:  # the user runs the loop, and we see no more of this round
            self._run.end()
        return metrics

    def summary(self) -> None:
        """The strategy's own."""
        self._strategy.summary()

    def _call(self, hook: str, *args: Any) -> Any:
        return (self._original[hook] if self._original else getattr(self._strategy, hook))(*args)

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
        return {c: self._report(reply) for c, reply in replies.items() if reply.has_content()}

    def _with_share(self, content: RecordDict, share: Mapping[str, float]) -> RecordDict:
        """A round's messages share their records, so each client needs its own copies."""
        own, key = RecordDict(dict(content.items())), self._setting("configrecord_key", "config")
        key = key if key in content.config_records else next(iter(content.config_records), "mmimo")
        own[key] = ConfigRecord({**copy.copy(content.config_records.get(key, {})), **share})
        return own

    def _sort(self, replies: Iterable[Message]) -> tuple[dict[int, Message], list[Message]]:
        """Replies in client order, and those from elsewhere, such as notices of expiry."""
        by_client, strays = {}, []
        for reply in replies:
            if (client := self._nodes.client.get(reply.metadata.src_node_id)) is None:
                strays.append(reply)
            else:
                by_client[client] = reply
        return dict(sorted(by_client.items())), strays

    def _report(self, reply: Message) -> Reply:
        records = reply.content.metric_records.values()
        metrics = {key: value for record in records for key, value in record.items()}
        keys = ["num-examples", self._setting("weighted_by_key", "num-examples")]
        return Reply(
            payload.measure_content(reply.content).bits, find_number(metrics, keys), metrics
        )
