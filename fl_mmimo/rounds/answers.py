"""Read a client's work, samples and loss out of its answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE, TIMED_CPU_HZ
from fl_mmimo.meter.metering import Reading
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.rounds.advice import Advice
from fl_mmimo.rounds.messages import LOSS_KEYS, Reply, Source, find_number

# The metrics in which a client says what it did, and how much data it has.
CYCLES, FLOPS = "mmimo-cycles", "mmimo-flops"
TRAINED_SAMPLES, HELD_SAMPLES = "mmimo-trained-samples", "mmimo-held-samples"


class Answer(NamedTuple):
    """What came back from a client, in no framework's format."""

    bits: float  # as it travelled
    parameters: int
    samples: float | None  # the weight of its update
    metrics: Mapping[str, Any]
    reading: Reading | None  # the meter's


def read_answer(answer: Answer, loss_key: str | None, training: bool, advice: Advice) -> Reply:
    """The figures in an answer. `loss_key` names the training loss; an evaluation's may differ."""
    loss_keys = (loss_key, *(() if training else LOSS_KEYS)) if loss_key else LOSS_KEYS
    metrics = {key.replace("_", "-"): value for key, value in answer.metrics.items()}
    cycles, source = _cycles(answer, metrics, advice)
    return Reply(
        bits=answer.bits,
        samples=None if answer.samples is None or answer.samples < 0 else answer.samples,
        trained_samples=_stated(metrics, TRAINED_SAMPLES),
        held_samples=_stated(metrics, HELD_SAMPLES),
        loss=find_number(metrics, loss_keys),
        loss_rms=find_number(metrics, ["loss_rms"]),
        parameters=answer.parameters,
        cycles=cycles,
        cycles_source=source,
    )


def _stated(metrics: Mapping[str, Any], key: str) -> float | None:
    if key not in metrics:
        return None
    if (count := find_number(metrics, [key])) is None or count < 0:
        raise InputError(f"A client's {key} isn't a number from 0 on. Report one.")
    return count


def _cycles(
    answer: Answer, metrics: Mapping[str, Any], advice: Advice
) -> tuple[float | None, Source]:
    if (cycles := _stated(metrics, CYCLES)) is not None:
        return cycles, Source.REPORTED
    if (flops := _stated(metrics, FLOPS)) is not None:
        return flops / FLOPS_PER_CYCLE, Source.REPORTED
    if (reading := answer.reading) is None:
        return None, Source.GUESS
    for name in reading.uncounted:
        warn(
            f"There is no formula for torch's operator {name!r}, so {advice.meter} counts only a "
            "FLOP for each value that it touches, and computing is too low. For the whole work, "
            f"{advice.report_flops}."
        )
    if reading.flops or answer.samples == 0:
        source = Source.PARTLY_MEASURED if reading.uncounted else Source.MEASURED
        return (reading.flops or 0) / FLOPS_PER_CYCLE, source
    if reading.torch_came_late:
        warn(
            f"The app imports torch too late for {advice.meter}. Import it at the top of the file."
        )
    return (reading.cpu_s or 0) * TIMED_CPU_HZ, Source.CPU_TIME
