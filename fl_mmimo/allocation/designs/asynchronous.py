"""The asynchronous design: each client computes as soon as its own download has ended."""

from fl_mmimo.allocation.designs.spatial import Spatial, link_times
from fl_mmimo.model.energy import Link
from fl_mmimo.model.problem import Floats
from fl_mmimo.model.timeline import Timeline, side_by_side


class Asynchronous(Spatial):
    """The design `async`: a client keeps one rate on each link, and all K beams stay on."""

    name, title, colour = "async", "Asynchronous", "#0072B2"
    in_phases = False

    def time_on_links_s(self, link_s: Floats) -> Floats:
        own_s: Floats = link_s.sum(axis=0)
        return own_s

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = access_s + link_times(downlink, uplink)
        return side_by_side(down_s, compute_s, up_s)
