import pytest
from flwr.app import ArrayRecord, ConfigRecord

from either_api import Server, train
from fl_mmimo import load_run
from fl_mmimo.report.tables import print_run
from fl_mmimo_flower.local_grid import LocalGrid
from ledgers import noted
from toy_clients import first_model
from toy_flower import Toy

FEDERATED = 0.015  # the mean of the four clients' scores


def accuracies(ledger, key="accuracy"):
    return [row[key] for row in ledger.rounds]


@pytest.mark.notes("federated-accuracy", "run-ended")
def test_central_evaluation_wins_though_it_skips_the_first_rounds(api, tmp_path):
    server = Server(evaluate=1.0, central=lambda r: {"score": r / 1000} if r in (3, 5) else None)
    options = {"accuracy_key": "score", "target_accuracy": 0.005, "out": tmp_path}
    ledger = train(api, server, rounds=9, **options)
    assert accuracies(ledger) == [None, None, 0.003, None, 0.005]
    assert accuracies(ledger, "federated_accuracy") == pytest.approx([FEDERATED] * 5)
    assert load_run(tmp_path).rounds == ledger.rounds
    assert load_run(tmp_path).settings["accuracy_source"] == "central"
    assert ledger.settings["status"] == "reached the target accuracy"
    assert noted(ledger, "central evaluation decides")


@pytest.mark.notes("run-ended")
@pytest.mark.parametrize("central", [None, lambda _: {"other": 1.0}])
def test_without_a_central_accuracy_the_federated_one_decides(api, central):
    server = Server(evaluate=1.0, central=central)
    ledger = train(api, server, rounds=3, accuracy_key="score", target_accuracy=0.01)
    assert accuracies(ledger) == pytest.approx([FEDERATED])


@pytest.mark.notes("no-metric")
def test_a_metric_that_never_comes_gets_a_note(api):
    assert noted(train(api, accuracy_key="top1"), "metric 'top1'")
    assert noted(train(api, target_accuracy=0.5), "metric 'accuracy'")
    assert not noted(train(api), "No evaluation")
    assert noted(train(api, Server(evaluate=1.0, central=lambda _: {"auc": 0.5})), "There are: auc")


@pytest.mark.notes("fraction", "per-cent", "run-ended")
@pytest.mark.parametrize("target", [0.9, 90])
def test_per_cent_is_recognised(api, target, capsys):
    scores = [10.0, 30.0, 0.95, 89.0, 90.0, 95.0]
    server = Server(central=lambda round_: {"accuracy": scores[round_]})
    ledger = train(api, server, rounds=5, target_accuracy=target)
    assert accuracies(ledger) == scores[1:5]
    assert ledger.first_reaching(0.9) == ledger.first_reaching(90) == ledger.rounds[-1]
    assert len(noted(ledger, "read as per cent, against 90%")) == (target == 0.9)
    print_run(ledger)
    assert " 90% " in capsys.readouterr().out


@pytest.mark.notes("fraction")
def test_a_target_in_per_cent_of_fractions_gets_a_note(api):
    ledger = train(api, Server(central=lambda _: {"acc": 0.95}), rounds=2, target_accuracy=90)
    assert (len(ledger.rounds), len(noted(ledger, "give it as 0.9"))) == (2, 1)


@pytest.mark.notes("no-metric", "run-ended")
@pytest.mark.parametrize("evaluate", [0.0, 1.0])
def test_a_budget_holds_in_a_loop_of_the_users_own(evaluate):
    def loop(**options):
        strategy = Server(evaluate=evaluate).wrapped("message", 4, **options)
        grid = LocalGrid((toy := Toy()).client_app(), 4)
        arrays, config = ArrayRecord(first_model()), ConfigRecord({"epochs": 1})
        for round_ in range(1, 7):
            replies = grid.send_and_receive(strategy.configure_train(round_, arrays, config, grid))
            fresh, metrics = strategy.aggregate_train(round_, replies)
            arrays = fresh or arrays
            messages = strategy.configure_evaluate(round_, arrays, config, grid)
            strategy.aggregate_evaluate(round_, grid.send_and_receive(messages))
        assert metrics["cumulative_energy_j"] == strategy.ledger.energy_j
        return strategy.ledger, toy

    free, _ = loop()
    assert (len(free.rounds), free.settings["status"]) == (6, "open-ended")
    ledger, toy = loop(energy_budget_j=free.rounds[1]["cumulative_energy_j"])
    assert (len(ledger.rounds), len(toy.configs), len(toy.asked)) == (2, 8, 8 * evaluate)
    assert ledger.settings["status"] == "spent the energy budget"
    assert noted(ledger, "ended after round 2")
