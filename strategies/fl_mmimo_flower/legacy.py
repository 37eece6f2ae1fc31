"""The wrapper for strategies of `flwr.server.strategy`."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import MappingProxyType
from typing import Any, cast

from flwr.common import (
    Code,
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    Parameters,
    Scalar,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from fl_mmimo.aggregation.mean import Model
from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.engine.options import with_run_arguments
from fl_mmimo.records.rows import Status
from fl_mmimo.report.tables import plot_run
from fl_mmimo.rounds.turns import USED, Outcome
from fl_mmimo_flower import instructions, releases, remedies
from fl_mmimo_flower.coding_terms import UNDER_SECAGG
from fl_mmimo_flower.instructions import IncomingResult
from fl_mmimo_flower.meter_report import WRAPPED
from fl_mmimo_flower.reflection import called_from, temporary_attributes
from fl_mmimo_flower.roll_call import proxies as roll_call
from fl_mmimo_flower.wrapper import Ended, Wrapper, noting

REDRAW_AFTER_S = 0.5
WAIT_S = 86_400  # for enough nodes, as Flower does
_SECAGG = "flwr.server.workflow.secure_aggregation"


@with_run_arguments
class LegacyEnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.server.strategy` to the cell, at the least energy.

    Wrap it outermost. The strategy's attributes are reachable through it, and `ledger` has the
    record. It works from Flower 1.5 on.

    Example:
        >>> from flwr.server.strategy import FedAvg
        >>> LegacyEnergyAware(FedAvg(fraction_fit=0.1), design="sb", out="runs/mine").ledger
        <Ledger of 0 rounds>

    Args:
        strategy: The strategy to wrap.
        <arguments>

    Raises:
        InputError: If an argument is invalid, the strategy is of Flower's other API, or `out` holds
            a run already.
    """

    _api, _other_wrapper, _aggregation = Strategy, "EnergyAware", "aggregate_fit"
    _least_cohort = "min_fit_clients"
    _awaits_results = False
    _redraw: threading.Timer | None = None
    _proxies: Mapping[str, ClientProxy] = MappingProxyType({})  # of every node so far

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """The strategy's own first model."""
        initial: Parameters | None = self._strategy.initialize_parameters(
            client_manager=client_manager
        )
        return initial

    @noting
    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Let the strategy write its instructions, and add each client's share of the plan."""
        options, live = self._engine.options, partial(self._live, client_manager)
        if options.compression and called_from(_SECAGG):  # a strategy can't see it in another way
            raise InputError(UNDER_SECAGG)
        if not self._engine.uplink.shows_updates and called_from(_SECAGG):
            self._engine.uplink.check_single_updates("secure aggregation")
        self._end_round()
        if not self._goes_on():
            return []
        self._nodes.wait(client_manager.num_available)
        self._nodes.round, self._model = server_round, parameters
        self._begin(server_round, live(), instructions.of_model(parameters))
        chosen: list[str] = []
        wanted: list[int] = []

        def sample(
            num_clients: int, min_num_clients: int | None = None, criterion: Any = None, **_: Any
        ) -> list[ClientProxy]:
            client_manager.wait_for(min_num_clients or num_clients, WAIT_S)
            self._connect(nodes := live())
            allowed = [n for n in nodes if not criterion or criterion.select(self._proxies[n])]
            wanted.append(num_clients)
            chosen[:] = self._choose(num_clients, partial(self._ask, parameters), allowed)
            return [self._proxies[node] for node in chosen]

        # The strategy keeps its own manager, whose class and other methods it may rely on.
        with temporary_attributes(client_manager, {"sample": sample} if options.policy else {}):
            pairs = self._strategy.configure_fit(
                server_round=server_round, parameters=parameters, client_manager=client_manager
            )
        messages = instructions.outgoing(pairs, parameters)
        if options.policy:
            self._check_addressed(messages, chosen)
        sent = self._send(messages, live, max(wanted, default=len(pairs)))
        self._awaits_results = bool(sent)
        return sent

    @noting
    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Settle the round, then let the strategy aggregate the results in client order."""
        self._awaits_results = False
        # SecAgg hands the strategy its one sum in the place of every client's update.
        summed = len(results) > 1 and len({id(fit.parameters) for _, fit in results}) == 1
        return self._aggregate(
            [IncomingResult(*pair) for pair in results],
            lambda ended: self._strategy.aggregate_fit(
                server_round=server_round, **_results_and_failures(ended, failures)
            ),
            lambda nodes: roll_call.have_coder({node: self._proxies[node] for node in nodes}),
            summed,
        )

    @noting
    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """The strategy's own evaluation; the ledger takes the accuracy from it."""
        result: tuple[float, dict[str, Scalar]] | None = None
        if not self._stopped:
            parameters = self._averaged(parameters)
            result = self._strategy.evaluate(server_round=server_round, parameters=parameters)
            if result or self._setting("evaluate_fn", None):
                metrics = result and {"loss": result[0], **result[1]}
                self._engine.state.accuracy.report("central", metrics)
        return result

    @noting
    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """The strategy's own instructions. Charged ones go only to clients that can answer."""
        orders: list[tuple[ClientProxy, EvaluateIns]] = []
        if not self._stopped:
            parameters = self._averaged(parameters)
            orders = self._strategy.configure_evaluate(
                server_round=server_round, parameters=parameters, client_manager=client_manager
            )
        if orders and self._engine.evaluator.charges:
            messages = instructions.outgoing(orders, parameters)
            able = self._send_evaluation(messages, partial(self._live, client_manager))
            orders = [each.completed({WRAPPED: client}, None) for client, each in able.items()]
        if not orders:
            self._end_round()
        return orders

    @noting
    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        """The strategy's own metrics. This ends the round."""
        received = [IncomingResult(*pair) for pair in results]
        ended, accuracy = self._settle_evaluation(received), self._engine.state.accuracy
        if not self._engine.evaluator.charges:
            ended += [(each, Outcome.ANSWERED) for each in self._strays(received)]
        answers = [each.answer for each, outcome in ended if each.answer and outcome in USED]
        accuracy.report_mean(answers)  # by default, these strategies discard the clients' metrics
        loss, metrics = None, {}
        if not answers or any(each.weight for each in answers):  # else their mean divides by zero
            loss, metrics = self._strategy.aggregate_evaluate(
                server_round=server_round, **_results_and_failures(ended, failures)
            )
        accuracy.report("federated", {"loss": loss, **metrics})
        self._end_round()
        return loss, metrics

    def _as_arrays(self, model: Parameters) -> Model:
        return {str(at): each for at, each in enumerate(parameters_to_ndarrays(model))}

    def _as_model(self, arrays: Model, like: Parameters) -> Parameters:
        return ndarrays_to_parameters(list(arrays.values()))

    def _end_round(self) -> None:
        """Record the round. We can't tell the last one, so the plot follows each pause."""
        engine = self._engine
        if self._awaits_results:
            warn(
                "results-unseen",
                "The server didn't pass a round's results to aggregate_fit, so its clients count "
                "as failed and their work is estimated. If your Server aggregates by itself, "
                "have it call the strategy's aggregate_fit too.",
            )
        if not engine.end():
            return
        engine.note_status(Status.OPEN_ENDED)
        if self._redraw:
            self._redraw.cancel()
            self._redraw.join()
        if engine.state.round == 1:
            plot_run(engine.ledger)
        elif engine.options.out:
            self._redraw = threading.Timer(REDRAW_AFTER_S, self._draw_if_wanted)
            self._redraw.daemon = False
            self._redraw.start()

    def _draw_if_wanted(self) -> None:
        if (
            (out := self._engine.options.out)
            and out.is_dir()
            and self._engine.state.recorder.is_writing
        ):
            try:
                plot_run(self.ledger)
            except FlMmimoError as error:
                warn("unwritten-plot", str(error))

    def _live(self, manager: ClientManager) -> list[str]:
        proxies = dict(manager.all())
        self._proxies = {**self._proxies, **proxies}
        under_app = releases.grid_of(next(iter(self._proxies.values()), None)) is not None
        takes_mods = under_app and releases.offers("meter_mod")
        self._nodes.remedies = remedies.WITH_MODS if takes_mods else remedies.WITHOUT_MODS
        self._engine.advice = self._nodes.remedies.on_work
        live = self._nodes.live(proxies.keys(), roll_call.on_proxies(proxies))
        for replaced in (proxies.keys() & self._nodes.client.keys()) - set(live):
            manager.unregister(proxies[replaced])  # so that the strategy doesn't sample it
        return live

    def _ask(self, parameters: Parameters, nodes: list[str]) -> list[IncomingResult]:
        round_, make_config = self._engine.state.round, self._setting("on_evaluate_config_fn", None)
        config, timeout_s = make_config(round_) if make_config else {}, roll_call.round_timeout_s()

        def evaluate(node: str) -> EvaluateRes:
            instruction = EvaluateIns(parameters, {**config, WRAPPED: self._nodes.client[node]})
            method = self._proxies[node].evaluate
            return cast(EvaluateRes, releases.call(method, instruction, timeout_s, round_))

        with ThreadPoolExecutor() as pool:
            calls = {node: pool.submit(evaluate, node) for node in nodes}
        return [
            IncomingResult(self._proxies[node], call.result())
            for node, call in calls.items()
            if not call.exception() and call.result().status.code == Code.OK
        ]


def _results_and_failures(ended: Ended[IncomingResult], failures: Sequence[Any]) -> dict[str, Any]:
    """A strategy's arguments. A result that the cell or a battery has lost is a failure."""
    return {
        "results": [each.pair for each, outcome in ended if outcome in USED],
        "failures": [*failures, *(each.pair for each, outcome in ended if outcome not in USED)],
    }
