"""The round's rules where a strategy masks, discards or tailors, as a plain loop can't."""

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.criterion import Criterion
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp

from either_api import Server, train
from fl_mmimo import Scenario, load_run
from fl_mmimo_flower import LegacyEnergyAware, simulate
from ledgers import column, noted, table
from toy_clients import first_model
from toy_flower import Toy

CELL = Scenario(deadline_s=1, cycles_per_sample=1e6, local_epochs=1)
HEAVY = CELL.replace(local_epochs=2)  # 1,000 samples take the whole second


def one_too_many(client):
    return 1500 if client == 3 else 200


@pytest.mark.notes("late", "summed-updates")
@pytest.mark.notes("float64")
def test_under_secagg_all_that_are_in_the_sum_are_charged_in_full(tmp_path):
    class Client(NumPyClient):
        def __init__(self, client):
            self.client = client

        def fit(self, parameters, config):
            return (
                [np.eye(4, dtype=np.float32)[self.client]],
                (count := one_too_many(self.client)),
                {"mmimo-held-samples": count},
            )

    sums = []
    inner = FedAvg(
        fraction_evaluate=0.0,
        initial_parameters=ndarrays_to_parameters([np.zeros(4, np.float32)]),
        evaluate_fn=lambda _, model, __: sums.append(model[0]),
    )
    clients = table(tmp_path, battery_j=[9, 9, 9, 0.5])
    strategy = LegacyEnergyAware(inner, scenario=HEAVY.replace(dropout=1), clients=clients)
    server = ServerApp()

    @server.main()
    def main(grid, context):
        secure = SecAggPlusWorkflow(num_shares=3, reconstruction_threshold=2, max_weight=2000)
        DefaultWorkflow(secure)(grid, LegacyContext(context, ServerConfig(1), strategy))

    def client_fn(context):
        return Client(context.node_config["partition-id"]).to_client()

    simulate(server, ClientApp(client_fn, mods=[secaggplus_mod]), 4, engine="local")
    assert sums[-1] == pytest.approx(np.array([200, 200, 200, 1500]) / 2100, abs=1e-3)
    assert column(strategy.ledger, "outcome") == ["trained"] * 3 + ["late"]
    assert column(strategy.ledger, "compute_j")[3] == pytest.approx(1.2, rel=3e-3)
    assert strategy.ledger.rounds[0]["alive"] == 3
    assert noted(strategy.ledger, "SecAgg")


@pytest.mark.notes("float64", "summed-updates", "unseen-updates")
def test_under_secure_aggregation_a_policy_sees_no_updates_and_is_told():
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 1], 10, {"mmimo-flops": 1e6}

    def policy(view):
        seen.append(view.updates)
        return view.candidates

    seen, first = [], ndarrays_to_parameters([np.zeros((2, 2), np.float32)])
    inner = FedAvg(fraction_evaluate=0.0, initial_parameters=first)
    strategy, server = LegacyEnergyAware(inner, selection=policy), ServerApp()

    @server.main()
    def main(grid, context):
        secure = SecAggPlusWorkflow(num_shares=3, reconstruction_threshold=2)
        DefaultWorkflow(secure)(grid, LegacyContext(context, ServerConfig(2), strategy))

    clients = ClientApp(lambda context: Client().to_client(), mods=[secaggplus_mod])
    simulate(server, clients, 4, engine="local")
    assert seen == [None, None]
    assert noted(strategy.ledger, "secure aggregation, so the policy can't see them")


@pytest.mark.notes("idle-round")
def test_a_private_round_that_flower_discards_is_charged_in_vain(api):
    options = {"scenario": Scenario(dropout=0.15), "on_infeasible": "extend"}
    ledger = train(api, Server(private=True), rounds=8, **options)
    ends = [set(column(ledger, "outcome", round_)) for round_ in range(1, 9)]
    assert {frozenset(each) for each in ends} == {
        frozenset({"trained"}),
        frozenset({"dropout", "discarded"}),
    }
    for row, end in zip(ledger.rounds, ends, strict=True):
        assert (row["trained"], row["failed"]) == ((4, 0) if "trained" in end else (0, 4))
    assert min(column(ledger, "energy_j")) > 0
    assert ledger.participation() == [ends.count({"trained"})] * 4


@pytest.mark.notes("idle-round")
def test_a_run_that_mostly_trains_nobody_says_so(api):
    for used, remark in ((5, ", but nobody trained in 15 of 20 rounds"), (10, "")):
        server = Server(
            aggregate=lambda round_, _, used=used: None if round_ > used else first_model()
        )
        ledger = train(api, server, rounds=20)
        assert (
            ledger.settings["status"] == ("finished" if api == "message" else "open-ended") + remark
        )
        assert noted(ledger, "Nobody trained") == noted(
            ledger, f"In round {used + 1}: 4 discarded."
        )
        assert len(noted(ledger, "Nobody trained")) == 1


def test_a_strategy_that_raises_has_spent_the_round(api, tmp_path):
    with pytest.raises(ZeroDivisionError):
        train(api, Server(aggregate=lambda *_: 1 / 0), out=tmp_path)
    assert column(load_run(tmp_path), "outcome") == ["discarded"] * 4


def test_epochs_that_only_the_messages_name_carry_over_to_the_view():
    seen, toy = [], Toy(clients=2)
    cell = Scenario(cycles_per_sample=1e6)
    ledger = train("legacy", None, toy, 2, scenario=cell, selection=lambda v: seen.append(v) or [0])
    assert seen[1].price([0]) == ledger.rounds[1]["energy_j"]


@pytest.mark.notes("conflict")
def test_a_legacy_criterion_narrows_the_view():
    class Odd(Criterion):
        def select(self, client):
            return int(client.cid) % 2

    class Choosy(FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            client_manager.sample(2, criterion=Odd())
            return super().configure_fit(server_round, parameters, client_manager)

    seen, cell = [], CELL.replace(availability=0.6)
    strategy = LegacyEnergyAware(
        Choosy(fraction_evaluate=0.0),
        scenario=cell,
        selection=lambda view: seen.append(view.available) or view.candidates[:1],
    )
    Toy().run_legacy(strategy, 1)
    assert 0 < seen[0].sum() < 6
    assert seen[0].tolist() == (seen[1] & (np.arange(12) % 2 == 1)).tolist()


MODEL = [np.ones((1000, 100), np.float32)]


def sized(share):
    return [MODEL[0][: round(1000 * share)]]


# What makes client 0 dear and client 1 cheap. Client 2's battery pays for a round like 1's, and
# client 3's doesn't.
CASES = {
    "epochs": (
        {"cycles_per_sample": 1e5},
        lambda dear: (MODEL, {"local-epochs": 10 if dear else 1}),
        lambda dear: sized(0.01),
    ),
    "download": (
        {"ue_circuit_w": 1, "cycles_per_sample": 1, "local_epochs": 1},
        lambda dear: (sized(1 if dear else 0.1), {}),
        lambda dear: sized(0.001),
    ),
    "upload": (
        {"cycles_per_sample": 1, "local_epochs": 1},
        lambda dear: (MODEL, {}),
        lambda d: sized(1 if d else 0.1),
    ),
}


@pytest.mark.notes("conflict")
@pytest.mark.parametrize("case", CASES)
def test_a_battery_is_flat_only_below_the_cheapest_turn_so_far(case, tmp_path):
    scenario, order, reply = CASES[case]
    server = Server(model=MODEL, order=lambda k, _: order(k == 0), aggregate=lambda *_: MODEL)

    def run(*battery_j):
        toy, turns = Toy(clients=4, update=lambda k, *_: reply(k == 0)), iter([[1], [0]])
        options = {"scenario": Scenario(**scenario), "samples": [1000] * 4}
        options["clients"] = table(tmp_path, battery_j=[99, 99, *battery_j])
        return train("message", server, toy, 2, selection=lambda _: next(turns), **options)

    cheap_j, dear_j = column(run(99, 99), "device_j")
    assert dear_j > 5 * cheap_j
    assert [row["alive"] for row in run(1.1 * cheap_j, 0.9 * cheap_j).rounds] == [3, 3]


@pytest.mark.parametrize(("samples", "wanted"), [(None, [50, 60]), ([90, 90], [90, 90])])
def test_a_silent_evaluation_is_charged_the_clients_own_samples(samples, wanted):
    toy, cell = (
        Toy(clients=2, tested=lambda _: 1 / 0),
        Scenario(cycles_per_sample=9, local_epochs=1),
    )
    options = {"samples": samples, "scenario": cell, "charge_evaluation": True}
    ledger = train(
        "message", Server(evaluate=1.0, order=lambda _, model: (model, {})), toy, **options
    )
    assert column(ledger, "samples", phase="evaluate") == wanted
    assert column(ledger, "outcome", phase="evaluate") == ["failed"] * 2


def views(api, turns, server=None, toy=None, **options):
    seen = []

    def policy(view):
        seen.append(view)
        return turns[len(seen) - 1]

    return seen, train(api, server, toy, len(turns), selection=policy, **options)


def test_only_the_named_loss_counts(api):
    seen, _ = views(api, [[0], [0]], loss_key="other")
    assert np.isnan(seen[1].loss).all()


def test_prices_follow_each_clients_last_order_and_upload(api):
    def order(client, model):
        return [model[0][: 250 * (client + 1)]], {"local-epochs": client + 1}

    toy = Toy(clients=4, update=lambda _, model, __: [model[0][:100]], count=lambda _: 90_000)
    server = Server(order=order, aggregate=lambda *_: [np.ones(1000, np.float32)])
    seen, ledger = views(api, [[0, 2], [0, 2]], server, toy)
    assert seen[1].price([0, 2]) == ledger.rounds[1]["energy_j"]
    assert seen[1].own_energy_j[[0, 2]] == pytest.approx(column(ledger, "energy_j", 2), rel=0.1)
    assert seen[1].own_device_j[[0, 2]] == pytest.approx(column(ledger, "device_j", 2), rel=0.1)
    # The others are expected to get the mean order: two epochs, on half of the model.
    assert seen[1].fastest_s[1] == pytest.approx(2 * 90_000 * 1.5 * 500 / 2e9, rel=0.01)
