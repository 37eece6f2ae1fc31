"""Read a client's answer. Its work is counted, stated or declared, or else the run stops."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

from fl_mmimo.cell.devices import FLOPS_PER_CYCLE, TIMED_CPU_HZ, estimated_counts
from fl_mmimo.cell.scenario import charges_downloads
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.meter.metering import Reading
from fl_mmimo.rounds.estimates import FORWARD_SHARE, PRIOR_SAMPLES
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.turns import Phase, Reply, Source, Work

LOSS_KEYS = ("train_loss", "loss", "eval_loss")
# What a client can state of its turn, and the metric in which it does.
STATED = {
    name: f"mmimo-{name.replace('_', '-')}"
    for name in (
        *("cycles", "flops", "activations", "parameter_updates"),
        *("trained_samples", "held_samples", "downlink_bits"),
    )
}
CONFLICT = 2.0  # two figures for one thing conflict if they differ by more than this factor
ROUNDING = 0.1  # whole batches may take an obedient client this share past its order
_FLOPS_OF = {
    "jax": "steps * fl_mmimo.flops_of(train_step, params, batch)",
    "keras": "steps * fl_mmimo.flops_of(model, x[:batch_size])",
}


class Answer(NamedTuple):
    """A client's upload size, metrics and meter reading, in no framework's format."""

    bits: float  # as it travelled
    parameters: int
    weight: float | None
    metrics: Mapping[str, Any]
    reading: Reading | None  # the meter's
    framework: str | None = None  # "torch", "jax" or "keras", if the client is known to use one


class Advice(NamedTuple):
    """How one kind of program tells its work, as parts of sentences for errors and notes."""

    meter: str  # what the user knows the meter as
    measure: str  # how to switch the meter on
    order: str  # where a client finds the samples that it was ordered
    in_metrics: bool  # whether a client states figures as metrics, and not to `upload`

    def state(self, name: str, value: str = "...", training: bool = True) -> str:
        """How a client states the figure of this name."""
        if self.in_metrics:
            return f"have the client report the metric {STATED[name]!r}: {value}"
        if training:
            return f"give upload {name}={value}"
        return f"have the function return (figure, samples{', flops' if name == 'flops' else ''})"


def find_number(record: Mapping[str, Any] | None, keys: Sequence[str]) -> float | None:
    """The first of `keys` that holds a finite number. Hyphens count as underscores."""
    entries = {key.replace("-", "_"): value for key, value in (record or {}).items()}
    for key in keys:
        value = entries.get(key.replace("-", "_"))
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    return None


def conflict(first: float | None, second: float | None) -> bool:
    """Whether two figures for one thing are far apart."""
    if first is None or second is None:
        return False
    return max(first, second) > CONFLICT * min(first, second)


class ReplyRules(NamedTuple):
    """The settings of a run that decide how its answers are read."""

    advice: Advice
    loss_key: str | None
    cpu_time: bool  # whether CPU time is charged where nothing else tells the work
    stored_cycles_per_sample: float | None  # what a run of an earlier release has charged there


@dataclass(frozen=True, eq=False)
class Reader:
    """Makes a `Reply` of one client's answer."""

    now: Situation
    rules: ReplyRules
    phase: Phase
    client: int
    offered: Download
    answer: Answer

    def reply(self) -> Reply:
        """The reply, or an `InputError` that names the line which would tell its work."""
        answer, ordered = self.answer, self._ordered
        flops, source, trained = self._work()
        obeyed = None if ordered is None else abs(trained - ordered) <= ROUNDING * ordered
        if obeyed is False and self._held != 0:
            self._note_ignored_order()
        samples, samples_source = self._samples(bool(obeyed))
        *counts, counts_source = self._further_counts(flops, trained)
        loss_keys: Sequence[str] = LOSS_KEYS
        if key := self.rules.loss_key:  # it names the training loss; an evaluation's may differ
            loss_keys = (key,) if self._training else (key, *LOSS_KEYS)
        usual_bits = self.offered.bits if charges_downloads(self.now.world.scenario) else 0.0
        sizes = samples, self._stated.get("downlink_bits", usual_bits), answer.bits, flops, *counts
        return Reply(
            work=Work._make([*sizes, 0.0, 0.0, samples_source, source, counts_source]),
            weight=answer.weight if answer.weight is None or answer.weight >= 0 else None,
            loss=find_number(answer.metrics, loss_keys),
            loss_rms=find_number(answer.metrics, ["loss_rms"]),
            held_samples=self._held_by_weight if self._held is None else self._held,
            trained_samples=trained,
            asked_samples=ordered or self._usual_samples,
            obeyed=obeyed,
        )

    @property
    def _training(self) -> bool:
        return self.phase is Phase.TRAIN

    @property
    def _who(self) -> str:
        return f"Client {self.now.world.name(self.client)!r} in round {self.now.world.round}"

    @cached_property
    def _stated(self) -> dict[str, float]:
        metrics = {key.replace("_", "-"): value for key, value in self.answer.metrics.items()}
        stated = {}
        for name, key in STATED.items():
            if key in metrics:
                if (count := find_number({key: metrics[key]}, [key])) is None or count < 0:
                    raise InputError(f"A client's {key} isn't a number from 0 on. Report one.")
                stated[name] = count
        return stated

    @property
    def _ordered(self) -> int | None:
        order = self.now.orders.get(self.client)
        return order.samples if order and self._training else None

    @property
    def _held(self) -> float | None:
        """The samples that the client holds, if they are declared or stated."""
        if self.phase is Phase.EVALUATE:  # it tests on other samples than it trains on
            return self._stated.get("held_samples")
        declared = self.now.world.samples.item(self.client)
        return self._stated.get("held_samples") if math.isnan(declared) else declared

    @property
    def _held_by_weight(self) -> float | None:
        """An estimate of the samples that the client holds, for plans and policies."""
        weight = self.answer.weight
        return None if weight is None or weight < 0 or weight == self._ordered else weight

    @property
    def _epochs(self) -> float | None:
        return (
            (self.now.world.scenario.local_epochs or self.offered.epochs) if self._training else 1
        )

    @property
    def _usual_samples(self) -> float | None:
        """The samples of a turn without an order, with repeats, if they are declared."""
        held, epochs = self._held, self._epochs
        return None if held is None or epochs is None else epochs * held

    def _work(self) -> tuple[float, Source, float]:
        """The turn's FLOPs, their source, and its samples with repeats."""
        counted, source = self._counted_flops()
        declared = FLOPS_PER_CYCLE * self.now.world.cycles_per_sample.item(self.client)
        share = 1 if self._training else FORWARD_SHARE
        if not math.isnan(declared):
            trained = self._declared_samples(counted and counted / (share * declared))
            if trained is not None:
                self._note_conflicts(flops := share * declared * trained, counted, source)
                return flops, Source.DECLARED, trained
        reading, trained = self.answer.reading, self._likely_samples(counted)
        # A test set's size can't be declared, so there a count serves in any case.
        if counted is not None and (math.isnan(declared) or self.phase is Phase.EVALUATE):
            return counted, source, trained
        if self.answer.weight == 0 and not counted:  # it has sent nothing to learn from
            return 0.0, Source.REPORTED, 0.0
        if math.isnan(declared) and self.rules.cpu_time and reading and reading.cpu_s is not None:
            return FLOPS_PER_CYCLE * TIMED_CPU_HZ * reading.cpu_s, Source.CPU_TIME, trained
        if stored := self.rules.stored_cycles_per_sample:
            each = FLOPS_PER_CYCLE * stored if math.isnan(declared) else declared
            return share * each * trained, Source.GUESS, trained
        raise self._unknown_work() if math.isnan(declared) else self._unknown_samples()

    def _counted_flops(self) -> tuple[float | None, Source]:
        """The FLOPs that the client has stated, or else the meter's if those were its work."""
        if "cycles" in self._stated:
            return FLOPS_PER_CYCLE * self._stated["cycles"], Source.REPORTED
        if "flops" in self._stated:
            return self._stated["flops"], Source.REPORTED
        reading, advice = self.answer.reading, self.rules.advice
        if not (reading and reading.flops):
            return None, Source.NONE
        if self._training and reading.missed_training(self.answer.parameters):
            return None, Source.NONE
        if not (reading.uncounted or reading.missed_a_part):
            return reading.flops, Source.MEASURED
        remedy = f"For the whole work, {advice.state('flops', training=self._training)}."
        for name in reading.uncounted:
            warn(
                "partly-measured",
                f"There is no formula for torch's operator {name!r}, so {advice.meter} counts "
                f"only a FLOP for each value that it touches, and computing is too low. {remedy}",
            )
        if not reading.uncounted:
            warn(
                "partly-measured",
                f"A turn took far more CPU time than the count of {advice.meter} explains, as "
                "when numpy, another library or a child process does some of the work. Only the "
                f"count is charged. {remedy}",
                f"It took {reading.cpu_s:.2g} s for {reading.flops:.2g} FLOPs.",
            )
        return reading.flops, Source.PARTLY_MEASURED

    def _declared_samples(self, by_count: float | None) -> float | None:
        """The samples to which declared work applies, if that is clear.

        `by_count` is how many samples a count of the turn's work would be worth.
        """
        if "trained_samples" in self._stated:
            return self._stated["trained_samples"]
        ordered, usual = self._ordered, self._usual_samples
        if ordered is None or usual in (0, ordered):
            return usual
        if not by_count:
            return None
        fitting = [each for each in (ordered, usual) if each and not conflict(each, by_count)]
        return min(fitting, key=lambda each: abs(math.log(each / by_count)), default=None)

    def _likely_samples(self, counted_flops: float | None) -> float:
        """The samples of a turn whose work doesn't rest on them, with repeats."""
        if "trained_samples" in self._stated:
            return self._stated["trained_samples"]
        if self._ordered and not self._ignores_order(self._ordered, counted_flops):
            return self._ordered
        held = next(n for n in (self._held, self._held_by_weight, PRIOR_SAMPLES) if n is not None)
        return (self._epochs or 1) * held

    def _ignores_order(self, ordered: int, flops: float | None) -> bool:
        """Whether the client's work shows that it has ignored its order.

        It does if there are more steps than samples, or as much work as in a turn that asked for
        far more or fewer. Otherwise the client is taken to do as before, or as most others do.
        """
        updates = self.answer.reading and self.answer.reading.parameter_updates
        if updates and updates > (1 + ROUNDING) * ordered * (self.offered.parameters or math.inf):
            return True
        before = self.now.history.of_client(self.client)
        asked = before["asked_samples"]
        if flops and not before["timed"] and max(asked, ordered) >= CONFLICT * min(asked, ordered):
            return abs(flops - before["flops"]) <= ROUNDING * flops
        if math.isnan(before["ignores_orders"]):
            return self.now.history.most_ignore_orders
        return bool(before["ignores_orders"])

    def _samples(self, obeyed: bool) -> tuple[float, Source]:
        """The ledger's samples: those of a turn that was counted out, or else the client's data."""
        trained = self._stated.get("trained_samples")
        if trained is not None and (obeyed or trained != self._usual_samples):
            return trained, Source.REPORTED
        if obeyed and self._ordered:
            return self._ordered, Source.ORDERED
        if (held := self._held) is not None:
            is_declared = held == self.now.world.samples.item(self.client)
            return held, Source.DECLARED if is_declared else Source.REPORTED
        weight = self._held_by_weight
        return (math.nan, Source.UNRECORDED) if weight is None else (weight, Source.REPORTED)

    def _further_counts(self, flops: float, trained: float) -> tuple[float, float, Source]:
        """The activations and parameter updates. The meter's hold only if it saw the work."""
        stated, reading = self._stated, self.answer.reading
        if reading is None or conflict(flops, reading.flops or 0):
            reading = Reading()
        activations = stated.get("activations", reading.activations)
        updates = stated.get("parameter_updates", reading.parameter_updates)
        if not self._training:  # flops_of takes any call for a step
            updates = reading.parameter_updates or 0.0
        if activations is not None and updates is not None:
            is_stated = "activations" in stated or "parameter_updates" in stated
            return activations, updates, Source.REPORTED if is_stated else Source.MEASURED
        # A client that is sent no model, as in the first round of boosting, builds one.
        estimates = estimated_counts(
            flops, trained, self.offered.parameters or self.answer.parameters
        )
        return (
            estimates[0] if activations is None else activations,
            estimates[1] if updates is None else updates,
            Source.ESTIMATED,
        )

    def _unknown_work(self) -> InputError:
        advice, reading, framework = self.rules.advice, self.answer.reading, self.answer.framework
        value = _FLOPS_OF.get(framework or "") if self._training else None
        remedy = advice.state("flops", value or "<two for each multiply-add>", self._training)
        if reading and reading.torch_came_late:
            why = f"the app imports torch too late for {advice.meter}"
            remedy = "import torch at the top of the file"
        elif reading and reading.flops:
            why = (
                f"the {reading.flops:.2g} FLOPs that {advice.meter} saw in {reading.cpu_s:.2g} s "
                "can't have been its training"
            )
        elif framework == "torch" or (advice.in_metrics and not reading):
            why = f"{advice.meter} saw no work" if reading else "it has no meter and states none"
            remedy = f"{advice.measure} if it uses torch, or else {remedy}"
        else:
            why = f"it states none, and {advice.meter} counts only torch"
        return InputError(
            f"{self._who} did work that is unknown: {why}. To mend that, {remedy}. You can also "
            "declare cycles_per_sample in the scenario, or pass cpu_time=True to charge CPU time."
        )

    def _unknown_samples(self) -> InputError:
        remedy = self.rules.advice.state("trained_samples", "<with repeats>", self._training)
        if self._ordered:
            unclear = f"whether it obeyed its order of {self._ordered} samples"
        elif self.phase is Phase.EVALUATE:
            unclear = "how many samples it tested"
        elif self._held is None:
            unclear = "how many samples it holds: an update's weight doesn't say"
            remedy = f"give the run samples=[...], or {remedy}"
        else:
            unclear = "how many epochs it ran"
            remedy = f"set local_epochs in the scenario, or {remedy}"
        return InputError(
            f"{self._who} has declared cycles per sample, but it is unclear {unclear}. To state "
            f"its trained_samples, {remedy}."
        )

    def _note_conflicts(self, declared: float, counted: float | None, source: Source) -> None:
        scenario = self.now.world.scenario
        if counted is not None and conflict(declared, counted):
            warn(
                "conflict",
                "The declared cycles per sample are charged, though the clients measure other "
                "work. Leave them out to charge what is measured.",
                f"{self._who} gave {counted / FLOPS_PER_CYCLE:.3g} cycles ({source}), not "
                f"{declared / FLOPS_PER_CYCLE:.3g}.",
            )
        if scenario.cycles_per_sample and conflict(
            self.offered.parameters, self.now.model.parameters
        ):
            warn(
                "conflict",
                "Clients get models of other sizes than the server's, but the scenario's "
                "cycles_per_sample is charged to all. Give each its own in a client table.",
            )
        is_usual = self._training and not self._ordered and "trained_samples" not in self._stated
        if is_usual and conflict(scenario.local_epochs, self.offered.epochs):
            warn(
                "conflict",
                "The scenario's local_epochs is charged, though the config names another number.",
                f"{self._who} was told {self.offered.epochs:g}, not {scenario.local_epochs:g}.",
            )

    def _note_ignored_order(self) -> None:
        advice = self.rules.advice
        warn(
            "ignored-order",
            "A client ignored its order, and is charged for what it did. To obey, it trains once "
            f"on {advice.order} samples.",
            f"{self._who} was to train on {self._ordered}.",
        )
