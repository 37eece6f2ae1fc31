"""The wrapper for strategies of `flwr.server.strategy`."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from fl_mmimo.cell.population import MAX_CLIENTS
from fl_mmimo.model.errors import FlMmimoError, InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.rounds.messages import Download, Reply, find_number
from fl_mmimo.rounds.turns import IN_VAIN, USED, Outcome
from fl_mmimo_flower import model_size, payload, roll_call
from fl_mmimo_flower.coding.legacy import as_content, as_parameters
from fl_mmimo_flower.coding.records import LEGACY_DOWN, LEGACY_UP
from fl_mmimo_flower.coding.server import UNDER_SECAGG, Coder
from fl_mmimo_flower.meter import report
from fl_mmimo_flower.reflection import called_from, temporary_attributes
from fl_mmimo_flower.replies import Answer
from fl_mmimo_flower.wrapper import Wrapper, noting

REDRAW_AFTER_S = 0.5
WAIT_S = 86_400  # for enough nodes, as Flower does
_SECAGG = "flwr.server.workflow.secure_aggregation"

Order = TypeVar("Order", FitIns, EvaluateIns)
Result = TypeVar("Result")


class LegacyEnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.server.strategy` to the cell, at the least energy.

    Wrap it outermost. The strategy's attributes are reachable through it.
    """

    _api, _other_wrapper, _aggregation = Strategy, "EnergyAware", "aggregate_fit"
    _redraw: threading.Timer | None = None

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """The strategy's own."""
        initial: Parameters | None = self._strategy.initialize_parameters(
            client_manager=client_manager
        )
        return initial

    @noting
    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Let the strategy write its instructions, and add each client's share of the plan."""
        run = self._run
        if self._coder and called_from(_SECAGG):  # which a strategy can't see in any other way
            raise InputError(UNDER_SECAGG)
        self._end_round()
        if not self._goes_on():
            return []
        self._nodes.wait(client_manager.num_available)
        model = payload.tensors_in(parameters.tensors)
        self._begin(
            server_round, self._live(client_manager), model_size.download(model, model, model, [])
        )
        chosen: list[int] = []
        wanted: list[int] = []

        def sample(
            num_clients: int, min_num_clients: int | None = None, criterion: Any = None, **_: Any
        ) -> list[ClientProxy]:
            client_manager.wait_for(min_num_clients or num_clients, WAIT_S)
            self._connect(live := self._live(client_manager))
            listed = dict(client_manager.all())
            proxies = {self._nodes.client[node]: listed[node] for node in live if node in listed}
            allowed = [
                c for c, proxy in proxies.items() if not criterion or criterion.select(proxy)
            ]
            wanted.append(num_clients)
            chosen[:] = run.choose(
                num_clients,
                lambda some: self._ask({c: proxies[c] for c in some}, parameters),
                allowed,
            )
            return [proxies[client] for client in chosen]

        # The strategy keeps its own manager, whose class and other methods it may rely on.
        with temporary_attributes(client_manager, {"sample": sample} if run.options.policy else {}):
            orders = self._strategy.configure_fit(
                server_round=server_round, parameters=parameters, client_manager=client_manager
            )
        offers, by_client = self._offers(orders, parameters, client_manager)
        if run.options.policy:
            self._check_addressed(list(offers), chosen)
        if self._coder:
            offers, by_client = self._coded(self._coder, offers, by_client)
        shares = run.plan(offers)
        self._asked = {client: by_client[client][0] for client in shares}
        self._check_private_cohort(len(shares), max(wanted, default=len(orders)))
        return [
            (proxy, FitIns(order.parameters, {**order.config, **shares[client]}))
            for client, (proxy, order) in by_client.items()
            if client in shares
        ]

    @noting
    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Settle the round, then let the strategy aggregate the results in client order."""
        # SecAgg hands the strategy its one sum in the place of every client's update.
        summed = len(results) > 1 and len({id(fit.parameters) for _, fit in results}) == 1
        by_client, parameters, metrics = self._sort(results), None, {}
        try:
            if self._coder:
                by_client, unread = self._decoded(self._coder, by_client)
                failures = [*failures, *unread]
            heard = self._as_sent(self._heard(by_client))
            outcomes = self._run.settle(heard, summed)
            if Outcome.NO_DATA not in outcomes.values():
                arrived, lost = _as_they_arrived(by_client, outcomes)
                parameters, metrics = self._strategy.aggregate_fit(
                    server_round=server_round, results=arrived, failures=[*failures, *lost]
                )
        except Exception:
            self._run.abort()
            raise
        self._aggregated(heard, outcomes, gave=parameters is not None or bool(metrics))
        return parameters, self._with_energy(metrics)

    @noting
    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """The strategy's own; the ledger takes the accuracy from it."""
        result: tuple[float, dict[str, Scalar]] | None = None
        if not self._stopped:
            result = self._strategy.evaluate(server_round=server_round, parameters=parameters)
            if result or self._setting("evaluate_fn", None):
                self._run.report_accuracy("central", result and {"loss": result[0], **result[1]})
        return result

    @noting
    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """The strategy's own instructions. Charged ones go only to clients that can answer."""
        orders: list[tuple[ClientProxy, EvaluateIns]] = []
        if not self._stopped:
            orders = self._strategy.configure_evaluate(
                server_round=server_round, parameters=parameters, client_manager=client_manager
            )
        if orders and self._run.charges_evaluation:
            offers, by_client = self._offers(orders, parameters, client_manager)
            able = self._run.plan_evaluation(offers)
            orders = [(p, _metered(order, c)) for c, (p, order) in by_client.items() if c in able]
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
        by_client, run = self._sort(results), self._run
        results, lost = list(by_client.values()), list[tuple[ClientProxy, EvaluateRes]]()
        if run.charges_evaluation:
            heard = {client: self._read(*pair) for client, pair in by_client.items()}
            results, lost = _as_they_arrived(by_client, run.settle_evaluation(heard))
        # By default these strategies discard the clients' metrics, so we weigh them ourselves.
        keys = run.accuracy.keys
        scores = [(find_number(each.metrics, keys), each.num_examples) for _, each in results]
        if total := sum(count for score, count in scores if score is not None):
            mean = sum(score * count for score, count in scores if score is not None) / total
            run.report_accuracy("federated", {keys[0]: mean})
        loss, metrics = None, {}
        if not results or any(count for _, count in scores):  # else their mean divides by zero
            loss, metrics = self._strategy.aggregate_evaluate(
                server_round=server_round, results=results, failures=[*failures, *lost]
            )
        run.report_accuracy("federated", {"loss": loss, **metrics})
        self._end_round()
        return loss, metrics

    def _end_round(self) -> None:
        """Record the round. We can't tell the last one, so the plot follows each pause."""
        if not self._run.end():
            return
        self._run.recorder.note(status=self._run.status("open-ended"))
        if self._redraw:
            self._redraw.cancel()
            self._redraw.join()
        if self._run.round == 1:
            self._draw()
        elif self._run.options.out:
            self._redraw = threading.Timer(REDRAW_AFTER_S, self._draw_if_wanted)
            self._redraw.daemon = False
            self._redraw.start()

    def _draw_if_wanted(self) -> None:
        if (out := self._run.options.out) and out.is_dir():
            try:
                self._draw()
            except FlMmimoError as error:
                warn(str(error))

    def _live(self, manager: ClientManager) -> list[str]:
        proxies = dict(manager.all())
        grid = getattr(next(iter(proxies.values()), None), "grid", None)
        live = self._nodes.live(list(proxies), grid, roll_call.on_proxies(proxies))
        for replaced in (proxies.keys() & self._nodes.client.keys()) - set(live):
            manager.unregister(proxies[replaced])  # so that the strategy doesn't sample it
        return live

    def _offers(
        self,
        orders: Sequence[tuple[ClientProxy, Order]],
        parameters: Parameters,
        manager: ClientManager,
    ) -> tuple[dict[int, Download], dict[int, tuple[ClientProxy, Order]]]:
        addressed = [proxy.cid for proxy, _ in orders]
        by_client = self._by_client(addressed, orders, lambda: self._live(manager))
        model, sizes = payload.tensors_in(parameters.tensors), {}
        for at, order in {id(order): order for _, order in orders}.items():
            sent = payload.tensors_in(order.parameters.tensors)
            sizes[at] = model_size.download(model, sent, sent, [order.config])
        return {client: sizes[id(order)] for client, (_, order) in by_client.items()}, by_client

    def _coded(
        self,
        coder: Coder,
        offers: dict[int, Download],
        orders: dict[int, tuple[ClientProxy, FitIns]],
    ) -> tuple[dict[int, Download], dict[int, tuple[ClientProxy, FitIns]]]:
        distinct = {id(order.parameters): order.parameters for _, order in orders.values()}
        shared = {at: as_content(LEGACY_DOWN, each) for at, each in distinct.items()}
        plain = {client: shared[id(order.parameters)] for client, (_, order) in orders.items()}
        bodies, offers = coder.send(self._run, plain, offers)
        for client, (proxy, order) in orders.items():
            parameters = as_parameters(bodies[client], order.parameters)
            orders[client] = proxy, FitIns(parameters, {**order.config, **coder.terms(client)})
        return offers, orders

    def _decoded(
        self, coder: Coder, results: dict[int, tuple[ClientProxy, FitRes]]
    ) -> tuple[dict[int, tuple[ClientProxy, FitRes]], list[tuple[ClientProxy, FitRes]]]:
        """The results with ordinary arrays, and those that couldn't be read."""
        opened = coder.receive(
            self._run,
            {client: as_content(LEGACY_UP, fit.parameters) for client, (_, fit) in results.items()},
            self._asked,
            lambda some: roll_call.coders_on_proxies([self._asked[client] for client in some]),
        )
        for client, content in opened.items():
            fit = results[client][1]
            fit.parameters = as_parameters(content, fit.parameters)
        unread = [pair for client, pair in results.items() if client not in opened]
        return {client: results[client] for client in opened}, unread

    def _sort(
        self, results: Sequence[tuple[ClientProxy, Result]]
    ) -> dict[int, tuple[ClientProxy, Result]]:
        """In client order. A node that came in time for an evaluation alone has no number yet."""
        numbers = [
            self._nodes.client.get(p.cid, MAX_CLIENTS + at) for at, (p, _) in enumerate(results)
        ]
        return dict(sorted(zip(numbers, results, strict=True), key=lambda pair: pair[0]))

    def _heard(self, results: Mapping[int, tuple[ClientProxy, FitRes]]) -> dict[int, Reply]:
        heard, needs_arrays = {}, self._needs_arrays()
        for client, (proxy, fit) in results.items():
            tensors, meter = payload.tensors_in(fit.parameters.tensors), report.take(fit.metrics)
            if tensors or (fit.metrics and not needs_arrays):
                answer = Answer(tensors, [fit.metrics], fit.metrics, fit.num_examples, meter)
                heard[client] = self._reply(proxy.cid, answer, training=True)
        return heard

    def _read(self, proxy: ClientProxy, result: EvaluateRes) -> Reply:
        meter, metrics = report.take(result.metrics), {**result.metrics, "loss": result.loss}
        answer = Answer([], [result.metrics], metrics, result.num_examples, meter)
        return self._reply(proxy.cid, answer, training=False)

    def _ask(self, proxies: dict[int, ClientProxy], parameters: Parameters) -> dict[int, Reply]:
        make_config = self._setting("on_evaluate_config_fn", None)
        order = EvaluateIns(parameters, make_config(self._run.round) if make_config else {})
        with ThreadPoolExecutor() as pool:
            calls = {
                c: pool.submit(p.evaluate, _metered(order, c), None, self._run.round)
                for c, p in proxies.items()
            }
        results = {client: call.result() for client, call in calls.items() if not call.exception()}
        return {
            c: self._read(proxies[c], each)
            for c, each in results.items()
            if each.status.code == Code.OK
        }


def _metered(order: EvaluateIns, client: int) -> EvaluateIns:
    return EvaluateIns(order.parameters, {**order.config, report.WRAPPED: client})


def _as_they_arrived(
    results: Mapping[int, Result], outcomes: Mapping[int, Outcome]
) -> tuple[list[Result], list[Result]]:
    """The results that count, and those that the cell or a battery has lost."""
    ends = [(outcomes.get(client, Outcome.DROPPED), each) for client, each in results.items()]
    arrived = [result for outcome, result in ends if outcome in USED]
    return arrived, [result for outcome, result in ends if outcome in IN_VAIN]
