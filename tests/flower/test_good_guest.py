"""The wrappers leave a user's time, settings and Ray as they found them."""

import pytest
from flwr.app import ArrayRecord, Context, RecordDict
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from deployment import CELL, Deployment, deploy, named, with_data
from either_api import Server, train
from fl_mmimo import FlMmimoError, load_run
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, meter_mod
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import column, noted, table
from toy_clients import first_model
from toy_flower import Toy

TIMEOUT_S = 20


class Silent(Deployment):
    """Node 12 answers nothing before the time `wakes_s`, on a clock that only waiting moves."""

    waited_s, wakes_s = 0, float("inf")

    def send_and_receive(self, messages, *, timeout=None):
        messages, asleep = list(messages), self.waited_s < self.wakes_s
        lost = [each for each in messages if each.metadata.dst_node_id == 12 and asleep]
        self.waited_s += min(timeout or 1e9, lost[0].metadata.ttl) if lost else 0
        return super().send_and_receive([each for each in messages if each not in lost])


def with_a_silent_node(
    api, rounds, wakes_s=float("inf"), names="abc", mods=(meter_mod,), **options
):
    toy = Toy(mods=[*mods, with_data])
    grid = Silent(toy.client_app() if api == "message" else toy.legacy_app(), *named(*"abc"))
    grid.nodes = {node: config for node, config in grid.nodes.items() if config["name"] in names}
    grid.wakes_s, options = wakes_s, {"scenario": CELL} | options
    if api == "message":
        inner = FedAvg(fraction_evaluate=0.0, min_available_nodes=3, min_train_nodes=3)
        strategy = EnergyAware(inner, **options)
        strategy.start(grid, ArrayRecord(first_model()), rounds, timeout=TIMEOUT_S)
    else:
        first = ndarrays_to_parameters(first_model())
        inner = LegacyFedAvg(fraction_evaluate=0.0, initial_parameters=first)
        strategy = LegacyEnergyAware(inner, **options)
        parts = ServerAppComponents(strategy=strategy, config=ServerConfig(rounds, TIMEOUT_S))
        ServerApp(server_fn=lambda _: parts)(grid, Context(1, 0, {}, RecordDict(), {}))
    return strategy.ledger, grid


@pytest.mark.notes("silent-node", "small-cohort", "whole-pool")
@pytest.mark.parametrize("selection", [None, "random"])
def test_a_silent_node_costs_less_time_than_it_costs_the_bare_strategy(api, selection):
    ledger, grid = with_a_silent_node(api, 10, selection=selection)
    assert grid.waited_s == 4 * TIMEOUT_S  # in rounds 1, 2, 4 and 8
    assert [row["trained"] for row in ledger.rounds] == [2] * 10
    assert noted(ledger, "Node 12 was listed, but didn't answer")


@pytest.mark.notes("node-identity", "silent-node")
def test_so_it_is_named_where_the_others_have_no_identity(api):
    assert noted(with_a_silent_node(api, 2, mods=())[0], "Node 12 was listed")


@pytest.mark.notes("silent-node")
def test_a_slow_starter_takes_part_once_it_answers(api):
    ledger, _ = with_a_silent_node(api, 3, wakes_s=TIMEOUT_S)
    assert [row["trained"] for row in ledger.rounds] == [2, 3, 3]


def test_if_all_are_silent_an_error_names_them():
    with pytest.raises(FlMmimoError, match=r"No node has answered.*12"):
        with_a_silent_node("message", 1, names="c")


@pytest.mark.notes("no-effect", "node-identity")
@pytest.mark.parametrize("shown", [True, False])
def test_a_node_that_keeps_its_id_is_known_by_its_new_name(api, shown, tmp_path):
    def swap(round_, nodes):
        if round_ == 1:
            nodes[10], nodes[11] = nodes[11], nodes[10]
            Deployment.activations = {10: "later", 11: "later"} if shown else {}

    clients = table(tmp_path, client=list("ab"), gain_db=[-90, -99])
    try:
        ledger, _ = deploy(api, *named("a", "b"), between=swap, rounds=3, clients=clients)
    finally:
        Deployment.activations = {}
    assert column(ledger, "samples") == [50, 60, *([50, 60] if shown else [60, 50]), 50, 60]
    assert len(noted(ledger, "'a' became 'b' in round 2")) == (not shown)


@pytest.mark.notes("small-cohort")
def test_a_cohort_below_the_strategys_own_minimum_gets_a_note(api):
    name = "min_train_nodes" if api == "message" else "min_fit_clients"
    for selection, notes in (("energy-aware", 1), ("random", 0)):
        strategy = (server := Server(fraction=0.5)).wrapped(api, 12, selection=selection)
        setattr(strategy, name, 6)
        server.run(strategy, Toy(), 1)
        wanted = f"'energy-aware' chooses fewer clients than the strategy's {name}=6"
        assert len(noted(strategy.ledger, wanted)) == notes


@pytest.mark.notes("whole-pool")
def test_a_strategy_that_asks_for_everyone_once_gets_everyone():
    class Census(LegacyFedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            pairs = super().configure_fit(server_round, parameters, client_manager)
            everyone = client_manager.sample(12) if server_round == 2 else ()
            return [(proxy, pairs[0][1]) for proxy in everyone] or pairs

    inner = Census(fraction_fit=0.25, fraction_evaluate=0.0)
    Toy().run_legacy(strategy := LegacyEnergyAware(inner, selection=lambda view: [3]))
    assert [row["trained"] for row in strategy.ledger.rounds] == [1, 12, 1]
    assert noted(strategy.ledger, "asked for all clients")


@pytest.mark.notes("idle-round", "results-unseen")
def test_a_server_that_aggregates_by_itself_is_told_what_is_missing():
    manager, grid = SimpleClientManager(), LocalGrid(Toy().legacy_app(), 2)
    for node in grid.get_node_ids():
        manager.register(GridClientProxy(node, grid, 1))
    strategy = LegacyEnergyAware(LegacyFedAvg())
    for round_ in (1, 2):
        strategy.configure_fit(round_, ndarrays_to_parameters(first_model()), manager)
    assert noted(strategy.ledger, "call the strategy's aggregate_fit")


@pytest.mark.notes("no-central-metric")
@pytest.mark.parametrize(("key", "wanted"), [("centralized_accuracy", 0.5), ("top1", 0.015)])
def test_a_central_metric_is_never_passed_over_silently(api, key, wanted):
    class Scoring(Toy):
        score_key = "accuracy"

    ledger = train(api, Server(evaluate=1.0, central=lambda _: {key: 0.5}), Scoring(4))
    assert ledger.rounds[0]["accuracy"] == pytest.approx(wanted)
    assert len(noted(ledger, "name it with accuracy_key. There are: top1.")) == (key == "top1")


@pytest.mark.notes("fraction", "no-metric")
def test_no_note_stays_that_a_later_evaluation_has_proved_wrong(api, tmp_path):
    scores = {2: {"accuracy": 0.9}, 3: {"accuracy": 40.0}}
    options = {"target_accuracy": 90, "scenario": CELL, "out": tmp_path}
    train(api, Server(central=scores.get), rounds=3, **options)
    assert load_run(tmp_path).settings["notes"] == []
