"""The meter around one client's turn. It changes nothing that the client computes."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_unmetered_s = ContextVar("unmetered_s", default=0.0)


class Reading(NamedTuple):
    """What the meter saw in one turn. `flops` is None if the program hadn't imported torch."""

    flops: int | None = None
    uncounted: tuple[str, ...] = ()  # torch's heavy operators for which there is no formula
    cpu_s: float | None = None
    torch_came_late: bool = False


class Meter:
    """Runs from its creation until `stop`, which must be called in the same thread."""

    def __init__(self) -> None:
        self._counting, self._counter = ExitStack(), None
        if "torch" in sys.modules:
            from fl_mmimo.meter.counter import FlopCounter

            self._counter = self._counting.enter_context(FlopCounter())
        self._start_s = _metered_s()

    def stop(self) -> Reading:
        """Switch the meter off, and return what it has seen."""
        cpu_s, counter = _metered_s() - self._start_s, self._counter
        self._counting.close()
        if counter is None:
            return Reading(cpu_s=cpu_s, torch_came_late="torch" in sys.modules)
        return Reading(counter.flops, tuple(sorted(counter.uncounted)), cpu_s)


@contextmanager
def unmetered() -> Iterator[None]:
    """Keep a block out of the CPU time, as coding is charged by a rule of its own."""
    start_s = time.process_time()
    yield
    _unmetered_s.set(_unmetered_s.get() + time.process_time() - start_s)


def _metered_s() -> float:
    return time.process_time() - _unmetered_s.get()
