"""Run the programs as a user would."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
BIN = Path(sys.executable).parent
MNIST = [sys.executable, EXAMPLES / "mnist_fedavg.py"]


def run(*command, fails=False, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=240, **options
    )
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def session_members(leader):
    """The live processes of the session that `leader` began."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, session = stat.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            continue
        if int(session) == leader and state != "Z":
            found.append(int(stat.parent.name))
    return found


@contextmanager
def started(*command, **options):
    """A process in a session of its own, all of which ends with the block."""
    process = subprocess.Popen(
        list(map(str, command)), start_new_session=True, text=True, **options
    )
    try:
        yield process
    finally:
        for member in session_members(process.pid):
            with suppress(ProcessLookupError):
                os.kill(member, signal.SIGKILL)
        process.wait()


def wait_until(condition, patience_s=120):
    end_s = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < end_s
        time.sleep(0.01)
