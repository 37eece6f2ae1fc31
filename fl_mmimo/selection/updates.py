"""What a policy sees of a round's updates: their sizes, their agreement, and their metrics.

Measuring them keeps one model's worth of numbers from round to round.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.compression.client import Arrays, Place
from fl_mmimo.compression.exact import name_of
from fl_mmimo.compression.frame import Array
from fl_mmimo.physics.energy import freeze_arrays
from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.rounds.replies import Answer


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


SUMMED = "The updates came as one sum, as over the air or under secure aggregation"
UNLIKE = "The replies hold no array that has the name and the shape of one in the model"
MOST_UPDATES = 300  # their cosines grow with the square
TOO_MANY = f"A round had more than {MOST_UPDATES} updates"
_VALUES_AT_ONCE = 2**20  # of all clients together, so that a large model takes no more memory


class Arrival(NamedTuple):
    """One client's update, as the server has it."""

    sent: Arrays
    received: Arrays
    answer: Answer


class Observation(NamedTuple):
    """The latest updates' measurements for the policy, and their mean for the next cosines."""

    updates: Updates | None = None
    mean: Mapping[str, Array] = {}  # the latest mean update, by the arrays' names
    absent_because: str | None = None  # if updates arrived, but couldn't be seen

    def after(
        self, round_: int, clients: Sequence[int], load: Callable[[int], Arrival], summed: bool
    ) -> "Observation":
        """The observation once these clients' updates have arrived. `load` gives each one."""
        if not clients or summed:
            return Observation(None, self.mean, SUMMED if summed else None)
        if len(clients) > MOST_UPDATES:
            return Observation(None, self.mean, TOO_MANY)
        arrivals = [load(client) for client in clients]
        pairs = [_paired(each) for each in arrivals]
        if not (names := _shared_weights(pairs)):
            return Observation(None, self.mean, UNLIKE)
        samples = np.array([each.answer.weight for each in arrivals], dtype=float)
        shares = samples if (samples > 0).all() else np.ones(samples.size)
        sums, mean = _Products(shares / shares.sum()), {}
        with np.errstate(all="ignore"):  # training may have diverged, or changed nothing
            for name in names:
                mean[name] = sums.add([each[name] for each in pairs], self.mean.get(name))
            norms, previous_norm = np.sqrt(sums.gram.diagonal()), np.sqrt(sums.previous_squared)
            mean_norm = np.sqrt(np.maximum(sums.shares @ sums.gram @ sums.shares, 0))
            updates = Updates(
                round=round_,
                clients=np.array(clients),
                samples=samples,
                metrics=tuple(_as_json(each.answer.metrics) for each in arrivals),
                norms=norms,
                cosines=sums.gram / np.outer(norms, norms),
                mean_norm=float(mean_norm),
                with_previous=sums.with_previous / (norms * previous_norm),
                persistence=float(sums.shares @ sums.with_previous / (mean_norm * previous_norm)),
            )
        return Observation(updates, mean)


class _Products:
    """The inner products of the updates, added up over their arrays."""

    def __init__(self, shares: Floats) -> None:
        self.shares, self.gram = shares, np.zeros((shares.size, shares.size))
        self.with_previous, self.previous_squared = np.zeros(shares.size), 0.0

    def add(self, pairs: Sequence[tuple[Array, Array]], previous: Array | None) -> Array:
        """Add one array, given as each client's old and new values. Returns its mean update."""
        flat = [(old.reshape(-1), new.reshape(-1)) for old, new in pairs]
        mean, width = np.empty(flat[0][0].size, np.float32), max(_VALUES_AT_ONCE // len(flat), 1)
        for first in range(0, mean.size, width):
            part = slice(first, first + width)
            changes = np.empty((len(flat), mean[part].size))
            for change, (old, new) in zip(changes, flat, strict=True):
                np.subtract(new[part], old[part], out=change, dtype=float)
            self.gram += changes @ changes.T
            mean[part] = self.shares @ changes
            if previous is not None and previous.size == mean.size:
                earlier = previous[part].astype(float)
                self.with_previous += changes @ earlier
                self.previous_squared += earlier @ earlier
        return mean


def _paired(arrival: Arrival) -> dict[str, tuple[Array, Array]]:
    """The old and new values of each array of floats. A reply may use another record's name."""
    uses = Counter(key for _, key in arrival.sent)
    by_key: dict[str, Place] = {place[1]: place for place in arrival.sent if uses[place[1]] == 1}
    found: dict[str, tuple[Array, Array]] = {}
    for place, new in arrival.received.items():
        source = place if place in arrival.sent else by_key.get(place[1])
        if source and (old := arrival.sent[source]).shape == new.shape and new.dtype.kind == "f":
            found.setdefault(name_of(source), (old, new))
    return found


def _shared_weights(pairs: Sequence[Mapping[str, tuple[Array, Array]]]) -> list[str]:
    """The arrays that all clients have in one shape: only the matrices, if there are any."""
    shapes = [{name: old.shape for name, (old, _) in each.items()} for each in pairs]
    shared = set(shapes[0].items()).intersection(*(each.items() for each in shapes[1:]))
    return sorted([name for name, shape in shared if len(shape) > 1] or dict(shared))


def _as_json(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The metrics as a resumed run would read them. Bytes are left out."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, bool | str):
            return value
        if isinstance(value, Integral):
            return int(value)
        return float(value) if isinstance(value, Real) else None

    return {key: plain(value) for key, value in metrics.items() if not isinstance(value, bytes)}
