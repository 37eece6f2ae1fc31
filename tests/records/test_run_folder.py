import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import InputError, audit, load_run
from fl_mmimo.records import folder
from fl_mmimo_mnist.experiment import Experiment
from programs import MNIST, job_of, run

STORED = Path(__file__).parents[1] / "data" / "run-format-1"


def test_a_folder_of_format_1_opens_whole():
    ledger = load_run(STORED)
    assert (len(ledger.schemes), len(ledger.rounds), len(ledger.clients)) == (6, 12, 24)
    allocations = [allocation for _, allocation in ledger.allocations()]
    assert [each.energy_j for each in allocations] == [row["energy_j"] for row in ledger.rounds]
    for allocation in allocations:
        audit(allocation)


def test_a_run_of_format_1_resumes(tmp_path):
    shutil.copytree(STORED, tmp_path / "run")
    run(*MNIST, "--resume", tmp_path / "run", "--rounds", 3)
    ledger = load_run(tmp_path / "run")
    assert (len(ledger.rounds), ledger.rounds[:12]) == (18, load_run(STORED).rounds)
    assert [row["cycles_source"] for row in ledger.clients[23:25]] == ["unrecorded", "declared"]
    assert ledger.settings["format"] == 4
    assert "Rounds up to 2 were charged by the first release" in ledger.settings["notes"][-1]


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 5}))
    with pytest.raises(InputError, match=r"format 5.*Upgrade"):
        load_run(tmp_path)


@given(st.integers(1, 1000))
def test_a_torn_tail_leaves_the_finished_rounds(tmp_path_factory, lost_bytes):
    shutil.copytree(STORED, torn := tmp_path_factory.mktemp("torn") / "run")
    for name in folder.LOGS:
        (torn / name).write_bytes((STORED / name).read_bytes()[: -1 - lost_bytes])
    ledger, whole = load_run(torn), load_run(STORED)
    assert (ledger.rounds, ledger.clients) == (whole.rounds[:6], whole.clients[:12])
    assert len(list(ledger.allocations())) == 6


@given(st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1))
def test_any_name_comes_back_as_it_was(tmp_path_factory, name):
    folder.write_table(
        path := tmp_path_factory.mktemp("name") / "t.csv", [{"name": name, "round": 1}]
    )
    assert folder.read_rows(path, ["name", "round"]) == [{"name": name, "round": 1}]
    assert path.read_text().splitlines()[1].lstrip('"')[:1] not in tuple("=+-@")


def resumed(out):
    Experiment(job_of(resume=out, rounds=3)).run()
    return [(out / name).read_bytes() for name in (*folder.LOGS, folder.SETTINGS)]


@pytest.mark.notes("older-release", "other-versions")
def test_an_upgrade_that_is_cut_off_anywhere_loses_nothing(tmp_path, monkeypatch):
    wanted, before = resumed(shutil.copytree(STORED, tmp_path / "whole")), load_run(STORED)
    for steps in range(3):  # three files are replaced, and then the run goes on
        out, left = shutil.copytree(STORED, tmp_path / str(steps)), iter(range(steps))

        def replace(source, target, left=left, rename=Path.replace):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return rename(source, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(Path, "replace", replace)
            resumed(out)
        assert (load_run(out).rounds, load_run(out).clients) == (before.rounds, before.clients)
        assert resumed(out)[:3] == wanted[:3]
