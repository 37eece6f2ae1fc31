"""Run folders of release 0.3.0, which every later release must open, replay and resume."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from fl_mmimo import Run, load_run
from programs import MNIST, cli, run

DATA = Path(__file__).parent / "data"
OF_THE_EXAMPLE = DATA / "run-format-3"  # adaptive on 5g-phones, with server momentum
GUESSED = DATA / "run-format-3-guessed"  # a plain loop, whose deadline and work were guessed


@pytest.mark.parametrize(("stored", "energy_j"), [(OF_THE_EXAMPLE, 5.463), (GUESSED, 6.5)])
def test_a_stored_run_opens_and_replays_to_its_own_joules(stored, energy_j, tmp_path):
    before = load_run(stored)
    assert (before.settings["format"], before.energy_j) == (3, pytest.approx(energy_j, rel=1e-3))
    cli("replay", stored, "--out", tmp_path)
    for key in ("energy_j", "latency_s", "deadline_s"):
        again = [row[key] for row in load_run(tmp_path).rounds]
        assert again == pytest.approx([row[key] for row in before.rounds], rel=1e-6)


def test_a_stored_run_of_the_example_resumes(tmp_path):
    shutil.copytree(OF_THE_EXAMPLE, out := tmp_path / "run")
    run(*MNIST, "--resume", out, "--rounds", 5)
    before, resumed = load_run(OF_THE_EXAMPLE), load_run(out)
    assert (resumed.rounds[:3], resumed.clients[:9]) == (before.rounds, before.clients)
    assert [(row["trained"], row["deadline_s"]) for row in resumed.rounds[3:]] == [(3, 10)] * 2


def test_an_older_folder_gains_each_links_bits_and_its_codes():
    ledger = load_run(GUESSED)
    assert {(row["downlink_bits"], row["uplink_bits"]) for row in ledger.rounds} == {(128e3,) * 2}
    assert (ledger.settings["status_code"], ledger.settings["note_codes"][0]) == (
        "finished",
        "picked-deadline",
    )


@pytest.mark.notes("other-versions")
def test_a_run_that_guessed_goes_on_with_the_deadline_and_the_work_that_it_stored(tmp_path):
    shutil.copytree(GUESSED, out := tmp_path / "run")
    for last in (4, 5):  # the second resume finds the folder upgraded
        with Run(6, design=["sb", "sync"], seed=1, out=out, meter=False, resume=True) as resumed:
            weights = resumed.restore([np.zeros(1000, "f4")])
            assert resumed.rounds == last - 1
            for turn in resumed.round(weights, cohort_size=4):
                turn.upload([turn.model[0] + 1], samples=2e6 + 5e5 * turn.client)
            resumed.save(weights)
    before, after = load_run(GUESSED), load_run(out)
    assert (after.rounds[:6], after.settings["format"]) == (before.rounds, 4)
    assert [row["deadline_s"] for row in after.rounds] == [4.3] * 10
    assert {row["cycles"] / row["samples"] for row in after.clients if row["cycles"]} == {1500}
