"""Which of a run's evaluations gives its accuracy, and on what scale."""

from collections.abc import Mapping
from typing import Any

from fl_mmimo.model.notes import warn
from fl_mmimo.records.ledger import in_per_cent
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.rounds.messages import ACCURACY_KEYS, find_number
from fl_mmimo.wiring.options import Options


class Accuracy:
    """A curve never mixes the two sources. Central evaluation wins, however late it begins."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.keys = (options.accuracy_key,) if options.accuracy_key else ACCURACY_KEYS
        self._fresh: dict[str, float] = {}
        self._other_metrics: set[str] = set()
        self._central_answers: set[bool] = set()

    @property
    def awaits_central(self) -> bool:
        """Whether central evaluation exists, but has skipped every round so far."""
        return self._central_answers == {False}

    def report(self, source: str, metrics: Mapping[str, Any] | None, recorder: Recorder) -> None:
        """Take the accuracy from "central" or "federated" metrics, if they hold one."""
        settings = recorder.ledger.settings
        if source == "central":
            self._central_answers.add(metrics is not None)
        if (accuracy := find_number(metrics, self.keys)) is None:
            self._other_metrics |= {key for key in metrics or () if find_number(metrics, [key])}
            return
        self._fresh[source] = accuracy
        if (source, settings.get("accuracy_source")) == ("central", "federated"):
            recorder.forget_accuracy()
        if source == "central" or "accuracy_source" not in settings:
            recorder.note(accuracy_source=source)
        if source == settings["accuracy_source"] and in_per_cent([accuracy]):
            recorder.note(accuracy_in_per_cent=True)

    def new_round(self) -> None:
        """Forget the last round's figures, or those of the first model."""
        self._fresh = {}

    def of_round(self, settings: Mapping[str, Any]) -> dict[str, float | None]:
        """The round's entries for the ledger."""
        target, source = self._options.target_accuracy, settings.get("accuracy_source")
        if source is None and (self._options.accuracy_key or target or self._other_metrics):
            others = ", ".join(sorted(self._other_metrics))
            warn(
                f"No evaluation has given a metric {self.keys[0]!r} yet. Name yours with "
                "accuracy_key.",
                others and f"There are: {others}.",
            )
        elif target and target <= 1 and settings.get("accuracy_in_per_cent"):
            warn(f"The accuracy is above 1, so it is read as per cent, against {100 * target:g}%.")
        elif target and target > 1 and 0 < self._fresh.get(source or "", 0) <= 1:
            warn(
                f"target_accuracy is {target:g}, but the accuracy is at most 1 so far. If it is a "
                f"fraction, the target will never be reached: give it as {target / 100:g}."
            )
        return {
            "accuracy": self._fresh.get(source or ""),
            "federated_accuracy": self._fresh.get("federated"),
        }
