"""Nodes that register in any order, restart and return, on a grid that isn't a simulation's."""

import logging

import pytest
from flwr.app import ArrayRecord
from flwr.clientapp import ClientApp
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server import SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

from deployment import CELL, Deployment, deploy, named, with_data
from either_api import train
from fl_mmimo import InputError, read_clients
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware, meter_mod
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import column, noted, table
from toy_clients import first_model, samples_of
from toy_flower import Toy


def who(ledger, round_=1):
    return list(
        zip(*(column(ledger, key, round_) for key in ("name", "gain_db", "samples")), strict=True)
    )


@pytest.mark.notes("no-effect", "unused-rows")
def test_a_table_is_matched_by_name(api, tmp_path):
    clients = table(
        tmp_path, client=["roof", "café", "unused", "park"], gain_db=[-90, -95, -99, -105]
    )
    ledger, _ = deploy(api, *named("park", "roof", "cafe\u0301"), clients=clients)
    assert [each[1:] for each in who(ledger)] == [(-90, 60), (-95, 70), (-105, 50)]
    assert (ledger.rounds[0]["alive"], noted(ledger, "order")) == (3, [])
    with pytest.raises(InputError, match="no row for the node named 'cellar'"):
        deploy(api, *named("park", "cellar"), clients=clients)


def test_partitions_have_the_channels_that_they_have_in_a_simulation(api):
    ledger, _ = deploy(api, *({"partition-id": k} for k in (2, 0, 3, 1)))
    assert who(ledger) == who(train(api, scenario=CELL))


def test_without_a_table_names_are_numbered_by_the_alphabet(api):
    first, second = (deploy(api, *named(*names))[0] for names in ("abc", "cab"))
    assert [each[:2] for each in who(first)] == [each[:2] for each in who(second)]
    assert column(second, "samples") == [60, 70, 50]


@pytest.mark.notes("no-effect")
@pytest.mark.parametrize("ids", [[2, 0, 1], ["2.0e+00", "0.0e+00", "1.0e+00"]])
def test_a_tables_ids_are_partitions_in_any_order(api, tmp_path, ids):
    clients = table(tmp_path, client=ids, gain_db=[-92, -90, -91], max_cpu_hz=[1e9, 2e9, 3e9])
    seen = []
    options = {"clients": clients, "selection": lambda view: seen.append(view) or [0, 1, 2]}
    simulated = train(api, toy=Toy(clients=3), scenario=CELL, **options)
    deployed, _ = deploy(api, *({"partition-id": k} for k in (1, 2, 0)), clients=clients)
    assert [each[1:] for each in who(simulated)] == [(-90, 50), (-91, 60), (-92, 70)]
    assert who(deployed) == who(simulated)
    assert seen[0].fastest_s.argsort().tolist() == [1, 0, 2]
    assert read_clients(clients).names == tuple(map(str, ids))


@pytest.mark.notes("no-effect")
@pytest.mark.parametrize("selection", [None, "round-robin"])
@pytest.mark.parametrize("lingers", [True, False])
def test_a_restarted_node_keeps_its_channel_and_its_battery(api, tmp_path, selection, lingers):
    def restart(round_, nodes):
        if round_ == 1:
            nodes[99], nodes[10] = nodes[10], None
            if not lingers:
                del nodes[10]

    options = {"clients": table(tmp_path, client=list("abc"), gain_db=[-90, -95, -99])}
    options |= {"rounds": 3, "selection": selection}
    steady, _ = deploy(api, *named(*"bca"), **options)
    ledger, grid = deploy(api, *named(*"bca"), between=restart, **options)
    assert (ledger.clients, column(ledger, "outcome")) == (steady.clients, ["trained"] * 9)
    assert grid.log.count((10, "train")) == 1


def test_two_nodes_cannot_share_an_identity(api):
    for configs in (named("a", "a"), [{"partition-id": 1}, {"partition-id": 1, "name": "b"}]):
        with pytest.raises(InputError, match="Give each its own name or partition-id"):
            deploy(api, *configs)


@pytest.mark.notes("node-identity")
@pytest.mark.parametrize("mods", [[with_data], [meter_mod, with_data]])
def test_where_only_the_order_is_known_a_note_says_so(api, mods):
    ledger, grid = deploy(api, {"data": 1}, {"data": 0}, mods=mods, rounds=2)
    assert column(ledger, "samples", 1) == [samples_of(1), samples_of(0)]
    assert len(noted(ledger, "known only by the order in which they registered")) == 1
    assert grid.log.count((10, "train")) == 2


def test_an_app_that_only_trains_answers_the_roll_call_too():
    whole, app = Toy().client_app(), ClientApp(mods=[meter_mod])
    app.train()(lambda message, context: whole(message, context))
    strategy = EnergyAware(FedAvg(fraction_evaluate=0.0))
    strategy.start(
        Deployment(app, {"partition-id": 1}, {"partition-id": 0}), ArrayRecord(first_model()), 1
    )
    assert column(strategy.ledger, "samples") == [50, 60]


@pytest.mark.notes("node-identity")
def test_an_identity_that_comes_too_late_or_in_a_simulation_gets_a_note(api):
    def picky(message, context, call_next):
        assert message.content.array_records
        return call_next(message, context)

    ledger, _ = deploy(api, *named("a", "b"), mods=[picky, meter_mod, with_data])
    assert noted(ledger, "as the first mod")

    def naming(message, context, call_next):
        context.node_config["name"] = "roof"
        return call_next(message, context)

    assert noted(train(api, toy=Toy(clients=2, mods=[naming, meter_mod])), "calls itself 'roof'")
    assert not noted(train(api, toy=Toy(clients=2, mods=[meter_mod])), "calls itself")


@pytest.mark.parametrize("selection", [None, "random"])
@pytest.mark.parametrize("new_id", [11, 99])
def test_a_node_that_returns_while_the_strategy_waits_is_available(monkeypatch, selection, new_id):
    away = []

    def leave(round_, nodes):
        config = nodes.pop(11, None)
        away.append(lambda: nodes.update({new_id: config}))

    for module in ("flwr.serverapp.strategy.strategy_utils.sleep", "fl_mmimo_flower.message.sleep"):
        monkeypatch.setattr(module, lambda _: away[0]())
    ledger, _ = deploy("message", *named("a", "b"), between=leave, rounds=2, selection=selection)
    assert column(ledger, "outcome") == ["trained"] * 4


@pytest.mark.notes("summed-updates")
@pytest.mark.parametrize("selection", [None, "random"])
def test_so_it_is_for_a_legacy_strategy_which_keeps_its_own_manager(selection):
    class Manager(SimpleClientManager):
        def wait_for(self, num_clients, timeout=0):
            return self.register(proxies[1]) or True

    class Picky(LegacyFedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            assert type(client_manager) is Manager
            return super().configure_fit(server_round, parameters, client_manager)

    grid, manager = LocalGrid(Toy().legacy_app(), 2), Manager()
    proxies = [GridClientProxy(node, grid, 1) for node in grid.get_node_ids()]
    strategy, model = (
        LegacyEnergyAware(Picky(), selection=selection),
        ndarrays_to_parameters(first_model()),
    )
    for proxy in proxies:
        manager.register(proxy)
    for round_ in (1, 2):
        orders = strategy.configure_fit(round_, model, manager)
        strategy.aggregate_fit(
            round_,
            [
                (p, FitRes(Status(Code.OK, ""), o.parameters, 9, {"mmimo-flops": 1e6}))
                for p, o in orders
            ],
            [],
        )
        assert len(orders) == 2
        manager.unregister(proxies[1])
    assert "sample" not in vars(manager)


def test_the_run_folder_is_named_in_flowers_log(api, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    with caplog.at_level(logging.INFO, "flwr"):
        train(api, rounds=2, out="here")
    assert caplog.text.count(f"the run folder is {tmp_path / 'here'}") == 1
