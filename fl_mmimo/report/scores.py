"""What a comparison has found, and its statistics over seeds."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fl_mmimo.records.ledger import Ledger, energy_model_of
from fl_mmimo.records.metric import Metric
from fl_mmimo.records.rows import Row, Status

FIGURES = ("equal_time_j", "energy_j", "time_s", "rounds", "accuracy", "jain", "cohort", "alive")
TO_THE_TARGET = FIGURES[:4]


class Terms(NamedTuple):
    """The target, the hold and the time that all contenders of a comparison share."""

    target: float  # a fraction, unless the metric is no accuracy
    hold: int
    budget_s: float
    metric: Metric

    @property
    def shown_target(self) -> float:
        """The target on a plot's scale, which is per cent for an accuracy."""
        return self.target if self.metric.name else 100 * self.target

    def __str__(self) -> str:
        return self.metric.goal(self.target) + (
            f", held for {self.hold} evaluations" if self.hold > 1 else ""
        )


@dataclass(frozen=True, kw_only=True)
class Score:
    """One run. The figures to the target are infinite if it never got there, or not in time."""

    run: str
    ledger: Ledger
    energy_j: float
    time_s: float
    rounds: float
    equal_time_j: float
    time_price_w: float | None
    curve: Sequence[tuple[float, float]]  # seconds allowed, and joules
    accuracy: float | None  # held, at the end
    jain: float
    cohort: float
    alive: int

    @property
    def failed(self) -> bool:
        """Whether it broke off short of the target."""
        ended = self.ledger.settings["status_code"] in (Status.FAILED, Status.INTERRUPTED)
        return ended and self.energy_j == math.inf


class Contender(NamedTuple):
    """Runs that differ only in their seeds. None stands for one that failed and left nothing."""

    label: str
    by_seed: Mapping[int, Score | None]

    @property
    def scores(self) -> list[Score]:
        """The scores of this contender's runs, less those that failed to leave a folder."""
        return [score for score in self.by_seed.values() if score]

    def values(self, figure: str) -> list[float]:
        """One figure for each seed. In the figures to the target, a failed seed is infinite."""
        lost = [math.inf] * (len(self.by_seed) - len(self.scores)) * (figure in TO_THE_TARGET)
        own = (getattr(score, figure) for score in self.scores)
        return [value for value in own if value is not None] + lost

    def median(self, figure: str = "equal_time_j") -> float:
        """The median of a figure over the seeds, or NaN if no run has it."""
        return statistics.median(self.values(figure) or [math.nan])


class Comparison(NamedTuple):
    """The scores of several contenders on the same terms. Gains are over the first contender."""

    terms: Terms
    contenders: Sequence[Contender]
    notes: Sequence[str]

    @property
    def ranked(self) -> list[Contender]:
        """The contenders, with the cheapest first."""
        return sorted(self.contenders, key=lambda each: (each.median(), each.median("energy_j")))

    @property
    def energy_models(self) -> list[str]:
        """What the runs' joules count, in a sentence for each model among them."""
        ledgers = (score.ledger for each in self.contenders for score in each.scores)
        return list(dict.fromkeys(map(energy_model_of, ledgers)))

    @property
    def data(self) -> str:
        """What the runs trained on, as far as they say."""
        named = (score.ledger.settings.get("data") for c in self.contenders for score in c.scores)
        return "; ".join(dict.fromkeys(filter(None, named)))


class Gain(NamedTuple):
    """The geometric mean of ratios, with its 95% interval. None where there are too few pairs."""

    mean: float | None
    low: float | None
    high: float | None
    pairs: int


def paired_gain(reference: Contender, other: Contender) -> Gain:
    """How many times fewer joules at equal time, over the seeds on which both have a score."""
    pairs = [(own, other.by_seed.get(seed)) for seed, own in reference.by_seed.items()]
    if len(reference.by_seed) == len(other.by_seed) == 1:
        pairs = list(zip(reference.by_seed.values(), other.by_seed.values(), strict=True))
    joules = [
        (first.equal_time_j, second.equal_time_j) for first, second in pairs if first and second
    ]
    return gain_of(joules)


def gain_of(joules: Sequence[tuple[float, float]]) -> Gain:
    """How many times the first of each pair is the second, over the pairs that have both."""
    logs = [math.log(a / b) for a, b in joules if 0 < a < math.inf and 0 < b < math.inf]
    if len(logs) < 2:
        return Gain(math.exp(logs[0]) if logs else None, None, None, len(logs))
    from scipy.special import stdtrit  # scipy is slow to load

    mean = statistics.fmean(logs)
    reach = stdtrit(len(logs) - 1, 0.975) * statistics.stdev(logs) / math.sqrt(len(logs))
    return Gain(math.exp(mean), math.exp(mean - reach), math.exp(mean + reach), len(logs))


def jain_index(counts: Sequence[int]) -> float:
    """Jain's fairness index: 1 if all clients trained equally often, and 1/N if one of N did."""
    return sum(counts) ** 2 / (len(counts) * sum(n * n for n in counts)) if any(counts) else 0.0


def summary_row(comparison: Comparison, contender: Contender) -> Row:
    """The median, least and most of each figure, the seeds without a score, and the gain."""
    terms, reference, scores = comparison.terms, comparison.contenders[0], contender.scores
    row: Row = {"policy": contender.label, "seeds": len(contender.by_seed)}
    row |= {"target_accuracy": terms.target, "hold": terms.hold, "time_budget_s": terms.budget_s}
    row["failed"] = sum(score is None or score.failed for score in contender.by_seed.values())
    row["never"] = sum(each.energy_j == math.inf and not each.failed for each in scores)
    row["too_slow"] = sum(each.energy_j < math.inf == each.equal_time_j for each in scores)
    for figure in FIGURES:
        values = contender.values(figure) or [math.nan]
        row[f"{figure}_median"] = contender.median(figure)
        row |= {f"{figure}_min": min(values), f"{figure}_max": max(values)}
    gain = paired_gain(reference, contender)
    row |= {"gain_over": reference.label, "gain": gain.mean, "gain_low": gain.low}
    row |= {"gain_high": gain.high, "gain_pairs": gain.pairs}
    return row | {"data": scores[0].ledger.settings.get("data") if scores else None}
