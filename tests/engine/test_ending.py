"""What a run says of its idle rounds."""

import re

import pytest

from fl_mmimo import FlMmimoError, Run, Scenario
from ledgers import noted
from toy_clients import first_model


def play(cohorts):
    """Client 0 trains, client 1 fails, and client 2 has too much data for the deadline."""
    cell = Scenario(deadline_s=1, cycles_per_sample=1e4, local_epochs=1)
    with Run(3, "async", scenario=cell, samples=[10, 10, 1e9], meter=False) as run:
        for cohort in cohorts:
            for turn in run.round(first_model(), cohort):
                if turn.client != 1:
                    turn.upload(turn.model, samples=10)
    return run.ledger


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize(
    ("busy", "idle", "status"),
    [(2, 2, "finished"), (2, 3, "finished, but nobody trained in 3 of 5 rounds")],
)
def test_the_status_tells_if_most_rounds_were_idle(busy, idle, status):
    ledger = play([[0]] * busy + [[]] * idle)
    assert ledger.settings["status"] == status
    assert noted(ledger, "Nobody") == [
        "Nobody trained in at least one round. In round 3: nobody was chosen."
    ]


@pytest.mark.notes("dropped", "idle-round")
def test_ten_idle_rounds_are_an_error_that_names_the_outcomes_and_the_remedy():
    said = "In round 11: 1 dropped, 1 failed. See the ledger, then lengthen deadline_s or repair"
    with pytest.raises(FlMmimoError, match=re.escape(said)):
        play([[0]] + [[1]] * 9 + [[1, 2]])
