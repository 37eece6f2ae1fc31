"""Time-division multiple access: one client at a time has the whole band, while others compute."""

from typing import TYPE_CHECKING

from fl_mmimo.allocation.designs.orthogonal import Orthogonal
from fl_mmimo.model.energy import Link
from fl_mmimo.model.problem import Floats, Ints, Problem
from fl_mmimo.model.timeline import Timeline, side_by_side

if TYPE_CHECKING:
    from fl_mmimo.allocation.result import Allocation


class Tdma(Orthogonal):
    """The design `tdma`. Each slot is a session, and a client's access overlaps the slot before."""

    name, title, colour = "tdma", "TDMA", "#8C6D1F"
    has_orders = True

    def solve(self, problem: Problem, orders: Ints | None) -> "Allocation":
        from fl_mmimo.allocation.orthogonal import solve

        return solve.in_slots(problem, self, orders)

    def shortest_deadline_s(self, problem: Problem) -> float:
        from fl_mmimo.allocation.orthogonal import solve

        return solve.shortest_in_slots_s(problem, self)

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = (access_s + link.duration_s.sum(axis=0) for link in (downlink, uplink))
        until_down_s = access_s + downlink.duration_s.max(axis=1).cumsum() @ downlink.active
        from_up_s = access_s + uplink.duration_s.max(axis=1)[::-1].cumsum() @ uplink.active[::-1]
        times = side_by_side(until_down_s, compute_s, from_up_s)
        return times._replace(
            download_from_s=until_down_s - down_s, upload_until_s=times.upload_from_s + up_s
        )

    def audit(self, allocation: "Allocation") -> tuple[float, float]:
        from fl_mmimo.allocation.audit import orthogonal

        return orthogonal.recompute(allocation, in_slots=True)
