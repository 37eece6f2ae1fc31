import csv
import sys

import pytest

from fl_mmimo import load_run
from fl_mmimo.report.scores import jain_index
from programs import EXAMPLES, run


@pytest.mark.parametrize("script", ["message_api.py", "legacy_api.py"])
def test_the_short_scripts(tmp_path, script):
    assert "round 5" in run(sys.executable, EXAMPLES / script, tmp_path).stdout
    assert load_run(tmp_path).rounds[-1]["accuracy"] > 0.9


def test_the_plain_loop(tmp_path):
    assert "round 10" in run(sys.executable, EXAMPLES / "plain_loop.py", tmp_path).stdout
    ledger = load_run(tmp_path)
    assert (ledger.rounds[-1]["accuracy"] > 0.85, ledger.settings["notes"]) == (True, [])
    assert {row["cycles"] for row in ledger.clients} == {400 * (2 * 784 * 64 + 3 * 64 * 10) / 2}


COMPARE = [sys.executable, EXAMPLES / "compare_selection.py", "--offline", "--hold", 2]
COMPARE += ["--rounds", 4, "--target-accuracy", 0.3]


def summary(out):
    with (out / "comparison.csv").open() as file:
        return {row["policy"]: row for row in csv.DictReader(file)}


def test_a_comparison_survives_a_failure_and_skips_what_is_finished(tmp_path):
    (tmp_path / "mine.py").write_text("def broken(view):\n    return 1 / 0\n")
    command = [*COMPARE, "--seeds", 2, "--policy", "random@5", "--policy", "energy-aware"]
    first = run(*command, "--policy", "mine:broken", cwd=tmp_path, fails=True)
    assert "ZeroDivisionError" in first.stderr
    assert "2 seeds, 2 failed" in first.stdout
    out = tmp_path / "runs" / "selection"
    plots = ("accuracy_vs_energy", "energy_vs_fairness", "cell_map")
    assert all((out / name).exists() for name in ("report.html", *(f"{n}.png" for n in plots)))
    row = summary(out)["random@5"]
    reached = [load_run(out / f"random@5-seed{s}").first_reaching(0.3, hold=2) for s in (0, 1)]
    assert float(row["energy_j_median"]) == pytest.approx(
        sum(r["cumulative_energy_j"] for r in reached) / 2
    )
    assert float(row["cohort_max"]) <= 5
    before = (out / "random@5-seed0" / "run.json").stat().st_mtime_ns
    run(*command, cwd=tmp_path)
    assert (out / "random@5-seed0" / "run.json").stat().st_mtime_ns == before


def test_each_label_runs_its_own_policy_and_an_edited_file_runs_again(tmp_path):
    def write(version, client):
        (tmp_path / version).mkdir(exist_ok=True)
        (tmp_path / version / "policy.py").write_text(f"def pick(view):\n    return [{client}]\n")

    def trained():
        folders = (out / f"{version}_policy.py_pick-seed0" for version in versions)
        return [[row["client"] for row in load_run(each).clients] for each in folders]

    versions, out = ("v1", "v2", "v3"), tmp_path / "runs" / "selection"
    command = [*COMPARE, "--seeds", 1, "--keep-going"]
    for client, version in enumerate(versions):
        write(version, client)
        command += ["--policy", f"{version}/policy.py:pick"]
    run(*command, "--rounds", 2, "--policy", "random@2+4", "--policy", "joint", cwd=tmp_path)
    coded, joint = (load_run(out / f"{name}-seed0") for name in ("random@2_4", "joint"))
    assert (coded.settings["compression"], coded.rounds[0]["trained"]) == (4, 2)
    assert joint.settings["compression"] == "auto"
    assert trained() == [[0, 0], [1, 1], [2, 2]]
    write("v2", 7)
    assert "had other code or settings" in run(*command, "--rounds", 2, cwd=tmp_path).stderr
    assert trained() == [[0, 0], [7, 7], [2, 2]]
    (kept,) = (out / "superseded").iterdir()
    assert load_run(kept).clients[0]["client"] == 1


def test_jains_index():
    assert [jain_index(counts) for counts in ([3, 3, 3], [5, 0, 0, 0], [1, 3])] == [1, 0.25, 0.8]
