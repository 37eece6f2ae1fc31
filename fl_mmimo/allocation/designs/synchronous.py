"""The synchronous design: downloading, computing and uploading are phases for the whole cohort."""

import numpy as np

from fl_mmimo.allocation.designs.spatial import Spatial, link_times
from fl_mmimo.model.energy import Link
from fl_mmimo.model.problem import Floats
from fl_mmimo.model.timeline import Timeline


class Synchronous(Spatial):
    """The design `sync`, in which each phase waits for its slowest client."""

    name, title, colour = "sync", "Synchronous", "#D55E00"
    in_phases = True

    def time_on_links_s(self, link_s: Floats) -> Floats:
        return np.full(link_s.shape[1], link_s.max(axis=1).sum())

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = access_s + link_times(downlink, uplink)
        compute_from_s = np.full(down_s.size, down_s.max())
        upload_from_s = compute_from_s + compute_s.max()
        return Timeline(0 * down_s, down_s, compute_from_s, upload_from_s, upload_from_s + up_s)
