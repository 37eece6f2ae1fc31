import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import InputError, audit, load_run
from fl_mmimo.records import folder
from programs import MNIST, run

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
    rounds = load_run(tmp_path / "run").rounds
    assert (len(rounds), rounds[:12]) == (18, load_run(STORED).rounds)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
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
