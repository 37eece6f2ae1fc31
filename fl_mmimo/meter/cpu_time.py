"""The processor time of this process and of its children, less what is kept out of the meter."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_unmetered_s = ContextVar("unmetered_s", default=0.0)


def metered_s() -> float:
    """A clock whose differences are the processor time to charge."""
    return time.process_time() + _children_s() - _unmetered_s.get()


@contextmanager
def unmetered() -> Iterator[None]:
    """Keep a block out of the CPU time, as coding is charged by a rule of its own."""
    start_s = time.process_time()
    yield
    _unmetered_s.set(_unmetered_s.get() + time.process_time() - start_s)


def _children_s() -> float:
    """The CPU time of child processes that have ended, and on Linux of multiprocessing's others."""
    running = sys.modules.get("multiprocessing.process")
    ticks = 0
    for child in running.active_children() if running else ():
        with suppress(OSError):
            fields = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15]))
    ended = os.times()
    return (
        ended.children_user + ended.children_system + (ticks and ticks / os.sysconf("SC_CLK_TCK"))
    )
