"""Run folders of release 0.3.0, which every later release must open, replay and resume."""

import shutil
from pathlib import Path

import pytest

from fl_mmimo import load_run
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
