"""The example app under `flwr run`."""

import json
import os
import signal
from pathlib import Path

from fl_mmimo import load_run
from programs import BIN, EXAMPLES, free_port, run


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
