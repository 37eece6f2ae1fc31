"""The base class of the transmission designs, which the rest of the package calls."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from fl_mmimo.model.energy import Link
from fl_mmimo.model.problem import Array, Floats, Ints, Problem, check_pilot_length
from fl_mmimo.model.radio import LoneLinks
from fl_mmimo.model.timeline import Timeline

if TYPE_CHECKING:
    from fl_mmimo.allocation.result import Allocation

OWN = "own"  # stands for any allocator of a user's, among the methods


class Design(ABC):
    """A way for the clients of a round to share the cell.

    A subclass imports its solver and its audit when they are first called. Some take seconds to
    load, and all of them refer to the designs in turn.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    colour: ClassVar[str]
    most_clients: ClassVar[Mapping[str, int]]  # by method; any other method is refused
    has_orders: ClassVar[bool] = False  # whether the clients' order on each link is a choice

    @abstractmethod
    def solve(self, problem: Problem, orders: Ints | None) -> "Allocation":
        """The allocation by the method `newton`, or `InfeasibleError`.

        `orders` lists the clients for each link, the uplink's from the end of the round.
        """

    @abstractmethod
    def shortest_deadline_s(self, problem: Problem) -> float:
        """The shortest deadline that `solve` meets, whatever the problem's own."""

    @abstractmethod
    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        """When each client takes each step, in the shortest round that has these durations."""

    @abstractmethod
    def audit(self, allocation: "Allocation") -> tuple[float, float]:
        """Recompute the latency and the joules, or raise `AuditError` for a broken limit.

        This must share no formula with `solve`, `timeline` or the bill.
        """

    @abstractmethod
    def lone_links(self, cohort: Problem, gain_db: Floats) -> tuple[LoneLinks, LoneLinks]:
        """The downlinks and uplinks of clients with these gains, for the policies' estimates."""

    def meets_deadline(self, problem: Problem) -> bool:
        """Whether `solve` would succeed."""
        return self.shortest_deadline_s(problem) <= problem.deadline_s

    @property
    def stand_in(self) -> "Design":
        """The design whose prices policies use for this one.

        It is solved sooner, costs about as much, and finds no round feasible that this one doesn't.
        """
        return self

    def sends_pilots(self, problem: Problem) -> bool:
        """Whether the clients spend samples and power on pilots."""
        return True

    def sharers(self, cohort: Problem) -> tuple[int, int]:
        """How many clients divide the downlink's capacity among them, and the uplink's."""
        return 1, 1

    def largest_cohort(self, cell: Array) -> int:
        """The most clients that this base station can serve in a round."""
        return cell.coherence_samples - 1

    def check_cohort(self, clients: int, cell: Array) -> None:
        """Refuse more than the largest cohort, with the reason."""
        check_pilot_length(clients, cell)
