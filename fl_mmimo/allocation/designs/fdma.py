"""Frequency-division multiple access: each client has its own share of the band on each link."""

from typing import TYPE_CHECKING

from fl_mmimo.allocation.designs.orthogonal import Orthogonal
from fl_mmimo.model.energy import Link
from fl_mmimo.model.problem import Floats, Ints, Problem
from fl_mmimo.model.timeline import Timeline, side_by_side

if TYPE_CHECKING:
    from fl_mmimo.allocation.result import Allocation


class Fdma(Orthogonal):
    """The design `fdma`, whose clients compute as soon as their downloads end, as in `async`."""

    name, title, colour = "fdma", "FDMA", "#CC79A7"

    def solve(self, problem: Problem, orders: Ints | None) -> "Allocation":
        from fl_mmimo.allocation.orthogonal import solve

        return solve.in_bands(problem, self)

    def shortest_deadline_s(self, problem: Problem) -> float:
        from fl_mmimo.allocation.orthogonal import solve

        return solve.shortest_in_bands_s(problem, self)

    def meets_deadline(self, problem: Problem) -> bool:
        from fl_mmimo.allocation.orthogonal import solve

        return solve.fits_in_bands(problem, self)

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = downlink.duration_s[0], uplink.duration_s[0]
        return side_by_side(access_s + down_s, compute_s, access_s + up_s)

    def audit(self, allocation: "Allocation") -> tuple[float, float]:
        from fl_mmimo.allocation.audit import orthogonal

        return orthogonal.recompute(allocation, in_slots=False)
