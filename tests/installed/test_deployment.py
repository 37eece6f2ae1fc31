"""A real SuperLink with three SuperNodes, on loopback."""

import json
import os
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from fl_mmimo import load_run
from ledgers import column, table
from programs import BIN, free_port, started, wait_until


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_supernode_that_restarts_is_the_same_client(tmp_path):
    port = free_port()
    table(tmp_path, client=["roof", "cafe", "park"], gain_db=[-90, -100, -110], battery_j=[1, 2, 3])
    (tmp_path / "config.toml").write_text(
        '[superlink]\ndefault = "here"\n'
        f'[superlink.here]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )
    env = os.environ | {
        "FLWR_HOME": str(tmp_path),
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    }
    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "log").open("w"))

        def start(program, *arguments, home=tmp_path):
            options = {
                "env": env | {"FLWR_HOME": str(home)},
                "stdout": log,
                "stderr": subprocess.STDOUT,
            }
            return stack.enter_context(started(BIN / program, *arguments, **options))

        def node(name, samples):
            flags = ["--insecure", "--superlink", f"127.0.0.1:{port}", "--host", "127.0.0.1"]
            flags += ["--port", free_port(), "--node-config", f'name="{name}" samples={samples}']
            return start("flower-supernode", *flags, home=tmp_path / name)

        start("flower-superlink", "--insecure", "--host", "127.0.0.1", "--port", port)
        wait_until(lambda: answers(port))
        park, *_ = [node(*each) for each in (("park", 30), ("roof", 10), ("cafe", 20))]
        config = f"folder={json.dumps(str(tmp_path))}"
        app = Path(__file__).parent / "deployed_app"
        run = start("flwr", "run", app, "--stream", "--run-config", config)
        wait_until(lambda: (tmp_path / "stop a node").exists() or run.poll() is not None, 300)
        assert run.poll() is None, (tmp_path / "log").read_text()
        park.terminate()
        wait_until((tmp_path / "start it again").exists)
        node("park", 30)
        run.wait(300)
    ledger = load_run(tmp_path / "run")
    assert (ledger.settings["status"], ledger.settings["notes"]) == ("finished", [])
    assert column(ledger, "name") == ["roof", "cafe", "park"] * 2
    assert column(ledger, "samples") == [10, 20, 30] * 2
    assert column(ledger, "gain_db") == [-90, -100, -110] * 2
    assert column(ledger, "outcome") == ["trained"] * 6
    assert column(ledger, "battery_j")[5] == pytest.approx(
        3 - sum(column(ledger, "device_j")[2::3])
    )
    assert f"the run folder is {tmp_path / 'run'}" in (tmp_path / "log").read_text()
