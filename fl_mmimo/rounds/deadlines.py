"""What becomes of a cohort that can't meet the deadline."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fl_mmimo.allocation.allocate import allocate, meets_deadline, shortest_deadline_s
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.common.errors import InfeasibleError, naming_clients
from fl_mmimo.physics.problem import Problem, client_arrays
from fl_mmimo.rounds.lone_turns import EXTENSION, LONGEST_ROUND_S
from fl_mmimo.rounds.workload import Workload

ON_INFEASIBLE = ("drop", "extend", "raise")
TELLING_REPLIES = 3  # the median of fewer says little of a typical client
BARELY = 1.001  # a late round's share of its shortest deadline; at 1 a solver has no room


@dataclass(frozen=True)
class Rules:
    """A run's schemes and its answer to a missed deadline.

    The first scheme decides the cohort and the deadline. The others are only charged.
    """

    schemes: tuple[Scheme, ...]
    on_infeasible: str

    @property
    def lead(self) -> Scheme:
        """The scheme that the clients and their batteries follow."""
        return self.schemes[0]

    @property
    def extends(self) -> bool:
        """Whether a slow cohort gets more time, and so is neither cut nor late."""
        return self.on_infeasible == "extend"

    def lead_allocation(self, problem: Problem) -> Allocation:
        """The leading scheme's allocation: in time, or extended, or as little late as can be."""
        return stretched(problem, self.lead, EXTENSION if self.extends else BARELY, LONGEST_ROUND_S)

    def further_allocations(self, problem: Problem) -> dict[Scheme, Allocation]:
        """The other schemes' allocations of the lead's round, each as little late as it can be."""
        return {each: stretched(problem, each, BARELY) for each in self.schemes[1:]}

    def too_slow(self, workload: Workload, cohort: Sequence[int]) -> list[int]:
        """The few clients without whom the rest of the cohort meets the deadline."""

        def feasible(clients: Sequence[int]) -> bool:
            with naming_clients(clients := sorted(clients)):
                return not clients or meets_deadline(workload.problem(clients), *self.lead)

        if self.extends or feasible(cohort):
            return []
        hardest_first = [cohort[at] for at in (-workload.fastest_s(cohort)).argsort(kind="stable")]
        fewest = 1
        if not feasible(hardest_first[1:]):
            counts = range(len(cohort))
            fewest = bisect.bisect_left(counts, True, 2, key=lambda n: feasible(hardest_first[n:]))
        kept = hardest_first[fewest:]
        # The last one out may have been the real obstacle, so the others get another chance.
        for client in reversed(hardest_first[: fewest - 1]):
            if feasible([*kept, client]):
                kept.append(client)
        return sorted(set(cohort) - set(kept))

    def missed(self, workload: Workload, cohort: Sequence[int]) -> InfeasibleError:
        """The error for a missed deadline, under on_infeasible="raise"."""
        shortest_s = shortest_deadline_s(workload.problem(cohort), *self.lead)
        return InfeasibleError(
            f"The cohort can't meet the deadline of {workload.deadline_s:g} s: it needs "
            f"{shortest_s:.6g} s. Allow more time, or set on_infeasible to 'drop' or 'extend'.",
            shortest_s,
        )

    def hopeless(self, workload: Workload, among: Sequence[int]) -> bool:
        """Whether dropping would leave hardly anyone to train, by what these clients show."""
        with naming_clients(alone := [typical_client(workload, among)]):
            return not meets_deadline(workload.problem(alone), *self.lead)

    def too_short(
        self, workload: Workload, among: Sequence[int], cohort: Sequence[int]
    ) -> InfeasibleError:
        """The error for a hopeless deadline."""
        typical = typical_client(workload, among)
        needed_s = max(
            shortest_deadline_s(workload.problem(each), *self.lead) for each in ([typical], cohort)
        )
        download_mb = client_arrays(workload.problem([typical])).downlink_bits[0] / 8e6
        return InfeasibleError(
            f"Even a typical client can't download {download_mb:.3g} MB, "
            f"train and upload within {workload.deadline_s:g} s. A deadline of "
            f"{rounded_up_s(needed_s):g} s would work for this round's cohort: "
            "set deadline_s to that or to 'auto', or choose on_infeasible='extend'.",
            needed_s,
        )


def rounded_up_s(time_s: float) -> float:
    """A time, rounded up to two digits."""
    digit_s = 10.0 ** (math.floor(math.log10(time_s)) - 1)
    return float(f"{math.ceil(time_s / digit_s) * digit_s:.2g}")


def stretched(
    problem: Problem, scheme: Scheme, stretch: float, longest_s: float = math.inf
) -> Allocation:
    """The allocation, in `stretch` times the shortest deadline if the problem's is too short."""
    try:
        return allocate(problem, *scheme)
    except InfeasibleError as error:
        shortest_s = error.shortest_deadline_s
    if shortest_s > longest_s:
        raise InfeasibleError(
            f"This round needs {shortest_s:.3g} s, and a deadline is extended to no more than a "
            f"day. Its weakest gain is {min(problem.gain_db):.4g} dB and its most work "
            f"{max(problem.cycles):.3g} cycles. Check those, or leave such clients out with "
            "on_infeasible='drop'.",
            shortest_s,
        )
    return allocate(replace(problem, deadline_s=stretch * shortest_s), *scheme)


def typical_client(workload: Workload, clients: Sequence[int]) -> int:
    """The median of these clients, by the time that a round takes them."""
    ranked = workload.fastest_s(clients).argsort()
    return clients[int(ranked[(len(clients) - 1) // 2])]
