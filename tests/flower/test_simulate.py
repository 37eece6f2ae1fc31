"""`simulate`. Flower doesn't promise that nodes register in partition order; these hold it."""

import os

import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo import InputError, Scenario
from fl_mmimo.common.offline import ray_cluster
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, simulate
from toy_clients import first_model, samples_of
from toy_flower import Toy

SCENARIO = Scenario(local_epochs=1)


def check(ledger):
    assert [row["trained"] for row in ledger.rounds] == [12, 12]
    assert all(row["samples"] == samples_of(row["client"]) for row in ledger.clients)


@pytest.mark.parametrize("engine", ["local", "ray"])
def test_message_api_with_a_run_config(engine):
    home, seen = os.environ["HOME"], []
    strategy = EnergyAware(FedAvg(fraction_train=0.3, fraction_evaluate=0.0), scenario=SCENARIO)
    server, wanted = ServerApp(), {"lr": 0.1, "params.max-depth": 8}

    def checking(message, context, call_next):
        assert context.run_config == wanted
        return call_next(message, context)

    @server.main()
    def main(grid, context):
        seen.append(context.run_config)
        strategy.start(grid, ArrayRecord(first_model()), 2)

    client = Toy(mods=[checking]).client_app()
    simulate(server, client, 40, engine=engine, run_config={"lr": 0.1, "params": {"max-depth": 8}})
    check(strategy.ledger)
    assert (seen, os.environ["HOME"]) == ([wanted], home)
    with pytest.raises(InputError, match="sizes is"):
        simulate(server, client, 1, run_config={"sizes": [1]})


def test_legacy_api_on_a_ray_that_the_caller_has_started():
    strategy = LegacyEnergyAware(
        LegacyFedAvg(fraction_fit=0.3, fraction_evaluate=0.0), scenario=SCENARIO
    )
    with ray_cluster(None) as ray:
        kept = ray.put("the caller's")
        Toy(clients=40).run_legacy(strategy, rounds=2, engine="ray")
        assert ray.get(kept) == "the caller's"
    check(strategy.ledger)
    assert not ray.is_initialized()


def test_each_client_gets_the_cores_asked_for_and_no_gpu():
    server, client, seen = ServerApp(), ClientApp(), []

    @client.query()
    def resources(message, context):
        import ray

        found = ray.get_runtime_context().get_assigned_resources()
        facts = {"cpus": found["CPU"], "gpus": os.environ.get("CUDA_VISIBLE_DEVICES", "all")}
        return Message(RecordDict({"facts": ConfigRecord(facts)}), reply_to=message)

    @server.main()
    def main(grid, context):
        question = Message(RecordDict(), next(iter(grid.get_node_ids())), "query")
        seen.extend(dict(reply.content["facts"]) for reply in grid.send_and_receive([question]))

    with ray_cluster(None):
        with pytest.raises(InputError, match="client_gpus is 99, but Ray has"):
            simulate(server, client, 1, client_gpus=99)
        simulate(server, client, 1, client_cpus=0.5)
    assert seen == [{"cpus": 0.5, "gpus": ""}]
