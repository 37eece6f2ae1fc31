"""What the server sees of a round's updates: their sizes, their agreement, and their metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_mmimo.model.energy import freeze_arrays
from fl_mmimo.model.problem import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Updates:
    """The updates that arrived in one round, with an entry for each.

    An update is a client's new weights less those that the server sent it. Only arrays of two or
    more dimensions count, if the model has any: that leaves out batch norm's running statistics.
    A cosine is NaN where one of its two vectors is zero or unknown.

    Attributes:
        round: The round in which they arrived.
        clients: Their clients, in ascending order.
        samples: The weight that each client gave its update, or NaN.
        metrics: Each reply's metrics: numbers, text and lists of those.
        norms: Each update's Euclidean length.
        cosines: The cosine of the angle between each two updates, as [client, client].
        mean_norm: The length of their mean, weighted by `samples` if all have those.
        with_previous: Each update's cosine with the mean update of the round before that had any.
        persistence: The same cosine for their mean.
    """

    round: int
    clients: Ints
    samples: Floats
    metrics: tuple[Mapping[str, Any], ...]
    norms: Floats
    cosines: Floats
    mean_norm: float
    with_previous: Floats
    persistence: float

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def agreement(self) -> float:
        """The mean cosine between two different clients' updates; NaN for a single client."""
        pairs = self.cosines[np.triu_indices(self.clients.size, 1)]
        pairs = pairs[np.isfinite(pairs)]
        return float(pairs.mean()) if pairs.size else np.nan

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON, which keeps every digit."""
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Updates":
        """Read back what `to_dict` gave."""
        arrays = ("clients", "samples", "norms", "cosines", "with_previous")
        changed: dict[str, Any] = {key: np.array(data[key]) for key in arrays}
        return cls(**{**data, **changed, "metrics": tuple(data["metrics"])})
