"""One description of a run, carried out on either of Flower's APIs."""

from dataclasses import dataclass, field

import flwr.server.strategy as legacy
import flwr.serverapp.strategy as message
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.common import FitIns, ndarrays_to_parameters, parameters_to_ndarrays

from fl_mmimo_flower import EnergyAware, LegacyEnergyAware
from fl_mmimo_flower.local_grid import FIRST_NODE_ID
from toy_clients import first_model
from toy_flower import Toy


@dataclass
class Server:
    """What the strategy does beyond FedAvg."""

    kind: str = "FedAvg"
    fraction: float = 1.0
    evaluate: float = 0.0
    model: list = field(default_factory=first_model)
    order: object = None  # (client, model) -> the arrays and the config of that client's message
    aggregate: object = None  # (round, the clients that arrived) -> the next model, or None
    central: object = None  # round -> the metrics of central evaluation, or None
    private: bool = False
    arrived: list = field(default_factory=list)  # per round, the clients that the strategy got

    def message_strategy(self, count):
        server = self

        class Own(getattr(message, self.kind)):
            def configure_train(self, server_round, arrays, config, grid):
                messages = list(super().configure_train(server_round, arrays, config, grid))
                for each in messages if server.order else ():
                    client = each.metadata.dst_node_id - FIRST_NODE_ID
                    sent, told = server.order(client, arrays.to_numpy_ndarrays())
                    records = {"arrays": ArrayRecord(sent), "config": ConfigRecord(told)}
                    each.content = RecordDict(records)
                return messages

            def aggregate_train(self, server_round, replies):
                good = [each for each in replies if each.has_content()]
                server.arrived.append([each.metadata.src_node_id - FIRST_NODE_ID for each in good])
                if not server.aggregate:
                    return super().aggregate_train(server_round, replies)
                model = server.aggregate(server_round, server.arrived[-1])
                return None if model is None else ArrayRecord(model), None

        inner = Own(fraction_train=self.fraction, fraction_evaluate=self.evaluate)
        if self.private:
            return message.DifferentialPrivacyServerSideFixedClipping(inner, 0.1, 5.0, count)
        return inner

    def legacy_strategy(self, count):
        server = self

        class Own(getattr(legacy, self.kind)):
            def configure_fit(self, server_round, parameters, client_manager):
                orders = super().configure_fit(server_round, parameters, client_manager)
                for at, (proxy, _) in enumerate(orders if server.order else ()):
                    model = parameters_to_ndarrays(parameters)
                    sent, told = server.order(int(proxy.cid) - FIRST_NODE_ID, model)
                    orders[at] = proxy, FitIns(ndarrays_to_parameters(sent), told)
                return orders

            def aggregate_fit(self, server_round, results, failures):
                server.arrived.append([int(proxy.cid) - FIRST_NODE_ID for proxy, _ in results])
                if not server.aggregate:
                    return super().aggregate_fit(server_round, results, failures)
                model = server.aggregate(server_round, server.arrived[-1])
                return None if model is None else ndarrays_to_parameters(model), {}

        def central(round_, *_):
            return None if (metrics := server.central(round_)) is None else (0.0, metrics)

        inner = Own(
            fraction_fit=self.fraction,
            fraction_evaluate=self.evaluate,
            initial_parameters=ndarrays_to_parameters(self.model),
            on_fit_config_fn=lambda _: {"local-epochs": 2},
            evaluate_fn=self.central and central,
        )
        if self.private:
            return legacy.DifferentialPrivacyServerSideFixedClipping(inner, 0.1, 5.0, count)
        return inner

    def wrapped(self, api, count, **options):
        if api == "message":
            return EnergyAware(self.message_strategy(count), **options)
        return LegacyEnergyAware(self.legacy_strategy(count), **options)

    def run(self, strategy, toy, rounds):
        def central(round_, _):
            return None if (metrics := self.central(round_)) is None else MetricRecord(metrics)

        if isinstance(strategy, EnergyAware):
            toy.run(strategy, rounds, self.model, evaluate_fn=self.central and central)
        else:
            toy.run_legacy(strategy, rounds)


def train(api, server=None, toy=None, rounds=1, **options):
    """The ledger of the run. `options` are the wrapper's."""
    server, toy = server or Server(), toy or Toy(clients=4)
    toy.join(**options)
    strategy = server.wrapped(api, toy.clients, **options)
    server.run(strategy, toy, rounds)
    return strategy.ledger
