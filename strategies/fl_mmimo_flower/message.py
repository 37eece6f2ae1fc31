"""The wrapper for strategies of Flower's Message API."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from time import sleep
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_mmimo.aggregation.mean import Model
from fl_mmimo.common.errors import InputError
from fl_mmimo.engine.options import with_run_arguments
from fl_mmimo.loop import closing
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds.turns import USED
from fl_mmimo_flower import contents
from fl_mmimo_flower.contents import IncomingMessage, OutgoingMessage
from fl_mmimo_flower.grids import CohortGrid, LiveGrid, Stopped
from fl_mmimo_flower.reflection import arguments_by_name, temporary_attributes
from fl_mmimo_flower.roll_call import messages as roll_call
from fl_mmimo_flower.wrapper import Ended, Wrapper, noting

Evaluate = Callable[[int, ArrayRecord], MetricRecord | None]
_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")
_LEAST_NODES = ("min_available_nodes", "min_train_nodes", "min_evaluate_nodes")


class _Finished(Exception):
    """Raised to leave Flower's loop, which has no early stop."""


@with_run_arguments
class EnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.serverapp.strategy` to the cell, at the least energy.

    Wrap it outermost. The strategy's attributes are reachable through it, and `ledger` has the
    record. Call `start` on the wrapper.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> EnergyAware(FedAvg(fraction_train=0.1), design="sb", out="runs/mine").ledger
        <Ledger of 0 rounds>

    Args:
        strategy: The strategy to wrap.
        <arguments>

    Raises:
        InputError: If an argument is invalid, the strategy is of Flower's other API, or `out` holds
            a run already.
    """

    _api, _other_wrapper, _aggregation = Strategy, "LegacyEnergyAware", "aggregate_train"
    _least_cohort = "min_train_nodes"
    _original: Mapping[str, Any] | None = None
    _result: Result | None = None
    _timeout_s: float = 3600

    @noting
    def start(self, grid: Grid, *args: Any, **kwargs: Any) -> Result:
        """Run the wrapped strategy's own `start`, with the same arguments."""
        strategy, engine = self._strategy, self._engine
        if self._result is not None:
            raise InputError("This wrapper has already run. Create a new one for each run.")
        call = inspect.signature(strategy.start).bind(grid, *args, **kwargs)
        forwarded = arguments_by_name(call)
        if evaluate_fn := forwarded.get("evaluate_fn"):
            forwarded["evaluate_fn"] = self._watched(evaluate_fn)
        self._timeout_s = forwarded.get("timeout", self._timeout_s)
        engine.state.population.check_rounds(forwarded.get("num_rounds", 1))
        result = self._result = Result()
        try:
            with self._hooked(), suppress(_Finished):
                result = strategy.start(*call.args, **call.kwargs)
            engine.end()
        except BaseException as error:
            closing.close(engine, KeyboardInterrupt() if isinstance(error, Stopped) else error)
            raise
        closing.close(engine)
        if isinstance(getattr(result, "arrays", None), ArrayRecord):
            result.arrays = self._averaged(result.arrays)
        return result

    @noting
    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Let the strategy write its messages, and add each client's share of the plan."""
        has_policy = self._engine.options.policy is not None
        self._end_round()
        if self._result is not None and self._engine.reason_to_stop():
            raise _Finished
        if not self._goes_on():
            return []
        self._nodes.wait(lambda: len(list(grid.get_node_ids())))
        self._grid, self._nodes.round, self._model = grid, server_round, arrays
        live = self._live(grid)
        while has_policy and len(live) < self._least_nodes(grid):
            sleep(1)  # as the strategy would, which a policy shows only its cohort
            live = self._live(grid)
        self._begin(server_round, live, contents.of_model(arrays, config))
        write = partial(self._write_training, server_round, arrays, config)
        if has_policy:
            wanted = self._cohort_size(len(live))
            chosen = self._choose(wanted, partial(self._ask, arrays, config, grid))
            # The strategy is to address every node that it sees, and to wait for no more.
            everyone = {"fraction_train": 1.0, "min_train_nodes": len(chosen)}
            with self._set(everyone | {"min_available_nodes": 1}):
                messages = write(CohortGrid(grid, chosen)) if chosen else []
            self._check_addressed(messages, chosen)
        else:
            with self._shown(grid) as shown:
                wanted = len(messages := write(shown))
        return self._send(messages, partial(self._live, grid), wanted)

    @noting
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Settle the round, then let the strategy aggregate the replies in client order."""
        received = self._read(replies)
        present = {each.node for each in received if not roll_call.is_gone(each.message)}
        arrays, figures = self._aggregate(
            received,
            lambda ended: self._call("aggregate_train", server_round, self._seen(ended, received)),
            lambda nodes: roll_call.have_coder(
                self._grid, [n for n in nodes if n in present], self._timeout_s
            ),
        )
        metrics = MetricRecord(figures)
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
        arrays = self._averaged(arrays)
        with self._shown(grid) as shown:
            messages = list(self._call("configure_evaluate", server_round, arrays, config, shown))
        if not self._engine.evaluator.charges:
            return messages
        able = self._send_evaluation(self._outgoing(messages, arrays), partial(self._live, grid))
        nodes = {each.node for each in able.values()}
        return [each for each in messages if each.metadata.dst_node_id in nodes]

    @noting
    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The strategy's own metrics; the ledger takes the accuracy from them."""
        ended = self._settle_evaluation(received := self._read(replies))
        counts = {each.answer.weight for each, end in ended if each.answer and end in USED}
        metrics: MetricRecord | None = None
        if not self._stopped and counts != {0}:  # else their mean divides by zero
            metrics = self._call("aggregate_evaluate", server_round, self._seen(ended, received))
        self._engine.state.accuracy.report("federated", metrics)
        if self._result is None:  # the user runs the loop, and we see no more of this round
            self._end_round()
        elif metrics is not None:
            self._result.evaluate_metrics_clientapp[server_round] = metrics
        return metrics

    def summary(self) -> None:
        """Log the strategy's own summary."""
        self._strategy.summary()

    def _call(self, hook: str, *args: Any) -> Any:
        return self._own_method(self._strategy, hook)(*args)

    def _own_method(self, layer: Any, name: str) -> Any:
        hooked = self._original if layer is self._strategy else None
        return hooked[name] if hooked else getattr(layer, name)

    def _as_arrays(self, model: ArrayRecord) -> Model:
        return {key: array.numpy() for key, array in model.items()}

    def _as_model(self, arrays: Model, like: ArrayRecord) -> ArrayRecord:
        return ArrayRecord({key: Array(arrays[key]) for key in like})

    def _end_round(self) -> None:
        if self._engine.end() and self._result is None:  # a user's loop doesn't announce its end
            self._engine.note_status(Status.OPEN_ENDED)

    def _live(self, grid: Grid) -> list[int]:
        listed = dict.fromkeys(grid.get_node_ids())
        return self._nodes.live(listed, roll_call.on_grid(grid, self._timeout_s))

    @contextmanager
    def _shown(self, grid: Grid) -> Iterator[Grid]:
        """The grid without nodes that stand for no client. Nobody waits for the silent ones."""
        if roll_call.on_grid(grid, None).is_simulated:
            yield grid
            return
        silent = len(self._nodes.silent)
        present = len(self._live(grid)) if silent else 0
        least = {name: self._setting(name, 0) for name in _LEAST_NODES}
        with self._set(
            {name: present for name, n in least.items() if present < n <= present + silent}
        ):
            yield LiveGrid(grid, lambda: self._live(grid))

    def _least_nodes(self, grid: Grid) -> int:
        """How many nodes to wait for: none in a simulation, which has them all from the start."""
        if roll_call.on_grid(grid, None).is_simulated:
            return 0
        return int(self._setting("min_available_nodes", 1)) - len(self._nodes.silent)

    def _write_training(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[OutgoingMessage]:
        messages = self._call("configure_train", server_round, arrays, config, grid)
        return self._outgoing(list(messages), arrays)

    def _outgoing(self, messages: Sequence[Message], arrays: ArrayRecord) -> list[OutgoingMessage]:
        model_key = self._setting("arrayrecord_key", "arrays")
        config_key = self._setting("configrecord_key", "config")
        return contents.outgoing(messages, arrays, model_key, config_key)

    def _read(self, replies: Iterable[Message]) -> list[IncomingMessage]:
        weight_key = self._setting("weighted_by_key", "num-examples")
        return [IncomingMessage(each, weight_key) for each in replies]

    def _seen(
        self, ended: Ended[IncomingMessage], received: Sequence[IncomingMessage]
    ) -> list[Message]:
        """What the strategy gets: a failure stands for each reply that the cell has lost."""
        seen = [
            each.message
            if outcome in USED or each.answer is None
            else each.as_failure(f"fl-mmimo counts this client as {outcome}.")
            for each, outcome in ended
        ]
        return seen + [each.message for each in self._strays(received)]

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
            metrics = evaluate_fn(server_round, self._averaged(arrays))
            self._engine.state.accuracy.report("central", metrics)
            if self._result is not None and metrics is not None:
                self._result.evaluate_metrics_serverapp[server_round] = metrics
            return metrics

        return evaluate

    def _cohort_size(self, connected: int) -> int:
        """As many clients as the strategy would have sampled."""
        if (fraction := self._setting("fraction_train", None)) is None:
            return min(self._engine.options.scenario.clients_per_round, connected)
        return min(max(int(connected * fraction), self._setting("min_train_nodes", 1)), connected)

    @contextmanager
    def _set(self, settings: Mapping[str, float]) -> Iterator[None]:
        """Give the strategy these settings for a while, as far as it has them."""
        with ExitStack() as stack:
            for layer in self._layers():
                own = {name: value for name, value in settings.items() if name in vars(layer)}
                stack.enter_context(temporary_attributes(layer, own))
            yield

    def _ask(
        self, arrays: ArrayRecord, config: ConfigRecord, grid: Grid, nodes: list[int]
    ) -> list[IncomingMessage]:
        content = RecordDict({self._setting("arrayrecord_key", "arrays"): arrays})
        content[self._setting("configrecord_key", "config")] = ConfigRecord(
            {**config, "server-round": self._engine.state.round}
        )
        messages = [Message(content, node, "evaluate") for node in nodes]
        return self._read(grid.send_and_receive(messages, timeout=self._timeout_s))
