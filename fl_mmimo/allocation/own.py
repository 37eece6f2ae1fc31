"""A user's own allocator as a method: we call it, time its answer, audit it and charge it."""

import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

from fl_mmimo.allocation import answers
from fl_mmimo.allocation.audit import audit_schedule
from fl_mmimo.allocation.designs.spatial import Spatial
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import charged
from fl_mmimo.model import user_code
from fl_mmimo.model.errors import AuditError, InfeasibleError, SolverError
from fl_mmimo.model.problem import Problem

Allocator = Callable[[Problem, str], answers.Answer | Allocation | None]
METHODS = ("newton", "heuristic", "sca")
MOST_DOUBLINGS, BISECTIONS = 20, 6


class OwnMethod(str):
    """A user's allocator. It is a `str` of its name, so results carry it like a built-in method."""

    digest: str | None
    attempt: Callable[[Problem, Spatial], Allocation | None]  # audited; None if it declines
    _given: str | Allocator
    _function: Allocator

    def __new__(cls, given: str | Allocator) -> "OwnMethod":
        name, function, digest = user_code.load("allocator", given)
        method = super().__new__(cls, f"own {name}" if name in METHODS else name)
        method._given, method._function, method.digest = given, function, digest
        # A run asks whether a round is feasible and then allocates it. Both must get one answer.
        method.attempt = lru_cache(maxsize=64)(method._attempt)
        return method

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded_once, (self._given, self.digest)

    def shortest_deadline_s(self, problem: Problem, design: Spatial, least_s: float) -> float:
        """The shortest deadline that the allocator accepts, to about 1%, from `least_s` up."""

        def accepts(deadline_s: float) -> bool:
            try:
                return self.attempt(replace(problem, deadline_s=deadline_s), design) is not None
            except AuditError:  # nobody asked it for this deadline, so a late answer is no fault
                return False

        doubled = (least_s * 2**times for times in range(1, MOST_DOUBLINGS + 1))
        if (enough_s := next(filter(accepts, doubled), None)) is None:
            raise SolverError(
                f"The allocator {self} gives no sound answer to this round at any deadline."
            )
        for halvings in range(1, BISECTIONS + 1):
            if accepts(trial_s := enough_s / 2 ** (0.5**halvings)):
                enough_s = trial_s
        return float(enough_s)

    def _attempt(self, problem: Problem, design: Spatial) -> Allocation | None:
        try:
            answer = self._function(problem, design.name)
            if answer is None:
                return None
            allocation = self._charged(problem, design, answer)
            audit_schedule(allocation)
        except InfeasibleError:
            return None
        except AuditError as error:
            raise AuditError(f"The allocator {self} fails the audit. {error}") from None
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]  # the function's own
            where = f" in {frame.filename}, line {frame.lineno}"
            raise SolverError(f"The allocator {self} raised {error!r}{where}.") from error
        return allocation

    def _charged(self, problem: Problem, design: Spatial, answer: Any) -> Allocation:
        if isinstance(answer, Allocation):
            links, answer = (answer.downlink, answer.uplink), {"cpu_hz": answer.cpu_hz}
        else:
            links = answers.links_of(problem, design, answer)
        cpu_hz = answers.numbers(answer, "cpu_hz", (problem.num_clients,))
        if not cpu_hz.all():
            raise AuditError(f"Client {cpu_hz.argmin()}'s cpu_hz must be above zero.")
        return charged(problem, design, str(self), *links, cpu_hz)


@lru_cache(maxsize=8)
def _loaded_once(given: str | Allocator, digest: str | None) -> OwnMethod:
    """Load a user's allocator once in a worker process, which is sent it again with each task."""
    method = OwnMethod(given)
    if method.digest != digest:
        raise SolverError(f"The allocator {method} was edited while it was in use. Start again.")
    return method
