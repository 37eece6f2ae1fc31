"""Flower doesn't promise that nodes register in the order of their partitions; these hold it."""

import os

from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

from fl_mmimo import Scenario
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware
from toy_clients import samples_of
from toy_flower import Toy

SCENARIO = Scenario(local_epochs=1)


def check(ledger):
    assert [row["trained"] for row in ledger.rounds] == [12, 12]
    assert all(row["samples"] == samples_of(row["client"]) for row in ledger.clients)


def test_message_api():
    before = dict(os.environ)
    strategy = EnergyAware(FedAvg(fraction_train=0.3, fraction_evaluate=0.0), scenario=SCENARIO)
    Toy(clients=40).run(strategy, rounds=2, engine="ray")
    check(strategy.ledger)
    assert os.environ["HOME"] == before["HOME"]


def test_legacy_api():
    strategy = LegacyEnergyAware(
        LegacyFedAvg(fraction_fit=0.3, fraction_evaluate=0.0), scenario=SCENARIO
    )
    Toy(clients=40).run_legacy(strategy, rounds=2, engine="ray")
    check(strategy.ledger)
