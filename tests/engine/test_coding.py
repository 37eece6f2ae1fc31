"""The server's half of compression: independent errors, and a true record of their size."""

import numpy as np
import pytest

from fl_mmimo import Run
from ledgers import column, noted

WEIGHTS, CHANGE = np.random.default_rng(0).normal(size=(2, 60, 50)).astype("f4")


def play(models, train=lambda model: {"w": model["w"] + CHANGE}, **options):
    """The ledger, and for each round the models that two clients got, and then the server."""
    downloads, uploads = [], []
    with Run(2, "async", compression=3, meter=False, **options) as run:
        for model in models:
            for turn in (this := run.round(model, [0, 1])):
                downloads.append(turn.model)
                turn.upload(train(turn.model), samples=10, flops=1e6)
            uploads += [each.model for each in this.updates]
    return run.ledger, downloads, uploads


def test_rounding_errors_are_independent_between_clients_rounds_and_seeds():
    runs = [play([{"w": WEIGHTS}] * 2, seed=seed)[1] for seed in (0, 1, 0)]
    errors = [(model["w"] - WEIGHTS).ravel() for each in runs for model in each]
    assert np.array_equal(errors[:4], errors[8:])
    assert np.abs(np.corrcoef(errors[:8]) - np.eye(8)).max() < 0.1


def test_the_recorded_distortion_is_the_error_over_the_typical_value():
    model = {"w": 0.02 * WEIGHTS}
    ledger, (got, _), (back, _) = play([model], lambda model: {"w": model["w"] + CHANGE / 50})
    recorded = ledger.settings["distortion"]
    for link, error, values in (
        ("downlink", got["w"] - model["w"], model["w"]),
        ("uplink", back["w"] - model["w"] - CHANGE / 50, back["w"]),
    ):
        true = error.std() / np.median(np.abs(values))
        assert recorded[link]["w"] == pytest.approx(true, rel=0.15)


def test_a_run_records_each_arrays_worst_distortion():
    def uplink(*scales):
        left = iter(np.repeat(scales, 2))
        ledger, *_ = play(
            [{"w": WEIGHTS}] * len(scales), lambda m: {"w": m["w"] + float(next(left)) * CHANGE}
        )
        return ledger.settings["distortion"]["uplink"]["w"]

    assert uplink(0.5, 0.01) == uplink(0.5) > 10 * uplink(0.01)


@pytest.mark.notes("nothing-to-compress")
def test_coding_costs_cycles_for_each_rounded_value_on_either_link():
    def cycles(**options):
        return column(play([{"w": WEIGHTS}], **options)[0], "coding_cycles")[0]

    assert cycles() > cycles(train=lambda model: model) > cycles(exact=["w"]) == 0


@pytest.mark.notes("nothing-to-compress")
def test_a_model_that_coding_cant_shrink_gets_a_note():
    ledger, downloads, _ = play([{"w": WEIGHTS[0, :1]}], lambda model: model)
    assert downloads[0]["w"] == WEIGHTS[0, 0]
    assert noted(ledger, "Compression finds nothing to save in the model, so it goes as it is.")


@pytest.mark.parametrize("change", [0, 1])
def test_a_tied_array_is_frozen_only_if_its_twin_is(change):
    def train(model):
        tied = model["a"] + change * CHANGE
        return {"a": tied, "b": tied, "c": model["c"] + CHANGE}

    _, downloads, _ = play([{"a": WEIGHTS, "b": WEIGHTS, "c": CHANGE}] * 2, train)
    assert [np.array_equal(downloads[-1][name], WEIGHTS) for name in "ab"] == [not change] * 2
