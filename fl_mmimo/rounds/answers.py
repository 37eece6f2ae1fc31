"""Read a client's work, samples and loss out of its answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fl_mmimo.cell.presets import FLOPS_PER_CYCLE, TIMED_CPU_HZ
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.meter.metering import Reading
from fl_mmimo.rounds.advice import Advice
from fl_mmimo.rounds.efforts import conflict
from fl_mmimo.rounds.messages import LOSS_KEYS, Reply, Source, find_number

# The metrics in which a client says what it did, and how much data it has.
CYCLES, FLOPS = "mmimo-cycles", "mmimo-flops"
ACTIVATIONS, PARAMETER_UPDATES = "mmimo-activations", "mmimo-parameter-updates"
TRAINED_SAMPLES, HELD_SAMPLES = "mmimo-trained-samples", "mmimo-held-samples"

# A count explains CPU time at the pace of a very slow machine: so many FLOPs a second, and so long
# for each operator. Beyond that, a turn may take some seconds to load its data.
_SLOWEST_FLOPS_PER_S, _SLOWEST_OPERATOR_S, _LOADING_S = 2e8, 1e-3, 1.0
_CLOCK_NOISE_S = 0.03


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
    cycles, source = _cycles(answer, metrics, training, advice)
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
        **_further_counts(answer.reading or Reading(), metrics, cycles),
    )


def _further_counts(
    reading: Reading, metrics: Mapping[str, Any], cycles: float | None
) -> dict[str, Any]:
    """A reply's activations and parameter updates. The meter's hold only if it saw the work."""
    if conflict(cycles, (reading.flops or 0) / FLOPS_PER_CYCLE):
        reading = Reading()
    activations, updates = _stated(metrics, ACTIVATIONS), _stated(metrics, PARAMETER_UPDATES)
    return {
        "activations": reading.activations if activations is None else activations,
        "parameter_updates": reading.parameter_updates if updates is None else updates,
        "counts_source": Source.MEASURED if activations is updates is None else Source.REPORTED,
    }


def _stated(metrics: Mapping[str, Any], key: str) -> float | None:
    if key not in metrics:
        return None
    if (count := find_number(metrics, [key])) is None or count < 0:
        raise InputError(f"A client's {key} isn't a number from 0 on. Report one.")
    return count


def _trust_in_count(answer: Answer, reading: Reading, training: bool, advice: Advice) -> Source:
    """Whether a count of FLOPs is a turn's whole work, a part of it, or next to none.

    The clock replaces a count only if torch hasn't trained at all, so that torch's runs repeat.
    """
    if reading.uncounted:
        return Source.PARTLY_MEASURED
    flops, cpu_s = reading.flops or 0, reading.cpu_s or 0
    beyond_s = cpu_s - flops / _SLOWEST_FLOPS_PER_S - reading.operators * _SLOWEST_OPERATOR_S
    under_one_pass = flops < 2 * answer.parameters * (answer.samples or 1)
    if answer.samples == 0 or beyond_s < (_CLOCK_NOISE_S if under_one_pass else _LOADING_S):
        return Source.MEASURED
    elsewhere = training and under_one_pass and not reading.saw_backward
    if reading.loaded_modules and not elsewhere:
        return Source.MEASURED
    charged = "The CPU time is charged" if elsewhere else "Only the count is charged"
    warn(
        f"A turn took far more CPU time than the count of {advice.meter} explains, as when numpy, "
        f"another library or a child process does the work. {charged}. For the whole work, "
        f"{advice.report_flops}.",
        f"It took {cpu_s:.2g} s for {flops:.2g} FLOPs.",
    )
    return Source.CPU_TIME if elsewhere else Source.PARTLY_MEASURED


def _cycles(
    answer: Answer, metrics: Mapping[str, Any], training: bool, advice: Advice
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
        source = _trust_in_count(answer, reading, training, advice)
        if source is not Source.CPU_TIME:
            return (reading.flops or 0) / FLOPS_PER_CYCLE, source
    if reading.torch_came_late:
        warn(
            f"The app imports torch too late for {advice.meter}. Import it at the top of the file."
        )
    return (reading.cpu_s or 0) * TIMED_CPU_HZ, Source.CPU_TIME
