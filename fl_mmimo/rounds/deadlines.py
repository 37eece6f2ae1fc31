"""The time that a round gets: what a stated deadline allows, or else what is worth its price."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fl_mmimo.allocation.allocate import allocate, meets_deadline, shortest_deadline_s
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.result import Allocation, timeline_of
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.common.errors import InfeasibleError, naming_clients
from fl_mmimo.physics.problem import Floats, Problem, client_arrays, gains_db
from fl_mmimo.rounds.lone_turns import BARELY, EXTENSION, LONGEST_ROUND_S
from fl_mmimo.rounds.turns import Timed
from fl_mmimo.rounds.workload import Workload

ON_INFEASIBLE = ("drop", "extend", "raise")
TELLING_REPLIES = 3  # the median of fewer says little of a typical client
HORIZON = 4.0  # a limit of so many times a round's length doesn't bind, and keeps newton quick

Solved = dict[tuple[Problem, Scheme], Allocation]


@dataclass(frozen=True)
class Rules:
    """A run's schemes, and the time that each gets.

    The first scheme decides the cohort. For that cohort, no scheme depends on any other.
    """

    schemes: tuple[Scheme, ...]
    on_infeasible: str
    overtime_price_w: float | None  # None under a stated deadline

    @property
    def lead(self) -> Scheme:
        """The scheme that the clients and their batteries follow."""
        return self.schemes[0]

    @property
    def extends(self) -> bool:
        """Whether a slow cohort gets more time, and so is neither cut nor late."""
        return self.overtime_price_w is not None or self.on_infeasible == "extend"

    def allocation(
        self, problem: Problem, scheme: Scheme, solved: Solved | None = None
    ) -> Allocation:
        """One scheme's allocation of a round. `solved` keeps those that are needed again."""
        solved = {} if solved is None else solved
        if (found := solved.get((problem, scheme))) is not None:
            return found
        if self.overtime_price_w is None:
            found = stretched(problem, scheme, EXTENSION if self.extends else BARELY)
        elif scheme.method == "newton":
            found = with_overtime(problem, scheme.design, self.overtime_price_w)
        else:  # other methods can't weigh a price
            best = self.allocation(problem, Scheme(scheme.design, "newton"), solved)
            found = stretched(replace(problem, deadline_s=best.latency_s), scheme, BARELY)
        solved[problem, scheme] = found
        return found

    def timed(self, problem: Problem, solved: Solved) -> dict[Scheme, Timed]:
        """Every scheme's allocation of a round, with the time that it was allowed."""
        return {
            scheme: self.time_of(self.allocation(problem, scheme, solved), problem.deadline_s)
            for scheme in self.schemes
        }

    def time_of(self, allocation: Allocation, deadline_s: float) -> Timed:
        """An allocation with the time that it was allowed. `deadline_s` is the scenario's."""
        given_s, latency_s = allocation.problem.deadline_s, allocation.latency_s
        if self.overtime_price_w is not None:
            return Timed(allocation, max(deadline_s, latency_s))
        if self.extends or given_s == deadline_s:
            return Timed(allocation, given_s)
        return Timed(allocation, deadline_s, latency_s - deadline_s)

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


def with_overtime(problem: Problem, design: str, price_w: float) -> Allocation:
    """The allocation that minimises its joules plus a price for each second past the deadline.

    The least energy is convex in the time. So if a round ends early even when all its seconds have
    that price, it never pays to go past the deadline, and the time until then is free.
    """
    if found := _if_time_is_plenty(problem, design, price_w):
        return found
    priced_w, limit_s = problem.time_price_w + price_w, HORIZON * problem.deadline_s
    while True:
        priced = replace(problem, time_price_w=priced_w, deadline_s=limit_s)
        found = stretched(priced, Scheme(design, "newton"), HORIZON)
        limit_s = found.problem.deadline_s
        if found.latency_s < 0.9 * limit_s:
            break
        limit_s *= HORIZON
    if found.latency_s * BARELY >= problem.deadline_s:
        return found
    return stretched(problem, Scheme(design, "newton"), BARELY)


def _if_time_is_plenty(problem: Problem, design: str, price_w: float) -> Allocation | None:
    """The allocation within the deadline, if it shows that a second more isn't worth its price.

    That spares most rounds a second solve. Unless the links fill the round or a CPU is at its top
    frequency, more time saves only what slower CPUs save.
    """
    own, priced_w = client_arrays(problem), problem.bs_circuit_w + problem.time_price_w + price_w

    def is_plenty(cpu_hz: Floats) -> bool:
        saving_w = np.maximum(own.alpha * cpu_hz**3 - own.cpu_static_w, 0).sum()
        return bool(saving_w < priced_w and (cpu_hz < 0.99 * own.max_cpu_hz).all())

    down, up = design_named(design).lone_links(problem, np.array(gains_db(problem)))
    links_s = own.downlink_bits / down.rate_bps(problem.bs_power_w)
    links_s += own.uplink_bits / up.rate_bps(own.ue_power_w)
    if not is_plenty(own.cpus.best_hz(own.cycles, problem.deadline_s - links_s)):
        return None
    found = stretched(problem, Scheme(design, "newton"), BARELY)
    times = timeline_of(found)
    has_a_pause = times.download_until_s.max() * BARELY < times.upload_from_s.min()
    return found if has_a_pause and is_plenty(found.cpu_hz) else None


def stretched(problem: Problem, scheme: Scheme, stretch: float) -> Allocation:
    """The allocation, in `stretch` times the shortest deadline if the problem's is too short."""
    try:
        return allocate(problem, *scheme)
    except InfeasibleError as error:
        shortest_s = error.shortest_deadline_s
    if shortest_s > LONGEST_ROUND_S:
        raise InfeasibleError(
            f"This round needs {shortest_s:.3g} s, and none gets more than a day. Its weakest "
            f"gain is {min(gains_db(problem)):.4g} dB and its most work {max(problem.cycles):.3g} "
            "cycles. Check those, or leave such clients out with a deadline_s and "
            "on_infeasible='drop'.",
            shortest_s,
        )
    return allocate(replace(problem, deadline_s=stretch * shortest_s), *scheme)


def typical_client(workload: Workload, clients: Sequence[int]) -> int:
    """The median of these clients, by the time that a round takes them."""
    ranked = workload.fastest_s(clients).argsort()
    return clients[int(ranked[(len(clients) - 1) // 2])]
