"""A grid that is no simulation's, with nodes that tests can start, stop and rename."""

from types import SimpleNamespace
from typing import ClassVar

from flwr.app import ArrayRecord, Context, Error, Message, RecordDict
from flwr.common import ndarrays_to_parameters
from flwr.common.constant import ErrorCode
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo import Scenario
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, meter_mod
from fl_mmimo_flower.grids import GridProxy
from fl_mmimo_flower.local_grid import LocalGrid
from toy_clients import first_model
from toy_flower import Toy

CELL = Scenario(cycles_per_sample=1e3, local_epochs=1, battery_j=1, shadowing_correlation=1)


class Deployment(GridProxy):
    """`nodes` maps each id to its config, or to None if it was killed but is still listed."""

    activations: ClassVar = {}  # when Flower last saw each node start

    def __init__(self, app, *configs):
        super().__init__(type("Other", (), {"run": LocalGrid(app, 0).run})())
        self.app, self.nodes, self.log = app, dict(enumerate(configs, start=10)), []

    def get_node_ids(self):
        return list(self.nodes)

    def get_nodes(self):
        return [
            SimpleNamespace(
                node_id=node, registered_at="", last_activated_at=self.activations.get(node)
            )
            for node in self.nodes
        ]

    def send_and_receive(self, messages, *, timeout=None):
        return [self.deliver(each, each.metadata.dst_node_id) for each in messages]

    def deliver(self, message, node):
        self.log.append((node, message.metadata.message_type))
        if self.nodes[node] is None:
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, ""), reply_to=message)
        config = dict(self.nodes[node])
        try:
            return self.app(message, Context(1, node, config, RecordDict(), {}))
        except Exception as error:
            return Message(
                Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, str(error)), reply_to=message
            )


def with_data(message, context, call_next):
    """Gives a node that has only a name the toy's data of another partition."""
    context.node_config.setdefault("partition-id", context.node_config.get("data"))
    return call_next(message, context)


def deploy(api, *configs, mods=(meter_mod, with_data), between=None, rounds=1, **options):
    toy, options = Toy(mods=list(mods)), {"scenario": CELL} | options
    grid = Deployment(toy.client_app() if api == "message" else toy.legacy_app(), *configs)

    def after(round_, *_):
        if between and round_:
            between(round_, grid.nodes)

    if api == "message":
        strategy = EnergyAware(FedAvg(fraction_evaluate=0.0), **options)
        strategy.start(grid, ArrayRecord(first_model()), rounds, evaluate_fn=after)
    else:
        first = ndarrays_to_parameters(first_model())
        inner = LegacyFedAvg(fraction_evaluate=0.0, initial_parameters=first, evaluate_fn=after)
        strategy = LegacyEnergyAware(inner, **options)
        parts = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=rounds))
        ServerApp(server_fn=lambda _: parts)(grid, Context(1, 0, {}, RecordDict(), {}))
    return strategy.ledger, grid


def named(*names):
    return [{"name": name, "data": at} for at, name in enumerate(names)]
