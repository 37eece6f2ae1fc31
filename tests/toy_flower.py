"""A small federation on real Flower, with numpy clients, for both APIs."""

import random
from dataclasses import dataclass, field

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from fl_mmimo_flower import simulate
from toy_clients import Clients, first_model


@dataclass
class Toy(Clients):
    score_key = "score"
    weight_key: str = "num-examples"
    mods: list = field(default_factory=list)
    extra: object = lambda client: {}  # further entries of its reply

    def evaluated(self, model):
        """Sees each model that a client tests."""

    def client_app(self):
        app = ClientApp(mods=self.mods)

        @app.train()
        def train(message, context):
            client = context.node_config["partition-id"]
            model = self.fit(
                client, message.content["arrays"].to_numpy_ndarrays(), message.content["config"]
            )
            metrics = MetricRecord(
                {self.weight_key: self.count(client), "train_loss": 1.0 + client}
                | self.figures(client)
            )
            content = {} if model is None else {"arrays": ArrayRecord(model), "metrics": metrics}
            if extra := self.extra(client):
                content |= {"metrics": metrics, "extra": ConfigRecord(extra)}
            return Message(RecordDict(content), reply_to=message)

        @app.evaluate()
        def evaluate(message, context):
            client = context.node_config["partition-id"]
            self.asked.append(client)
            self.evaluated(model := message.content["arrays"].to_numpy_ndarrays())
            metrics = {
                self.weight_key: self.tested(client),
                "loss": float(client),
                self.score_key: client / 100,
            } | self.test_figures(client, model)
            return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)

        return app

    def run(self, strategy, rounds=3, model=None, engine="local", **options):
        """The Message API's result."""
        server, results = ServerApp(), []

        @server.main()
        def main(grid, context):
            arrays, config = (
                ArrayRecord(first_model() if model is None else model),
                ConfigRecord({"local-epochs": 2}),
            )
            results.append(strategy.start(grid, arrays, rounds, train_config=config, **options))

        _seed()
        simulate(server, self.client_app(), self.clients, engine=engine)
        return results[0]

    def client_fn(self, client_type=None):
        toy = self

        class Client(NumPyClient):
            def __init__(self, client):
                self.client = client

            def get_parameters(self, config):
                return first_model()

            def fit(self, parameters, config):
                model = toy.fit(self.client, parameters, config) or []
                metrics = {"train_loss": 1.0 + self.client} | toy.extra(self.client)
                metrics |= toy.figures(self.client)
                return model, toy.count(self.client), metrics

            def evaluate(self, parameters, config):
                toy.asked.append(self.client)
                toy.evaluated(parameters)
                return (
                    float(self.client),
                    toy.tested(self.client),
                    {toy.score_key: self.client / 100} | toy.test_figures(self.client, parameters),
                )

        def client_fn(context):
            return (client_type or Client)(context.node_config["partition-id"]).to_client()

        return client_fn

    def legacy_app(self, client_type=None):
        return ClientApp(self.client_fn(client_type), mods=self.mods)

    def run_legacy(self, strategy, rounds=3, client_type=None, engine="local"):
        parts = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=rounds))
        _seed()
        client_app = self.legacy_app(client_type)
        simulate(ServerApp(server_fn=lambda _: parts), client_app, self.clients, engine=engine)


def _seed():
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002 - Flower's DP noise comes from here
