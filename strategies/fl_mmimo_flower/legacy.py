"""The wrapper for strategies of `flwr.server.strategy`."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flwr.common import Code, EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from fl_mmimo.model.errors import FlMmimoError
from fl_mmimo.model.notes import warn
from fl_mmimo.rounds import messages
from fl_mmimo.rounds.messages import Download, Reply, find_number
from fl_mmimo_flower import payload
from fl_mmimo_flower.wrapper import Wrapper

REDRAW_AFTER_S = 0.5


class _SteeredManager(ClientManager):
    """Reports the true pool, and samples by the selection policy."""

    def __init__(
        self, manager: ClientManager, choose: Callable[[int, Any], list[ClientProxy]]
    ) -> None:
        self._manager, self._choose = manager, choose

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manager, name)

    def num_available(self) -> int:
        return self._manager.num_available()

    def register(self, client: ClientProxy) -> bool:
        return self._manager.register(client)

    def unregister(self, client: ClientProxy) -> None:
        self._manager.unregister(client)

    def all(self) -> dict[str, ClientProxy]:
        return self._manager.all()

    def wait_for(self, num_clients: int, timeout: int = 86400) -> bool:
        return self._manager.wait_for(num_clients, timeout)

    def sample(
        self, num_clients: int, min_num_clients: int | None = None, criterion: Any = None
    ) -> list[ClientProxy]:
        self.wait_for(min_num_clients or num_clients)
        return self._choose(num_clients, criterion)


class LegacyEnergyAware(Wrapper, Strategy):
    """Charges each round of a `flwr.server.strategy` to the cell, at the least energy.

    Wrap it outermost. The strategy's attributes are reachable through it.
    """

    _api, _other_wrapper = Strategy, "EnergyAware"
    _stopped = False
    _redraw: threading.Timer | None = None

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """The strategy's own."""
        initial: Parameters | None = self._strategy.initialize_parameters(
            client_manager=client_manager
        )
        return initial

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Let the strategy write its instructions, and add each client's share of the plan."""
        run = self._run
        self._end_round()
        if reason := run.recorder.reason_to_stop():
            # This loop can't be left early, so its remaining rounds stay empty.
            if not self._stopped:
                warn(f"The run has ended after round {run.round}: {reason}.")
            self._stopped = True
            return []
        self._nodes.wait(client_manager.num_available)
        download = payload.measure(parameters.tensors, {})
        run.begin(server_round, self._connected(client_manager), download)
        chosen: list[int] = []
        wanted: list[int] = []

        def choose(count: int, criterion: Any) -> list[ClientProxy]:
            proxies, ids = client_manager.all(), self._nodes.ids
            run.population.enter_round(server_round, self._connected(client_manager))
            allowed = [c for cid, c in self._nodes.client.items() if cid in proxies]
            allowed = [c for c in allowed if not criterion or criterion.select(proxies[ids[c]])]
            wanted.append(count)
            chosen[:] = run.choose(
                count,
                lambda some: self._ask({c: proxies[ids[c]] for c in some}, parameters),
                allowed,
            )
            return [proxies[ids[client]] for client in chosen]

        steered = _SteeredManager(client_manager, choose) if run.options.policy else client_manager
        orders = self._strategy.configure_fit(
            server_round=server_round, parameters=parameters, client_manager=steered
        )
        if any(proxy.cid not in self._nodes.client for proxy, _ in orders):  # it waited for more
            run.population.enter_round(server_round, self._connected(client_manager))
        clients = [self._nodes.client[proxy.cid] for proxy, _ in orders]
        if run.options.policy:
            self._check_addressed(clients, chosen)
        shares = run.plan(clients, self._download([order for _, order in orders], download))
        self._check_private_cohort(len(shares), max(wanted, default=len(orders)))
        return [
            (proxy, FitIns(order.parameters, {**order.config, **shares[client]}))
            for client, (proxy, order) in zip(clients, orders, strict=True)
            if client in shares
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Settle the round, then let the strategy aggregate the results in client order."""
        by_client = dict(sorted((self._nodes.client[pair[0].cid], pair) for pair in results))
        heard = {
            client: Reply(
                payload.measure(fit.parameters.tensors, fit.metrics).bits,
                fit.num_examples,
                fit.metrics,
            )
            for client, (_, fit) in by_client.items()
        }
        outcomes = self._run.settle({client: each for client, each in heard.items() if each.bits})
        flat = sum(outcomes.get(client) == "battery" for client in by_client)
        self._check_private_cohort(len(results) - flat, len(results))
        lost = [pair for c, pair in by_client.items() if outcomes.get(c) in ("failed", "dropout")]
        parameters, metrics = self._strategy.aggregate_fit(
            server_round=server_round,
            results=[pair for c, pair in by_client.items() if outcomes.get(c) == "trained"],
            failures=[*failures, *lost],
        )
        return parameters, self._with_energy(metrics)

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """The strategy's own; the ledger takes the accuracy from it."""
        result: tuple[float, dict[str, Scalar]] | None = None
        if not self._stopped:
            result = self._strategy.evaluate(server_round=server_round, parameters=parameters)
            self._run.report_accuracy("central", result[1] if result else None)
        return result

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """The strategy's own instructions."""
        orders: list[tuple[ClientProxy, EvaluateIns]] = []
        if not self._stopped:
            orders = self._strategy.configure_evaluate(
                server_round=server_round, parameters=parameters, client_manager=client_manager
            )
        if not orders:
            self._end_round()
        elif self._run.options.charge_evaluation:
            known = self._nodes.client
            asked = [known[proxy.cid] for proxy, _ in orders if proxy.cid in known]
            download = self._download([order for _, order in orders], self._run.estimates.download)
            self._evaluating = asked, download
        return orders

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, dict[str, Scalar]]:
        """The strategy's own metrics. This ends the round."""
        known, run = self._nodes.client, self._run
        results = sorted(results, key=lambda pair: known.get(pair[0].cid, len(known)))
        if run.options.charge_evaluation:
            heard = {known[p.cid]: _report(each) for p, each in results if p.cid in known}
            run.evaluated(self._evaluating[0], heard, self._evaluating[1])
        # By default these strategies discard the clients' metrics, so we weigh them ourselves.
        keys = [run.options.accuracy_key] if run.options.accuracy_key else messages.ACCURACY_KEYS
        scores = [(find_number(each.metrics, keys), each.num_examples) for _, each in results]
        if total := sum(count for score, count in scores if score is not None):
            mean = sum(score * count for score, count in scores if score is not None) / total
            run.report_accuracy("federated", {keys[0]: mean})
        loss, metrics = self._strategy.aggregate_evaluate(
            server_round=server_round, results=results, failures=failures
        )
        run.report_accuracy("federated", metrics)
        self._end_round()
        return loss, metrics

    def _end_round(self) -> None:
        """Record the round. We can't tell the last one, so the plot follows each pause."""
        if not self._run.end():
            return
        self._run.recorder.note(status=self._run.recorder.reason_to_stop() or "open-ended")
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

    def _connected(self, manager: ClientManager) -> list[int]:
        proxies = dict(manager.all())
        grid = getattr(next(iter(proxies.values()), None), "grid", None)
        return self._nodes.connected(list(proxies), grid)

    def _download(self, orders: Sequence[FitIns | EvaluateIns], otherwise: Download) -> Download:
        sizes = (payload.measure(order.parameters.tensors, order.config) for order in orders)
        return payload.largest(sizes, otherwise)

    def _ask(self, proxies: dict[int, ClientProxy], parameters: Parameters) -> dict[int, Reply]:
        make_config = self._setting("on_evaluate_config_fn", None)
        order = EvaluateIns(parameters, make_config(self._run.round) if make_config else {})
        with ThreadPoolExecutor() as pool:
            calls = {
                c: pool.submit(p.evaluate, order, None, self._run.round) for c, p in proxies.items()
            }
        results = {client: call.result() for client, call in calls.items() if not call.exception()}
        return {c: _report(each) for c, each in results.items() if each.status.code == Code.OK}


def _report(result: EvaluateRes) -> Reply:
    return Reply(0.0, result.num_examples, {**result.metrics, "loss": result.loss})
