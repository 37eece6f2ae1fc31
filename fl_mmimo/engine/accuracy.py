"""Which of a run's evaluations gives its accuracy, and on what scale."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from fl_mmimo.common.notes import retract, warn
from fl_mmimo.engine.options import Options
from fl_mmimo.records.metric import Metric, held_accuracies
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.rounds.replies import LOSS_KEYS, Answer, find_number

_TESTS = ("", "eval_", "test_", "centralized_", "centralised_", "central_", "global_", "server_")
ACCURACY_KEYS = tuple(test + word for test in _TESTS for word in ("accuracy", "acc"))
# An accuracy that is at most 1 for so many evaluations is a fraction. One in per cent leaves that.
EVALUATIONS_TO_TELL_SCALE = 10


class Accuracy:
    """Picks a run's accuracy from central or federated evaluation, and never mixes the two.

    Central evaluation wins, however late it begins.
    """

    def __init__(self, options: Options, recorder: Recorder) -> None:
        self._options, self._recorder = options, recorder
        self.keys = (options.accuracy_key,) if options.accuracy_key else ACCURACY_KEYS
        self._fresh: dict[str, float] = {}
        self._of_first_model: float | None = None
        self._has_begun = self._is_recorded = False  # the latest round, in this process
        self._other_metrics: dict[str, set[str]] = {"central": set(), "federated": set()}
        self._central_answers: set[bool] = set()

    def has_reached(self, target: float) -> bool:
        """Whether the latest round's held metric is surely as good as the target."""
        ledger, options = self._recorder.ledger, self._options
        if ledger.rounds[-1]["accuracy"] is None:
            return False
        latest_first = ledger.rounds[:: -len(ledger.schemes)]  # all schemes share the accuracy
        held = next((mean for _, mean in held_accuracies(latest_first, options.hold)), None)
        if held is None or not self._metric.reaches(held, target):
            return False
        if self._central_answers == {False}:  # it exists, but has skipped every round so far
            warn(
                "federated-accuracy",
                "Federated evaluation reached the target first, but the run went on, as central "
                "evaluation decides.",
            )
            return False
        return not self._may_be_per_cent(target)

    @property
    def _metric(self) -> Metric:
        settings = self._recorder.ledger.settings
        return Metric.of(settings)._replace(in_per_cent=bool(settings.get("accuracy_in_per_cent")))

    def _may_be_per_cent(self, target: float) -> bool:
        """Whether the accuracy began at its target, as one does that starts near 1 per cent."""
        metric, ledger = self._metric, self._recorder.ledger
        if metric.name or metric.in_per_cent or target > 1 or self._options.accuracy_is_fraction:
            return False
        evaluated = held_accuracies(islice(ledger.rounds, 0, None, len(ledger.schemes)), 1)
        first = [value for _, value in islice(evaluated, EVALUATIONS_TO_TELL_SCALE)]
        start = first[0] if self._of_first_model is None else self._of_first_model
        if len(first) == EVALUATIONS_TO_TELL_SCALE or not metric.reaches(start, target):
            return False
        warn(
            "fraction",
            f"The accuracy began at {start:g}, which meets the target only if it is a fraction "
            f"and not per cent. The run goes on until it passes 1, or has stayed below for "
            f"{EVALUATIONS_TO_TELL_SCALE} evaluations. For per cent, give the target as "
            f"{100 * target:g}.",
        )
        return True

    def report(self, source: str, metrics: Mapping[str, Any] | None) -> None:
        """Take the latest round's accuracy from "central" or "federated" metrics."""
        recorder, settings = self._recorder, self._recorder.ledger.settings
        if source == "central":
            self._central_answers.add(metrics is not None)
        if (accuracy := find_number(metrics, self.keys)) is None:
            others = {key for key in metrics or () if find_number(metrics, [key]) is not None}
            self._other_metrics[source] |= others
            return
        self._fresh[source] = accuracy
        if not (recorder.ledger.rounds or self._has_begun):
            self._of_first_model = accuracy
        retract("no-metric")
        if source == "central":
            retract("no-central-metric")
        if (source, settings.get("accuracy_source")) == ("central", "federated"):
            recorder.forget_accuracy()
        if source == "central" or "accuracy_source" not in settings:
            recorder.note(accuracy_source=source)
        if source == settings["accuracy_source"] and Metric.of(settings, [accuracy]).in_per_cent:
            recorder.note(accuracy_in_per_cent=True)
            retract("fraction")
        if self._is_recorded:
            recorder.amend(self.scores())

    def report_mean(self, answers: Iterable[Answer]) -> float | None:
        """Take the clients' own accuracies, weighted by their samples, and return that mean."""
        scores = [(find_number(each.metrics, self.keys), each.weight) for each in answers]
        pairs = [(score, 1 if n is None else n) for score, n in scores if score is not None]
        if not (total := sum(count for _, count in pairs)):
            return None
        mean = sum(score * count for score, count in pairs) / total
        self.report("federated", {self.keys[0]: mean})
        return mean

    def new_round(self) -> None:
        """Forget the last round's figures, or those of the first model."""
        self._fresh, self._is_recorded, self._has_begun = {}, False, True

    def scores(self) -> dict[str, float | None]:
        """The latest round's entries for the ledger. Any that come later will amend them."""
        self._is_recorded, source = True, self._recorder.ledger.settings.get("accuracy_source")
        return {
            "accuracy": self._fresh.get(source or ""),
            "federated_accuracy": self._fresh.get("federated"),
        }

    def remark(self) -> None:
        """After a round, note a metric that is missing, or on another scale than the target."""
        settings, target = self._recorder.ledger.settings, self._options.target_accuracy
        source = settings.get("accuracy_source")
        if not self._is_recorded:
            return
        others = sorted(set().union(*self._other_metrics.values()))
        central = sorted(self._other_metrics["central"] - set(LOSS_KEYS))
        if source is None and (self._options.accuracy_key or target or others):
            warn(
                "no-metric",
                f"No evaluation has given a metric {self.keys[0]!r} yet. Name yours with "
                "accuracy_key.",
                f"There are: {', '.join(others)}." if others else "",
            )
        if source == "federated" and central and not self._options.accuracy_key:
            warn(
                "no-central-metric",
                f"Central evaluation has given no metric {self.keys[0]!r}, so the federated one "
                "is recorded. To record another, name it with accuracy_key.",
                f"There are: {', '.join(central)}.",
            )
        if target and target <= 1 and settings.get("accuracy_in_per_cent"):
            warn(
                "per-cent",
                f"The accuracy is above 1, so it is read as per cent, against {100 * target:g}%.",
            )
        elif (
            target
            and target > 1
            and not self._metric.name
            and 0 < self._fresh.get(source or "", 0) <= 1
        ):
            warn(
                "fraction",
                f"target_accuracy is {target:g}, but the accuracy is at most 1 so far. If it is a "
                f"fraction, the target will never be reached: give it as {target / 100:g}.",
            )
