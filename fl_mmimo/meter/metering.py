"""The meter around one client's turn, and its CPU clock. Neither changes what is computed."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.physics.problem import Floats

if TYPE_CHECKING:
    from fl_mmimo.meter.counter import Counter

# A count explains CPU time at the pace of a very slow machine: so many FLOPs a second, and so long
# for each operator. Beyond that, a turn may take some time to load its data.
_SLOWEST_FLOPS_PER_S, _SLOWEST_OPERATOR_S, _LOADING_S = 2e8, 1e-3, 1.0
_CLOCK_NOISE_S = 0.03
_FEW_PASSES = 1000  # as in a test of the model, and far below training without gradients

_unmetered_s: ContextVar[Floats | float] = ContextVar("unmetered_s", default=0.0)
_running: dict["Meter", int] = {}  # with the thread of each


def _clocks_s() -> Floats:
    """The CPU time to charge so far: that of the process with its children, and this thread's."""
    clocks_s: Floats = np.array([time.process_time() + _children_s(), time.thread_time()])
    return clocks_s - _unmetered_s.get()


@contextmanager
def unmetered() -> Iterator[None]:
    """Keep a block out of the CPU time, as coding is charged by a rule of its own."""
    start_s = _clocks_s()
    try:
        yield
    finally:
        _unmetered_s.set(_unmetered_s.get() + _clocks_s() - start_s)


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
    """Counts the work that torch does in a `with` block, in any thread or process.

    Give its `work` to `Turn.upload`. The turns of `for turn in this:` have a meter already.

    Example:
        >>> import torch
        >>> with Meter() as meter:
        ...     _ = torch.ones(8, 20) @ torch.ones(20, 5)
        >>> meter.work.flops
        1600

    Args:
        counts: Whether to count, or only to take the CPU time.
    """

    def __init__(self, counts: bool = True) -> None:
        self._counts, self._exits = counts, ExitStack()
        self._counters: list[Counter] = []
        self._work: Reading | None = None

    @property
    def work(self) -> Reading:
        """What the meter saw, with its `flops`, `activations` and `parameter_updates`. It pickles.

        Raises:
            InputError: If the block hasn't ended.
        """
        if self._work is None:
            raise InputError("Read meter.work after the block `with Meter() as meter:` has ended.")
        return self._work

    def __enter__(self) -> Self:
        self._work, self._has_company = None, False
        if self._counts and "torch" in sys.modules:
            from fl_mmimo.meter.counter import counting

            self._counters = self._exits.enter_context(counting())
        _running[self] = threading.get_ident()
        for other, thread in _running.copy().items():
            if thread != _running[self]:  # the process's time is then not one turn's
                self._has_company = other._has_company = True
        self._modules, self._start_s = len(sys.modules), _clocks_s()
        return self

    def __exit__(self, *_: object) -> None:
        cpu_s = max((_clocks_s() - self._start_s).item(int(self._has_company)), 0)
        del _running[self]
        self._exits.close()
        self._work = Reading(cpu_s=cpu_s, framework=uncounted_framework())
        if not (counters := self._counters):
            self._work = self._work._replace(
                torch_came_late=self._counts and "torch" in sys.modules
            )
            return
        saw_backward = any(each.saw_backward for each in counters)
        updates = sum(each.updates.count for each in counters)
        self._work = self._work._replace(
            flops=sum(each.flops for each in counters),
            uncounted=tuple(sorted({name for each in counters for name in each.uncounted})),
            operators=sum(each.operators for each in counters),
            saw_backward=saw_backward,
            loaded_modules=len(sys.modules) > self._modules,
            activations=sum(each.activations for each in counters),
            parameter_updates=None if saw_backward and not updates else updates,
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out what this thread does in a block, and the gradients of those operators."""
        with self._counters[0].paused() if self._counters else nullcontext(), unmetered():
            yield
