"""Charged evaluations and probes of losses: their batches, and who may take longer."""

import json
import math

import numpy as np
import pytest

from fl_mmimo import Order, Run, Scenario
from ledgers import column

MODEL = np.random.default_rng(0).normal(size=(100, 100)).astype("f4")


def batches(out, count, **options):
    """The clients of each batch, when everyone evaluates."""
    with Run(count, "async", charge_evaluation=True, meter=False, out=out, **options) as run:
        run.round(MODEL, []).evaluate(MODEL, lambda client, model: (0.5, 10, 2e5), range(count))
    record = json.loads((out / "allocations.jsonl").read_text())
    return [each["clients"] for each in record["extra"]]


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize(
    ("antennas", "sizes"), [(4, [2] * 11), (5, [2] * 11), (6, [3] * 7 + [1]), (64, [20, 2])]
)
def test_a_batch_takes_half_of_what_the_antennas_can_serve(tmp_path, antennas, sizes):
    found = batches(tmp_path, 22, scenario=Scenario(antennas=antennas))
    assert [len(each) for each in found] == sizes


@pytest.mark.notes("idle-round")
def test_clients_that_cant_be_reached_leave_no_gaps_in_the_batches(tmp_path):
    found = batches(tmp_path, 20, scenario=Scenario(antennas=8, availability=0.5))
    assert len(found) > 1
    assert {len(each) for each in found[:-1]} == {4}


@pytest.mark.parametrize(("samples", "answers"), [(8, True), (None, False)])
def test_a_probe_may_outlast_the_deadline_only_where_short_turns_fit_it(samples, answers):
    def policy(view):
        if view.round == 2:
            losses.extend(view.ask_losses([1, 7]))
        return [Order(0, samples=samples)]

    def probe(client, model):
        asked.append(client)
        return 0.25, 9000

    cell, losses, asked = Scenario(deadline_s=1, cycles_per_sample=1e7, local_epochs=1), [], []
    options = {"scenario": cell, "samples": [10, 9000], "loss_key": "own", "meter": False}
    with Run(2, "async", selection=policy, **options) as run:
        for _ in range(2):
            for turn in run.round(MODEL, cohort_size=1, probe=probe):
                turn.upload(turn.model, trained_samples=turn.samples or 10)
    assert asked == [1] * answers
    assert losses == pytest.approx([0.25 if answers else math.nan, math.nan], nan_ok=True)
    assert column(run.ledger, "outcome", phase="probe") == ["answered" if answers else "dropped"]
