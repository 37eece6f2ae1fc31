import pytest
from flwr.common import FitIns
from flwr.server.strategy import FedAvg
from flwr.serverapp.strategy import FedAvg as MessageFedAvg

from fl_mmimo import FlMmimoWarning, Scenario, load_run
from fl_mmimo_flower import EnergyAware, LegacyEnergyAware
from ledgers import clients_with
from toy_flower import Toy


def wrap(kind=FedAvg, fraction=1.0, evaluate=0.0, evaluate_fn=None, **options):
    strategy = kind(
        fraction_fit=fraction,
        fraction_evaluate=evaluate,
        evaluate_fn=evaluate_fn,
        on_fit_config_fn=lambda _: {"local_epochs": 2},
    )
    return LegacyEnergyAware(strategy, **options)


@pytest.mark.parametrize("selection", ["random", "oort", "power-of-choice"])
def test_both_wrappers_give_the_same_ledger(selection):
    options = {"selection": selection, "seed": 5, "scenario": Scenario(dropout=0.2, local_epochs=2)}
    Toy().run(
        new := EnergyAware(MessageFedAvg(fraction_train=0.4, fraction_evaluate=0.0), **options)
    )
    (toy := Toy()).join(**options)
    toy.run_legacy(old := wrap(fraction=0.4, **options))
    assert old.ledger.rounds == new.ledger.rounds
    assert old.ledger.clients == new.ledger.clients
    asked = clients_with(old.ledger, "trained") + clients_with(old.ledger, "dropout")
    assert sorted(client for client, _ in toy.configs) == sorted(asked)


def test_failures_are_charged_and_marked():
    toy = Toy(
        update=lambda client, model, _: 1 / 0 if client == 5 else None if client == 7 else model
    )
    toy.run_legacy(strategy := wrap(), rounds=1)
    assert clients_with(strategy.ledger, "failed") == [5, 7]
    assert all(row["energy_j"] > 0 for row in strategy.ledger.clients)


def test_content_for_one_node_reaches_it():
    class Personal(FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            orders = super().configure_fit(server_round, parameters, client_manager)
            return [(p, FitIns(parameters, {**ins.config, "to": int(p.cid)})) for p, ins in orders]

    (toy := Toy()).run_legacy(strategy := wrap(Personal, 0.5, selection="age"))
    assert strategy.fraction_fit == 0.5
    assert len(toy.configs) == 18
    assert all(config["to"] - 1000 == config["mmimo-client"] == k for k, config in toy.configs)


def test_federated_accuracy_needs_no_aggregation_function(tmp_path):
    Toy().run_legacy(wrap(evaluate=1.0, accuracy_key="score", charge_evaluation=True, out=tmp_path))
    rounds = load_run(tmp_path).rounds
    assert [row["accuracy"] for row in rounds] == pytest.approx([0.055] * 3)
    assert all(row["extra_j"] > 0 for row in rounds)
    assert (tmp_path / "accuracy_vs_energy.png").exists()


def test_after_the_target_nobody_trains():
    strategy = wrap(evaluate_fn=lambda r, *_: (0.0, {"accuracy": r / 10}), target_accuracy=0.2)
    with pytest.warns(FlMmimoWarning, match="ended after round 2"):
        (toy := Toy()).run_legacy(strategy, rounds=5)
    assert (len(strategy.ledger.rounds), len(toy.configs)) == (2, 24)
