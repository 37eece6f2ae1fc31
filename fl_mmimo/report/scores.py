"""The scores of a comparison's runs, and their medians and paired gains over seeds."""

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
    budget_s: float | None  # None if the joules count as they ran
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
    """One run. If it never got to the target, its figures are those of all its rounds."""

    run: str
    ledger: Ledger
    reached: bool
    too_slow: bool  # for the time that all get; `equal_time_j` is then that of its quickest plan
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
        return ended and not self.reached


class Contender(NamedTuple):
    """Runs that differ only in their seeds. None stands for one that failed and left nothing."""

    label: str
    by_seed: Mapping[int, Score | None]

    @property
    def scores(self) -> list[Score]:
        """The scores of this contender's runs, less those that failed to leave a folder."""
        return [score for score in self.by_seed.values() if score]

    def misses(self, figure: str = "energy_j") -> list[int]:
        """The seeds on which a figure to the target is only a lower bound."""
        return [
            seed
            for seed, score in self.by_seed.items()
            if not (score and score.reached) or (score.too_slow and figure == "equal_time_j")
        ]

    def counted(self, figure: str) -> dict[int, float]:
        """One figure by seed. A miss counts with what it spent, and as at least the dearest other.

        So a run that broke off early improves nothing.
        """
        own = {seed: getattr(score, figure) for seed, score in self.by_seed.items() if score}
        if figure in TO_THE_TARGET:
            misses = self.misses(figure)
            dearest = max((own[seed] for seed in own if seed not in misses), default=0)
            own |= {seed: max(own.get(seed, 0), dearest) or None for seed in misses}
        return {seed: value for seed, value in own.items() if value is not None}

    def values(self, figure: str) -> list[float]:
        """One figure for each seed, as it counts."""
        return list(self.counted(figure).values())

    def median(self, figure: str = "equal_time_j") -> float:
        """The median of a figure over the seeds, or NaN if no run has it."""
        return statistics.median(self.values(figure) or [math.nan])

    @property
    def mostly_misses(self) -> bool:
        """Whether half its seeds or more have no score."""
        return 2 * len(self.misses("equal_time_j")) >= len(self.by_seed)


@dataclass(frozen=True, repr=False)
class Standings:
    """The scores of several contenders on the same terms. Gains are over the first contender."""

    terms: Terms
    contenders: Sequence[Contender]
    notes: Sequence[str]

    @property
    def ranked(self) -> list[Contender]:
        """The contenders, with the cheapest first."""
        return sorted(self.contenders, key=lambda each: (each.mostly_misses, each.median()))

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
    """The geometric mean of ratios, with its 95% interval. NaN where there are too few pairs."""

    mean: float
    low: float
    high: float
    pairs: int
    bound: str = ""  # after misses: "at most", "at least", or "about" if both sides have some

    def __str__(self) -> str:
        return f"{self.bound} {self.mean:.3g}".strip() if self.pairs else "-"

    @property
    def interval(self) -> str:
        """The interval in words, if there is one."""
        return f"{self.low:.3g} to {self.high:.3g}" if self.pairs > 1 else ""


def paired_gain(reference: Contender, other: Contender, figure: str = "equal_time_j") -> Gain:
    """How many times the reference's figure is the other's, seed by seed.

    A miss of the reference counts with only what it spent, so that it can't raise the gain.
    """
    theirs = {seed: getattr(score, figure) for seed, score in reference.by_seed.items() if score}
    own = other.counted(figure)
    pairs = [(theirs[seed], own[seed]) for seed in theirs if seed in own]
    if len(reference.by_seed) == len(other.by_seed) == 1:
        pairs = list(zip(theirs.values(), own.values(), strict=False))
    bounds = "", "at least", "at most", "about"
    bound = bounds[bool(reference.misses(figure)) + 2 * bool(other.misses(figure))]
    return gain_of(pairs)._replace(bound=bound)


def gain_of(pairs: Sequence[tuple[float, float]]) -> Gain:
    """How many times the first of each pair is the second."""
    logs = [math.log(a / b) for a, b in pairs if a > 0 and b > 0]
    if len(logs) < 2:
        return Gain(math.exp(logs[0]) if logs else math.nan, math.nan, math.nan, len(logs))
    from scipy.special import stdtrit  # scipy is slow to load

    mean = statistics.fmean(logs)
    reach = stdtrit(len(logs) - 1, 0.975) * statistics.stdev(logs) / math.sqrt(len(logs))
    return Gain(math.exp(mean), math.exp(mean - reach), math.exp(mean + reach), len(logs))


def jain_index(counts: Sequence[int]) -> float:
    """Jain's fairness index: 1 if all clients trained equally often, and 1/N if one of N did."""
    return sum(counts) ** 2 / (len(counts) * sum(n * n for n in counts)) if any(counts) else 0.0


def summary_row(comparison: Standings, contender: Contender) -> Row:
    """The median, least and most of each figure, the seeds without a score, and the gain."""
    terms, reference, scores = comparison.terms, comparison.contenders[0], contender.scores
    row: Row = {"policy": contender.label, "seeds": len(contender.by_seed)}
    row |= {"target_accuracy": terms.target, "hold": terms.hold, "time_budget_s": terms.budget_s}
    row["failed"] = sum(score is None or score.failed for score in contender.by_seed.values())
    row["never"] = sum(not (each.reached or each.failed) for each in scores)
    row["too_slow"] = sum(each.reached and each.too_slow for each in scores)
    for figure in FIGURES:
        values = contender.values(figure) or [math.nan]
        row[f"{figure}_median"] = contender.median(figure)
        row |= {f"{figure}_min": min(values), f"{figure}_max": max(values)}
    gain = paired_gain(reference, contender)
    row |= {"gain_over": reference.label, "gain": gain.mean, "gain_low": gain.low}
    row |= {"gain_high": gain.high, "gain_pairs": gain.pairs, "gain_bound": gain.bound}
    return row | {"data": scores[0].ledger.settings.get("data") if scores else None}
