"""The kernels' cache, on the audit's kernel, which is the quickest to compile."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import fl_mmimo
from fl_mmimo.allocation.allocate import compile_fixed_rates
from fl_mmimo.allocation.newton import compiling
from fl_mmimo.common import jit

PROGRAM = """
from fl_mmimo.allocation.allocate import compile_fixed_rates
from fl_mmimo import Scenario, allocate
print(allocate(Scenario().problem([-100, -110]), "sync", "heuristic").energy_j)
"""


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(fl_mmimo.__file__).parent, tmp_path / "fl_mmimo", ignore=ignored)
    return tmp_path


def start(install, **changes):
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | changes
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=install, env=env, **pipes)


def finish(process):
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    return float(out), err


def test_two_processes_compile_at_once_and_a_changed_kernel_is_noticed(install):
    first, second = map(finish, [start(install), start(install)])
    assert first[0] == second[0]
    assert max(first[1].count("compiling"), second[1].count("compiling")) == 1
    assert finish(start(install)) == (first[0], "")
    with (install / "fl_mmimo" / "common" / "jit.py").open("a") as source:
        source.write("\n# changed\n")
    assert "compiling" in finish(start(install))[1]


def test_with_nowhere_to_write(install):
    # A file in each folder's place stops root too, as permissions wouldn't.
    for blocked in (
        install / "fl_mmimo" / "allocation" / "audit" / "__pycache__",
        install / "home",
    ):
        blocked.touch()
    home = str(install / "home")
    energy_j, err = finish(start(install, HOME=home, XDG_CACHE_HOME=home))
    assert energy_j > 0
    assert "NUMBA_CACHE_DIR" in err


def test_a_damaged_cache_is_compiled_anew(install):
    energy_j, _ = finish(start(install))
    for pattern in ("*.nbi", "*.nbc"):
        (damaged,) = install.rglob(pattern)
        damaged.write_bytes(b"")
        again_j, err = finish(start(install))
        assert (again_j, "compiling" in err) == (energy_j, True)
    assert finish(start(install)) == (energy_j, "")


def test_no_helper_outlives_an_interrupted_wait(monkeypatch):
    monkeypatch.setattr(jit, "awaits_its_cache", lambda _: True)
    monkeypatch.setattr(compiling, "usable_cores", lambda: 2)
    with suppress(KeyboardInterrupt), compiling.in_helpers([compiling.compile_sessions]) as helpers:
        raise KeyboardInterrupt
    assert [helper.returncode for helper in helpers] == [-signal.SIGKILL]


def test_each_helper_can_do_its_job_and_finds_it_done_afterwards(monkeypatch):
    jobs = [compile_fixed_rates, compiling.compile_sessions]
    monkeypatch.setattr(compiling, "usable_cores", lambda: 2)
    with monkeypatch.context() as patch:
        patch.setattr(jit, "awaits_its_cache", lambda _: True)
        with compiling.in_helpers(jobs) as helpers:
            assert [helper.wait() for helper in helpers] == [0, 0]
    with compiling.in_helpers(jobs) as helpers:
        assert not helpers


def test_the_papers_designs_load_nothing_of_fdma_and_tdma_nor_these_a_compiler():
    program = """
import sys
from fl_mmimo.allocation.allocate import compile_fixed_rates
from fl_mmimo import Scenario, allocate
allocate(Scenario().problem([-100, -110]), sys.argv[1])
print("numba" in sys.modules, "fl_mmimo.allocation.orthogonal" in sys.modules)
"""
    for design, loaded in (("async", "True False"), ("tdma", "False True")):
        printed = subprocess.check_output([sys.executable, "-c", program, design], text=True)
        assert printed.strip() == loaded
