"""The meter around one client's turn, and its CPU clock. Neither changes what is computed."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

# A count explains CPU time at the pace of a very slow machine: so many FLOPs a second, and so long
# for each operator. Beyond that, a turn may take some time to load its data.
_SLOWEST_FLOPS_PER_S, _SLOWEST_OPERATOR_S, _LOADING_S = 2e8, 1e-3, 1.0
_CLOCK_NOISE_S = 0.03
_FEW_PASSES = 1000  # as in a test of the model, and far below training without gradients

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


class Reading(NamedTuple):
    """What the meter saw in one turn. `flops` is None if the program hadn't imported torch."""

    flops: int | None = None
    uncounted: tuple[str, ...] = ()  # torch's heavy operators for which there is no formula
    cpu_s: float | None = None
    torch_came_late: bool = False
    operators: int = 0  # that torch ran, heavy or not
    saw_backward: bool = False  # whether a counted one was part of a backward pass
    loaded_modules: bool = False  # which takes CPU time that is no client's work
    activations: float | None = None
    parameter_updates: int | None = None  # None too if it trained, and no update could be seen
    framework: str | None = None  # that the process has loaded, of those that can't be counted

    def missed_training(self, parameters: int) -> bool:
        """Whether a model of this size was evidently trained by something that wasn't counted."""
        if self.saw_backward:
            return False
        passes = (self.flops or 0) / (2 * max(parameters, 1))  # forward, over one sample each
        return passes < 1 or (passes < _FEW_PASSES and self._unexplained_s > _CLOCK_NOISE_S)

    @property
    def missed_a_part(self) -> bool:
        """Whether the turn took far more CPU time than its count explains."""
        return self._unexplained_s > _LOADING_S and not self.loaded_modules

    @property
    def _unexplained_s(self) -> float:
        explained_s = (
            self.flops or 0
        ) / _SLOWEST_FLOPS_PER_S + self.operators * _SLOWEST_OPERATOR_S
        return (self.cpu_s or 0) - explained_s


def uncounted_framework() -> str | None:
    """The name of Keras or JAX, if the process has loaded one. The meter can't see their work."""
    return next((name for name in ("keras", "jax") if name in sys.modules), None)


class Meter:
    """Counts work from its creation until `stop`, which must be called in the same thread."""

    def __init__(self, counts: bool = True) -> None:
        self._counts = counts  # or only takes the CPU time
        self._counting, self._tally = ExitStack(), None
        if counts and "torch" in sys.modules:
            from fl_mmimo.meter.counter import counting

            self._tally = self._counting.enter_context(counting())
        self._modules, self._start_s = len(sys.modules), metered_s()

    def stop(self) -> Reading:
        """Switch the meter off, and return what it has seen."""
        cpu_s, tally = max(metered_s() - self._start_s, 0), self._tally
        self._counting.close()
        if tally is None:
            return Reading(
                cpu_s=cpu_s,
                torch_came_late=self._counts and "torch" in sys.modules,
                framework=uncounted_framework(),
            )
        saw_backward = any(each.saw_backward for each in tally)
        updates = sum(each.updates.count for each in tally)
        return Reading(
            flops=sum(each.flops for each in tally),
            uncounted=tuple(sorted({name for each in tally for name in each.uncounted})),
            cpu_s=cpu_s,
            operators=sum(each.operators for each in tally),
            saw_backward=saw_backward,
            loaded_modules=len(sys.modules) > self._modules,
            activations=sum(each.activations for each in tally),
            parameter_updates=None if saw_backward and not updates else updates,
            framework=uncounted_framework(),
        )
