"""What a selection policy may see and ask."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.allocation.allocate import allocate, shortest_deadline_s
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.model.energy import frozen
from fl_mmimo.model.errors import InfeasibleError, InputError
from fl_mmimo.model.problem import Floats, Ints
from fl_mmimo.rounds.workload import Workload


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionView:
    """What a server could know at the start of a round; docs/selection.md explains each field.

    Arrays are read-only, with an entry per client. Only `state` may be changed: it holds the
    policy's memory, as JSON.
    """

    round: int
    cohort_size: int
    deadline_s: float
    design: str
    available: NDArray[np.bool_]
    gain_db: Floats
    samples: Floats
    loss: Floats
    loss_rms: Floats
    wait: Ints
    times_trained: Ints
    spent_j: Floats
    battery_j: Floats
    battery_share: Floats
    rng: np.random.Generator
    state: dict[str, Any]
    _workload: Workload = field(repr=False)
    _method: str = field(repr=False)
    _probe: Callable[[Sequence[int]], Floats] = field(repr=False)

    def __post_init__(self) -> None:
        values = vars(self)
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = frozen(value, value.dtype.type)

    @property
    def candidates(self) -> Ints:
        """The clients that may be chosen."""
        return np.flatnonzero(self.available)

    @property
    def rate_bps(self) -> Floats:
        """Each client's uplink rate at full power, without interference from others."""
        return self._workload.top_rate_bps(self._workload.scenario.ue_power_w)

    @property
    def fastest_s(self) -> Floats:
        """How long each client's own round takes at full power and speed."""
        return frozen(self._workload.fastest_s)

    @property
    def own_energy_j(self) -> Floats:
        """A quick estimate of each client's energy; infinite if it can't meet the deadline."""
        return frozen(self._workload.own_energy_j)

    def best(self, score: Floats, count: int | None = None) -> list[int]:
        """The available clients of highest score, `cohort_size` unless told. Ties go by lot."""
        shuffled = self.rng.permutation(self.candidates)
        ranked = shuffled[(-np.asarray(score, dtype=float)[shuffled]).argsort(kind="stable")]
        chosen: list[int] = ranked[: self.cohort_size if count is None else count].tolist()
        return chosen

    def price(self, cohort: Iterable[int], design: str | None = None) -> float:
        """The joules that the allocator needs for this cohort; infinite past the deadline."""
        if not (clients := sorted(cohort)):
            return 0.0
        try:
            scheme = Scheme(design or self.design, self._method)
            return allocate(self._workload.problem(clients), *scheme).energy_j
        except InfeasibleError:
            return math.inf

    def shortest_s(self, cohort: Iterable[int], design: str | None = None) -> float:
        """The shortest deadline that this cohort could meet."""
        problem = self._workload.problem(sorted(cohort))
        return shortest_deadline_s(problem, design or self.design, self._method)

    def ask_losses(self, clients: Iterable[int]) -> Floats:
        """These clients' losses on the current model, NaN without an answer. This is charged."""
        return self._probe([operator.index(client) for client in clients])


Policy = Callable[[SelectionView], Iterable[int]]


def checked_choice(name: str, choice: Any, view: SelectionView) -> list[int]:
    """The cohort that a policy returned, unless it is invalid."""

    def invalid(problem: str) -> InputError:
        return InputError(
            f"The selection policy {name!r} {problem} in round {view.round}. It must return 1 to "
            f"{view.cohort_size} different clients from view.candidates."
        )

    try:
        entries = list(choice)
        cohort = [operator.index(client) for client in entries]
    except TypeError:
        raise invalid(f"returned {choice!r:.60}, not a list of whole numbers,") from None
    if any(isinstance(entry, bool) for entry in entries):
        raise invalid("returned a mask")
    if not 1 <= len(cohort) <= view.cohort_size:
        raise invalid(f"chose {len(cohort)} clients")
    if len(set(cohort)) < len(cohort):
        raise invalid("chose a client twice")
    for client in cohort:
        if not (0 <= client < view.available.size and view.available[client]):
            raise invalid(f"chose client {client}, which isn't available,")
    return sorted(cohort)
