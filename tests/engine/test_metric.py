"""A target is reached in the metric's own direction and on its own scale."""

import json

import numpy as np
import pytest

from either_api import Server, train
from fl_mmimo import Run, load_run
from programs import cli


def scripted(values, key="accuracy", **options):
    with Run(2, "async", accuracy_key=None if key == "accuracy" else key, **options) as run:
        for value in values:
            this = run.round(np.zeros(100, "f4"), [0])
            for turn in this:
                turn.upload(turn.model, flops=1e6)
            this.report(**{key: value})
            if run.stopped:
                break
    return run.ledger


@pytest.mark.notes("per-cent")
@pytest.mark.parametrize(
    ("key", "values", "target", "options"),
    [
        ("loss", [0.9, 0.5, 0.3, 0.1], 0.3, {}),
        ("loss", [2.3, 1.2, 0.3, 0.1], 0.3, {}),
        ("perplexity", [900, 130, 80, 50], 120, {}),
        *((key, [9, 5, 2, 1], 3, {}) for key in ("val_ppl", "testRMSE", "top1_error", "wer")),
        ("regret", [9, 5, 2, 1], 3, {"lower_is_better": True}),
        ("neg_log_loss", [0.1, 0.2, 0.6, 0.7], 0.5, {"lower_is_better": False}),
        ("reward", [0.1, 0.2, 2, 50], 0.9, {}),  # 2 isn't 2%
        ("auc", [0.5, 0.7, 0.9, 1], 0.9, {}),
        ("test_acc", [5, 50, 90, 95], 0.9, {}),
    ],
)
@pytest.mark.notes("per-cent")
def test_it_stops_in_the_round_that_reaches_the_target(key, values, target, options, tmp_path):
    ledger = scripted(values, key, target_accuracy=target, out=tmp_path, **options)
    assert (len(ledger.rounds), ledger.settings["status_code"]) == (3, "target")
    assert load_run(tmp_path).first_reaching(target)["round"] == 3
    (scored,) = json.loads(cli("compare", tmp_path, "--hold", 1, "--json").stdout)
    assert (scored["rounds"], scored["target_accuracy"]) == (3, target)


@pytest.mark.notes("run-ended")
def test_a_loss_falls_in_flower_too(api):
    server = Server(central=lambda round_: {"test_loss": 1 - round_ / 10})
    ledger = train(api, server, rounds=9, accuracy_key="test_loss", target_accuracy=0.75)
    assert len(ledger.rounds) == 3


def test_tables_plots_and_pages_call_a_loss_a_loss(tmp_path):
    for seed in (0, 1):
        scripted([2.3, 1.2, 0.6, 0.2], "loss", out=tmp_path / f"run{seed}", seed=seed)
    runs = tmp_path / "run0", tmp_path / "run1"
    printed = cli("replay", runs[0], "--target-accuracy", 0.7, "--out", tmp_path / "again").stdout
    printed += cli("compare", *runs, "--hold", 2, "--out", tmp_path / "plot.png").stdout
    assert ("loss 0.7" in printed, "loss 0.4" in printed, "0%" in printed) == (True, True, False)
    cli("report", *runs, "--hold", 2, "--out", tmp_path / "page.html")
    assert "to reach loss 0.4" in (tmp_path / "page.html").read_text()


@pytest.mark.notes("fraction", "per-cent")
@pytest.mark.notes("fraction", "per-cent")
def test_an_accuracy_that_starts_near_one_per_cent_is_no_success():
    ledger = scripted([0.95, 0.88, 0.99, 3, 40, 91, 95], target_accuracy=0.9)
    assert (len(ledger.rounds), ledger.settings["note_codes"]) == (6, ["per-cent"])


@pytest.mark.notes("fraction")
@pytest.mark.notes("fraction")
def test_a_fraction_that_starts_at_its_target_is_believed_after_ten_evaluations():
    ledger = scripted([0.95] * 20, target_accuracy=0.9)
    assert (len(ledger.rounds), ledger.first_reaching(0.9)["round"]) == (10, 1)
    assert ledger.settings["note_codes"] == ["fraction"]
