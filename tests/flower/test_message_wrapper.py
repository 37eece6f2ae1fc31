import time

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAdam, FedAvg, FedMedian

from fl_mmimo import (
    FlMmimoError,
    FlMmimoWarning,
    InfeasibleError,
    InputError,
    Scenario,
    allocate,
    load_run,
)
from fl_mmimo_flower import EnergyAware
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import clients_with
from toy_clients import BITS, SIZE, first_model, samples_of
from toy_flower import Toy


def wrap(kind=FedAvg, fraction=1.0, evaluate=0.0, **options):
    return EnergyAware(kind(fraction_train=fraction, fraction_evaluate=evaluate), **options)


@pytest.fixture
def two_far_away(tmp_path):
    gains = [-100] * 12
    gains[3], gains[8] = -165, -160
    (path := tmp_path / "clients.csv").write_text("gain_db\n" + "\n".join(map(str, gains)))
    return path


def test_the_ledger_is_the_optimum_for_the_real_payload_and_work():
    result = Toy().run(strategy := wrap(FedMedian, 0.5))
    for row in strategy.ledger.rounds:
        own = [each for each in strategy.ledger.clients if each["round"] == row["round"]]
        problem = Scenario(devices="phone").problem(
            [each["gain_db"] for each in own],
            cycles=[2 * samples_of(each["client"]) * 1.5 * SIZE for each in own],
            downlink_bits=BITS,
            uplink_bits=BITS,
        )
        assert len(own) == 6
        assert row["energy_j"] == allocate(problem, "sb").energy_j
        assert row["energy_j"] == pytest.approx(sum(each["energy_j"] for each in own))
        assert result.train_metrics_clientapp[row["round"]]["energy_j"] == row["energy_j"]
    assert strategy.ledger.energy_j == sum(row["energy_j"] for row in strategy.ledger.rounds)


def test_each_client_gets_its_own_share_of_the_plan():
    (toy := Toy()).run(strategy := wrap(samples=[samples_of(k) for k in range(12)]), rounds=1)
    told = {client: config["mmimo-cpu-hz"] for client, config in toy.configs}
    assert told == {row["client"]: row["cpu_hz"] for row in strategy.ledger.clients}
    assert len(set(told.values())) == 12


def test_all_schemes_share_cohorts_and_keep_their_order():
    Toy().run(strategy := wrap(design="all", fraction=0.5), rounds=2)
    energy = {
        scheme: strategy.ledger.rows_of(scheme)[-1]["cumulative_energy_j"]
        for scheme in strategy.ledger.schemes
    }
    assert energy["sb", "newton"] < energy["async", "newton"] < energy["sync", "newton"]
    assert all(energy[design, "newton"] < energy[design, "heuristic"] for design, _ in energy)


def test_sca_in_the_wrapper():
    Toy().run(strategy := wrap(design="async", method="sca", fraction=0.3), rounds=1)
    assert [(row["method"], row["trained"]) for row in strategy.ledger.rounds] == [("sca", 3)]


@pytest.mark.notes("dropped")
def test_drop_leaves_out_the_hardest_and_only_them(two_far_away):
    (toy := Toy()).run(strategy := wrap(scenario="paper", clients=two_far_away), rounds=1)
    assert clients_with(strategy.ledger, "dropped") == [3, 8]
    assert {client for client, _ in toy.configs} == set(range(12)) - {3, 8}
    assert [row["energy_j"] for row in strategy.ledger.clients if row["outcome"] == "dropped"] == [
        0,
        0,
    ]


@pytest.mark.notes("far-extended")
def test_raise_and_extend(two_far_away):
    with pytest.raises(InfeasibleError) as caught:
        Toy().run(
            wrap(scenario="paper", clients=two_far_away, on_infeasible="raise", design="async")
        )
    Toy().run(
        strategy := wrap(
            scenario="paper", clients=two_far_away, on_infeasible="extend", design="async"
        ),
        rounds=1,
    )
    (row,) = strategy.ledger.rounds
    assert row["trained"] == 12
    assert row["deadline_s"] == pytest.approx(1.25 * caught.value.shortest_deadline_s, rel=1e-3)


def test_a_hopeless_deadline_stops_round_1_and_names_one_that_works():
    with pytest.raises(InfeasibleError, match="typical client") as caught:
        Toy().run(wrap(scenario=Scenario(deadline_s=1e-4)))
    named_s = float(str(caught.value).split("A deadline of ")[1].split()[0])
    Toy().run(strategy := wrap(scenario=Scenario(deadline_s=named_s)), rounds=1)
    assert strategy.ledger.rounds[0]["trained"] == 12


def test_clients_that_raise_time_out_or_return_nothing_are_charged_and_marked():
    def update(client, model, _):
        time.sleep(1.2 * (client == 2))
        return 1 / 0 if client == 0 else None if client == 1 else model

    Toy(update=update).run(strategy := wrap(), rounds=1, timeout=1.0)
    assert clients_with(strategy.ledger, "failed") == [0, 1, 2]
    assert all(row["energy_j"] > 0 for row in strategy.ledger.clients)


def test_rounds_without_an_aggregate_are_recorded_but_not_for_ever():
    with (
        pytest.warns(FlMmimoWarning, match="Nobody trained"),
        pytest.raises(FlMmimoError, match="10 rounds"),
    ):
        Toy(update=lambda *_: 1 / 0).run(strategy := wrap(fraction=0.2), rounds=50)
    assert [(row["failed"], row["energy_j"] > 0) for row in strategy.ledger.rounds] == [
        (2, True)
    ] * 10


@pytest.mark.notes("float64")
def test_smaller_uploads_changing_sizes_and_a_renamed_weight():
    toy = Toy(weight_key="rows", update=lambda _, model, __: [model[0].astype(np.float16)])
    inner = FedAdam(fraction_evaluate=0.0, weighted_by_key="rows")
    toy.run(strategy := EnergyAware(inner), rounds=2)
    first, second = (row for row in strategy.ledger.clients if row["client"] == 4)
    assert (first["downlink_bits"], first["uplink_bits"], first["samples"]) == (BITS, BITS / 2, 90)
    assert (second["downlink_bits"], second["uplink_bits"]) == (2 * BITS, BITS / 2)


class Personal(FedAvg):
    greeting, started = "hello", False

    def configure_train(self, server_round, arrays, config, grid):
        messages = list(super().configure_train(server_round, arrays, config, grid))
        for message in messages:
            own = ConfigRecord({**config, "to": message.metadata.dst_node_id, "empty": ""})
            message.content = RecordDict({"arrays": arrays, "config": own})
        return messages

    def start(self, *args, **kwargs):
        self.started = True
        return super().start(*args, **kwargs)


@pytest.mark.parametrize("selection", [None, "best-channel"])
def test_a_users_own_subclass(selection):
    strategy = wrap(Personal, 0.5, selection=selection)
    strategy.greeting = "hi"
    (toy := Toy()).run(strategy, evaluate_fn=lambda r, _: MetricRecord({"accuracy": r / 10}))
    assert (strategy.started, strategy._strategy.greeting, strategy.fraction_train) == (
        True,
        "hi",
        0.5,
    )
    assert len(toy.configs) == 18
    assert all(config["to"] == 1000 + client for client, config in toy.configs)
    assert [row["accuracy"] for row in strategy.ledger.rounds] == [0.1, 0.2, 0.3]


def test_federated_accuracy_and_its_optional_charge():
    free, charged = (
        wrap(evaluate=1.0, accuracy_key="score", charge_evaluation=on) for on in (False, True)
    )
    for strategy in (free, charged):
        Toy(clients=30).run(strategy, rounds=1)
    (free_row,), (row,) = free.ledger.rounds, charged.ledger.rounds
    assert row["accuracy"] == pytest.approx(0.145)
    assert free_row["extra_j"] == 0 < row["extra_j"]
    assert row["energy_j"] == pytest.approx(free_row["energy_j"] + row["extra_j"])
    assert clients_with(charged.ledger, "answered") == list(range(30))


def test_a_run_without_accuracy_gets_its_folder_and_is_never_overwritten_unasked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    Toy().run(strategy := wrap(out=tmp_path))
    assert load_run(tmp_path).rounds == strategy.ledger.rounds
    assert load_run(tmp_path).clients == strategy.ledger.clients
    assert (tmp_path / "accuracy_vs_energy.png").stat().st_size > 10_000
    with pytest.raises(InputError, match="already holds a run"):
        wrap(out=tmp_path)
    Toy().run(wrap(out=tmp_path, overwrite=True), rounds=1)
    assert (len(load_run(tmp_path).rounds), (tmp_path / "notes.txt").read_text()) == (1, "mine")
    with pytest.raises(InputError, match="already run"):
        Toy().run(strategy)


def test_a_loop_of_the_users_own():
    strategy, grid = wrap(scenario=Scenario(local_epochs=1)), LocalGrid(Toy().client_app(), 3)
    messages = strategy.configure_train(1, ArrayRecord(first_model()), ConfigRecord(), grid)
    _, metrics = strategy.aggregate_train(1, grid.send_and_receive(messages))
    assert strategy.ledger.energy_j == metrics["energy_j"] > 0


def test_a_target_or_a_budget_ends_the_run():
    def evaluate(round_, _):
        return MetricRecord({"accuracy": round_ / 10})

    result = Toy().run(reaching := wrap(target_accuracy=0.4), rounds=9, evaluate_fn=evaluate)
    assert list(result.train_metrics_clientapp) == [1, 2, 3, 4]
    assert result.arrays
    budget_j = reaching.ledger.rounds[1]["cumulative_energy_j"] * 0.99
    Toy().run(spending := wrap(energy_budget_j=budget_j), rounds=9)
    assert (len(spending.ledger.rounds), spending.ledger.settings["status"]) == (
        2,
        "spent the energy budget",
    )


def test_a_trace_sets_gains_and_presence(tmp_path):
    (path := tmp_path / "trace.csv").write_text("round,client,gain_db\n1,a,-90\n1,b,-91\n2,b,-95\n")
    Toy(clients=2).run(strategy := wrap(clients=path), rounds=2)
    rows = [(row["name"], row["gain_db"], row["outcome"]) for row in strategy.ledger.clients]
    assert rows[1:] == [("b", -91, "trained"), ("a", None, "unavailable"), ("b", -95, "trained")]
    with pytest.raises(InputError, match="no rows for round 3"):
        Toy(clients=2).run(wrap(clients=path), rounds=3)


def test_a_pool_of_ten_thousand():
    Toy(clients=10_000).run(
        strategy := wrap(fraction=0.001, selection="energy-aware", scenario=Scenario(deadline_s=9))
    )
    assert strategy.ledger.rounds[-1]["alive"] == 10_000
    assert all(row["trained"] for row in strategy.ledger.rounds)
