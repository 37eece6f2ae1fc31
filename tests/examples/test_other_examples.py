import csv
import json
import os
import signal
import sys
from pathlib import Path

import pytest

from fl_mmimo import load_run
from fl_mmimo.report.comparison import jain_index
from programs import BIN, EXAMPLES, free_port, run


@pytest.mark.parametrize("script", ["message_api.py", "legacy_api.py"])
def test_the_short_scripts(tmp_path, script):
    assert "round 5" in run(sys.executable, EXAMPLES / script, tmp_path).stdout
    assert load_run(tmp_path).rounds[-1]["accuracy"] > 0.9


def test_flwr_run(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    env = os.environ | {"HOME": str(tmp_path), "FLWR_HOME": str(tmp_path / "flwr")}
    env |= {
        "PATH": f"{BIN}{os.pathsep}{env['PATH']}",
        "FLWR_LOCAL_CONTROL_API_PORT": str(free_port()),
    }
    env["FLWR_LOCAL_SUPERLINK_HTTP_API_PORT"] = str(free_port())
    env["RAY_ADDRESS"] = "local"  # not a cluster that Ray happens to find
    config = f"out={json.dumps(str(tmp_path / 'run'))} rounds=2"
    try:
        done = run(
            BIN / "flwr",
            "run",
            EXAMPLES / "flower_app",
            "--stream",
            "--run-config",
            config,
            env=env,
        )
    finally:  # flwr leaves its SuperLink running; ours are those with our FLWR_HOME
        for path in Path("/proc").glob("[0-9]*/environ"):
            try:
                if f"FLWR_HOME={tmp_path}".encode() in path.read_bytes():
                    os.kill(int(path.parent.name), signal.SIGKILL)
            except OSError:
                continue
    assert "The run took" in done.stdout  # flwr exits with 0 even if the app raised
    assert f"the run folder is {tmp_path / 'run'}" in done.stdout
    assert [row["trained"] for row in load_run(tmp_path / "run").rounds] == [2, 2]


def test_a_comparison_survives_a_failure_and_skips_what_is_finished(tmp_path):
    (tmp_path / "mine.py").write_text("def broken(view):\n    return 1 / 0\n")
    command = [sys.executable, EXAMPLES / "compare_selection.py", "--offline", "--seeds", 2]
    command += [
        "--rounds",
        4,
        "--target-accuracy",
        0.3,
        "--policy",
        "random@5",
        "--policy",
        "energy-aware",
    ]
    first = run(*command, "--policy", "mine:broken", cwd=tmp_path, fails=True)
    assert first.stderr.count("ZeroDivisionError") == 2
    out = tmp_path / "runs" / "selection"
    assert all(
        (out / f"{name}.png").exists()
        for name in ("accuracy_vs_energy", "energy_vs_fairness", "cell_map")
    )
    with (out / "comparison.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["policy"] == "random@5")
    reached = [load_run(out / f"random@5-seed{seed}").rounds[-1] for seed in (0, 1)]
    assert float(row["energy_j_median"]) == pytest.approx(
        sum(r["cumulative_energy_j"] for r in reached) / 2
    )
    assert float(row["cohort_max"]) <= 5
    assert "Skipping 4 finished runs" in run(*command, cwd=tmp_path).stderr
    assert "partition was" in run(*command, "--partition", "iid", cwd=tmp_path, fails=True).stderr


def test_jains_index():
    assert [jain_index(counts) for counts in ([3, 3, 3], [5, 0, 0, 0], [1, 3])] == [1, 0.25, 0.8]
