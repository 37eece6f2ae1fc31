"""When each client of an allocation downloads, computes and uploads."""

from typing import NamedTuple

from fl_mmimo.model.problem import Floats


class Timeline(NamedTuple):
    """Instants in seconds, with an entry per client. A transfer begins with its access."""

    download_from_s: Floats
    download_until_s: Floats
    compute_from_s: Floats
    upload_from_s: Floats
    upload_until_s: Floats

    @property
    def latency_s(self) -> float:
        """When the last upload ends."""
        return float(self.upload_until_s.max())

    def delayed(self, delay_s: float) -> "Timeline":
        """The same steps, so much later."""
        return Timeline(*(instants + delay_s for instants in self))


def side_by_side(down_s: Floats, compute_s: Floats, up_s: Floats) -> Timeline:
    """The steps of these lengths if all downloads begin together, and all uploads end together.

    The base station can't receive until its last download has ended.
    """
    start_s = 0 * down_s
    end_s = start_s + max(down_s.max() + up_s.max(), (down_s + compute_s + up_s).max())
    return Timeline(start_s, down_s, down_s, end_s - up_s, end_s)
