"""The meter around one client's turn. It changes nothing that the client computes."""

import sys
from contextlib import ExitStack
from typing import NamedTuple

from fl_mmimo.meter.cpu_time import metered_s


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


class Meter:
    """Counts work from its creation until `stop`, which must be called in the same thread."""

    def __init__(self) -> None:
        self._counting, self._tally = ExitStack(), None
        if "torch" in sys.modules:
            from fl_mmimo.meter.counter import counting

            self._tally = self._counting.enter_context(counting())
        self._modules, self._start_s = len(sys.modules), metered_s()

    def stop(self) -> Reading:
        """Switch the meter off, and return what it has seen."""
        cpu_s, tally = max(metered_s() - self._start_s, 0), self._tally
        self._counting.close()
        if tally is None:
            return Reading(cpu_s=cpu_s, torch_came_late="torch" in sys.modules)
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
        )
