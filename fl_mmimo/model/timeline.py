"""When each client of an allocation downloads, computes and uploads."""

from typing import NamedTuple

import numpy as np

from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.problem import Floats


class Timeline(NamedTuple):
    """Instants in seconds, with an entry per client. A transfer begins with its access."""

    download_from_s: Floats
    download_until_s: Floats
    compute_from_s: Floats
    upload_from_s: Floats
    upload_until_s: Floats

    def delayed(self, delay_s: float) -> "Timeline":
        """The same steps, so much later."""
        return Timeline(*(instants + delay_s for instants in self))


def timeline_of(allocation: Allocation) -> Timeline:
    """An allocation's steps from its start. Uploads end together, but sync's start together."""
    bill, access_s = bill_of(allocation), allocation.problem.access_s
    start_s, down_s = np.zeros(bill.downlink_s.size), access_s + bill.downlink_s
    up_s = access_s + bill.uplink_s
    if allocation.design != "sync":
        return Timeline(start_s, down_s, down_s, bill.latency_s - up_s, start_s + bill.latency_s)
    upload_from_s = start_s + bill.latency_s - up_s.max()
    return Timeline(start_s, down_s, start_s + down_s.max(), upload_from_s, upload_from_s + up_s)
