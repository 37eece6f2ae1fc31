"""Which figure becomes a run's accuracy, and the notes on a missing one or on its scale."""

import pytest

from fl_mmimo import Run
from ledgers import noted
from toy_clients import first_model


def play(*rounds, **options):
    """Each round is its central metrics, and what its two clients' evaluations return."""
    with Run(2, "async", meter=False, **options) as run:
        for central, federated in rounds:
            if run.stopped:
                break
            for turn in (this := run.round(first_model(), [0, 1])):
                turn.upload(turn.model, samples=10, flops=1e6)
            if federated:
                this.evaluate(first_model(), lambda client, _, own=federated: own[client])
            this.report(**central)
    return run.ledger


def accuracies(ledger):
    return [row["accuracy"] for row in ledger.rounds]


@pytest.mark.parametrize(
    ("federated", "mean"),
    [(((0.2, 30), (0.6, 10)), 0.3), ((0.2, 0.6), 0.4), ((0.2, (0.6, 3)), 0.5)],
)
def test_clients_count_by_their_samples_or_else_once(federated, mean):
    assert accuracies(play(({}, federated))) == [pytest.approx(mean)]


@pytest.mark.notes("no-metric")
def test_a_missing_accuracy_names_every_metric_that_came():
    ledger = play(({"f1": 0.5, "auc": 0.5}, None))
    assert noted(ledger, "No evaluation has given a metric 'accuracy' yet")[0].endswith(
        "There are: auc, f1."
    )
    assert not noted(ledger, "federated")
    assert not noted(play(({}, None)), "evaluation")


@pytest.mark.notes("no-central-metric")
def test_a_central_metric_that_isnt_recorded_is_named_until_a_central_accuracy_comes():
    early = {"f1": 0.5, "auc": 0.5, "loss": 1.0}, (0.2, 0.2)
    (note,) = noted(play(early), "Central evaluation has given no metric 'accuracy'")
    assert "so the federated one is recorded. To record another, name it with accuracy_key." in note
    assert note.endswith("There are: auc, f1.")
    for ledger in (
        play(early, ({"accuracy": 0.7}, None)),
        play(({"loss": 1.0}, (0.2, 0.2))),
        play(early, accuracy_key="recall"),
    ):
        assert not noted(ledger, "Central evaluation")


@pytest.mark.notes("federated-accuracy", "fraction")
def test_the_run_waits_for_a_central_evaluation_that_has_skipped_every_round():
    ledger = play(*[({}, (0.9, 0.9))] * 2, ({"accuracy": 0.85}, None), target_accuracy=0.8)
    assert accuracies(ledger) == [None, None, 0.85]
    assert noted(ledger, "Federated evaluation reached the target first")


@pytest.mark.notes("fraction", "per-cent")
@pytest.mark.parametrize(
    ("target", "reported", "rounds", "per_cent", "fractions"),
    [
        (0.5, (40, 0.9, 60, 70), 3, True, False),  # 0.9 is a per cent too
        (1, (99, 100, 100), 2, True, False),
        (1, (0.9, 1, 1), 2, False, False),
        (1.5, (1.2, 1.6, 1.7), 2, False, False),
        (1.5, (1, 1), 2, False, True),
        (90, (0, None), 2, False, False),
    ],
)
def test_the_target_and_the_accuracy_may_differ_in_scale(
    target, reported, rounds, per_cent, fractions
):
    ledger = play(*(({"accuracy": each}, None) for each in reported), target_accuracy=target)
    assert len(ledger.rounds) == rounds
    assert bool(noted(ledger, f"read as per cent, against {100 * target:g}%")) == per_cent
    assert bool(noted(ledger, "the target will never be reached")) == fractions
