"""The metric that stands for a model's quality: its direction, its scale, and its targets."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from fl_mmimo.records.rows import Row

_FALLING = re.compile(r"loss|err(or|s|\b)|perplexity|\b(ppl|nll|r?mse|mae|mape|[wc]er|bpc|fid)\b")
_ACCURACY = re.compile(r"accura|acc\b")


class Metric(NamedTuple):
    """What the ledger's column `accuracy` holds. Only an accuracy can be in per cent."""

    name: str | None  # None for an accuracy
    lower_is_better: bool
    in_per_cent: bool

    @classmethod
    def of(cls, settings: Mapping[str, Any], values: Iterable[float | None] = ()) -> "Metric":
        """The metric of a run with these settings, which has reported these values."""
        key, falls = settings.get("accuracy_key"), settings.get("lower_is_better")
        words = re.sub(r"(?<=[a-z])(?=[A-Z\d])|[\W_]+", " ", key or "accuracy").lower()
        falls = bool(_FALLING.search(words)) if falls is None else falls
        highest = max(filter(None, values), default=0)
        if falls or highest > 100 or not _ACCURACY.search(words):
            return cls(key or "metric", falls, False)
        return cls(None, False, highest > 1)

    @property
    def title(self) -> str:
        """The metric's name for an axis or a column."""
        return self.name or "Accuracy"

    @property
    def factor(self) -> int:
        """What its values are multiplied by to be shown: an accuracy is shown in per cent."""
        return 1 if self.name or self.in_per_cent else 100

    def reaches(self, value: float, target: float) -> bool:
        """Whether a value is as good as a target, which may be a fraction where it is per cent."""
        slack = 1e-12 * abs(target)  # a mean of equal figures may be rounded past them
        if self.lower_is_better:
            return value <= target + slack
        return (value / 100 if self.in_per_cent and target <= 1 else value) >= target - slack

    def best(self, values: Iterable[float]) -> float | None:
        """The best of some values, if there are any."""
        return (min if self.lower_is_better else max)(values, default=None)

    def goal(self, target: float, hold: int = 1) -> str:
        """A target in words, as "95%" or "loss 0.3, held 5"."""
        per_cent = 100 * target if target <= 1 else target
        goal = f"{self.name} {target:g}" if self.name else f"{per_cent:g}%"
        return f"{goal}, held {hold}" if hold > 1 else goal

    def axis_label(self, hold: int) -> str:
        """The label of an axis that shows the mean of so many evaluations."""
        label = f"{self.title}, mean of {hold}" if hold > 1 else self.title
        return label if self.name else f"{label} (%)"


def held_accuracies(rows: Iterable[Row], hold: int) -> Iterator[tuple[Row, float]]:
    """Each evaluated round with the mean of the last `hold` evaluations, once there are so many."""
    recent: deque[float] = deque(maxlen=hold)
    for row in rows:
        if row["accuracy"] is not None:
            recent.append(row["accuracy"])
            if len(recent) == hold:
                yield row, sum(recent) / hold
