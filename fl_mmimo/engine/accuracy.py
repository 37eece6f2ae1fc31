"""Which of a run's evaluations gives its accuracy, and on what scale."""

from collections.abc import Iterable, Mapping
from typing import Any

from fl_mmimo.common.notes import retract, warn
from fl_mmimo.engine.options import Options
from fl_mmimo.records.ledger import in_per_cent
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.rounds.answers import Answer
from fl_mmimo.rounds.messages import ACCURACY_KEYS, LOSS_KEYS, find_number

# The beginnings of notes that a later evaluation can prove wrong.
_NONE_YET, _ONLY_FEDERATED = "No evaluation has given", "Central evaluation has given no"
_FRACTIONS = "target_accuracy is"


class Accuracy:
    """Picks a run's accuracy from central or federated evaluation, and never mixes the two.

    Central evaluation wins, however late it begins.
    """

    def __init__(self, options: Options, recorder: Recorder) -> None:
        self._options, self._recorder = options, recorder
        self.keys = (options.accuracy_key,) if options.accuracy_key else ACCURACY_KEYS
        self._fresh: dict[str, float] = {}
        self._is_recorded = False  # the latest round, in this process
        self._other_metrics: dict[str, set[str]] = {"central": set(), "federated": set()}
        self._central_answers: set[bool] = set()

    @property
    def awaits_central(self) -> bool:
        """Whether central evaluation exists, but has skipped every round so far."""
        return self._central_answers == {False}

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
        retract(_NONE_YET)
        if source == "central":
            retract(_ONLY_FEDERATED)
        if (source, settings.get("accuracy_source")) == ("central", "federated"):
            recorder.forget_accuracy()
        if source == "central" or "accuracy_source" not in settings:
            recorder.note(accuracy_source=source)
        if source == settings["accuracy_source"] and in_per_cent([accuracy]):
            recorder.note(accuracy_in_per_cent=True)
            retract(_FRACTIONS)
        if self._is_recorded:
            recorder.amend(self.scores())

    def report_mean(self, answers: Iterable[Answer]) -> float | None:
        """Take the clients' own accuracies, weighted by their samples, and return that mean."""
        scores = [(find_number(each.metrics, self.keys), each.samples) for each in answers]
        pairs = [(score, 1 if n is None else n) for score, n in scores if score is not None]
        if not (total := sum(count for _, count in pairs)):
            return None
        mean = sum(score * count for score, count in pairs) / total
        self.report("federated", {self.keys[0]: mean})
        return mean

    def new_round(self) -> None:
        """Forget the last round's figures, or those of the first model."""
        self._fresh, self._is_recorded = {}, False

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
                f"{_NONE_YET} a metric {self.keys[0]!r} yet. Name yours with accuracy_key.",
                f"There are: {', '.join(others)}." * bool(others),
            )
        if source == "federated" and central and not self._options.accuracy_key:
            warn(
                f"{_ONLY_FEDERATED} metric {self.keys[0]!r}, so the federated one is recorded. To "
                "record another, name it with accuracy_key.",
                f"There are: {', '.join(central)}.",
            )
        if target and target <= 1 and settings.get("accuracy_in_per_cent"):
            warn(f"The accuracy is above 1, so it is read as per cent, against {100 * target:g}%.")
        elif target and target > 1 and 0 < self._fresh.get(source or "", 0) <= 1:
            warn(
                f"{_FRACTIONS} {target:g}, but the accuracy is at most 1 so far. If it is a "
                f"fraction, the target will never be reached: give it as {target / 100:g}."
            )
