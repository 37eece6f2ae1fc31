"""What a reply says of a client's work, on either API."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE, TIMED_CPU_HZ
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.rounds.messages import LOSS_KEYS, Reply, Source, find_number
from fl_mmimo_flower import model_size, payload
from fl_mmimo_flower.meter.report import Report

OWN_METRICS = {"mmimo-cycles": 1.0, "mmimo-flops": 1 / FLOPS_PER_CYCLE}  # with their cycles


class Answer(NamedTuple):
    """A reply's parts, with the meter's report taken out of them."""

    tensors: Sequence[payload.Tensor]
    records: Sequence[Mapping[str, Any]]
    metrics: Mapping[str, Any]
    samples: float | None
    report: Report | None

    def as_reply(self, loss_key: str | None, training: bool) -> Reply:
        """For the run. The name of the training loss may not be that of an evaluation's."""
        loss_keys = (loss_key, *(() if training else LOSS_KEYS)) if loss_key else LOSS_KEYS
        cycles, source = self._cycles()
        return Reply(
            bits=payload.bits(self.tensors, self.records),
            samples=None if self.samples is None or self.samples < 0 else self.samples,
            loss=find_number(self.metrics, loss_keys),
            loss_rms=find_number(self.metrics, ["loss_rms"]),
            parameters=model_size.values_in(self.tensors),
            cycles=cycles,
            cycles_source=source,
        )

    def _cycles(self) -> tuple[float | None, Source]:
        for key, cycles_each in OWN_METRICS.items():
            if key in self.metrics or key.replace("-", "_") in self.metrics:
                if (count := find_number(self.metrics, [key])) is None or count < 0:
                    raise InputError(f"A client's {key} isn't a number from 0 on. Report one.")
                return count * cycles_each, Source.REPORTED
        if (report := self.report) is None:
            return None, Source.GUESS
        for name in report.uncounted:
            warn(
                f"meter_mod has no formula for torch's operator {name!r}, and counts only a FLOP "
                "for each value that it touches, so computing is too low. Report the whole work "
                "as the metric 'mmimo-flops'."
            )
        if report.flops or self.samples == 0:
            source = Source.PARTLY_MEASURED if report.uncounted else Source.MEASURED
            return (report.flops or 0) / FLOPS_PER_CYCLE, source
        if report.torch_came_late:
            warn("The app imports torch too late for meter_mod. Import it at the top of the file.")
        return (report.cpu_s or 0) * TIMED_CPU_HZ, Source.CPU_TIME
