"""Run the programs as a user would."""

import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import NamedTemporaryFile
from unittest.mock import patch

from fl_mmimo.cli import main
from fl_mmimo.cli.flags import CellFlags

EXAMPLES = Path(__file__).parent.parent / "examples"
BIN = Path(sys.executable).parent
MNIST = [sys.executable, EXAMPLES / "mnist_fedavg.py"]


def run(*command, fails=False, **options):
    """A command in a process of its own. Our scripts are forked, unless they need a fresh start."""
    command = list(map(str, command))
    script = command[1:] if command[0] == sys.executable else command
    if options.keys() <= {"cwd"} and Path(script[0]).parent in (BIN, EXAMPLES):
        done = _forked(script, options.get("cwd", Path.cwd()))
    else:
        done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def _forked(script, cwd):
    (context := multiprocessing.get_context("forkserver")).set_forkserver_preload(["warm_start"])
    with NamedTemporaryFile("r") as printed, NamedTemporaryFile("r") as complaints:
        arguments = script, cwd, dict(os.environ), (printed.name, complaints.name)
        process = context.Process(target=_become, args=arguments)
        with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):  # for the preload
            process.start()
        process.join(240)
        process.kill()
        return subprocess.CompletedProcess(
            script, process.exitcode, printed.read(), complaints.read()
        )


def _become(script, cwd, environment, outputs):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv, sys.path[0] = script, str(Path(script[0]).parent)
    multiprocessing.set_start_method(None, force=True)
    runpy.run_path(script[0], run_name="__main__")


def cli(*arguments, fails=False):
    """fl-mmimo in this process, which spares the seconds that a new one takes to start."""
    command, printed, complaints = ["fl-mmimo", *map(str, arguments)], StringIO(), StringIO()
    with patch("sys.argv", command), redirect_stdout(printed), redirect_stderr(complaints):
        try:
            code = main()
        except SystemExit as end:
            code = end.code
    done = subprocess.CompletedProcess(command, code, printed.getvalue(), complaints.getvalue())
    assert bool(code) == fails, done.stdout + done.stderr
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


def job_of(**flags):
    """The job that the example would run with these flags."""
    from fl_mmimo_mnist import cli

    cell = CellFlags(changes=flags.pop("changes", None), deadline_s=flags.pop("deadline", None))
    keys = {
        "local_epochs": flags.pop("epochs", None),
        "clients_per_round": flags.pop("clients_per_round", None),
    }
    return cli._job(flags, partial(cell.load, **keys), {})
