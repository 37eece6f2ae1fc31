"""The figures of what was sent to a client, and of what came back."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from numbers import Real
from typing import Any, NamedTuple

_TESTS = ("", "eval_", "test_", "centralized_", "centralised_", "central_", "global_", "server_")
ACCURACY_KEYS = tuple(test + word for test in _TESTS for word in ("accuracy", "acc"))
LOSS_KEYS = ("train_loss", "loss", "eval_loss")
EPOCH_KEYS = ("local_epochs", "epochs", "num_epochs")


class Source(StrEnum):
    """Where a figure comes from; docs/files.md explains each."""

    DECLARED = "declared"
    REPORTED = "reported"
    MEASURED = "measured"
    PARTLY_MEASURED = "partly-measured"
    CPU_TIME = "cpu-time"
    GUESS = "guess"
    ESTIMATED = "estimated"  # activations and parameter updates, from the FLOPs
    UNRECORDED = "unrecorded"  # by an older format, or by a log


class Download(NamedTuple):
    """What goes out to one client, or the round's model as the server holds it."""

    bits: float  # of all that travels
    parameters: int  # of the model alone
    epochs: float | None = None  # if the config names them
    parameters_known: bool = True  # or is their count only taken from the bytes?
    in_float64: bool = False
    coded_values: int = 0  # that the client has to decode

    def shrinkage(self, bits_per_value: float | None) -> float:
        """The share of a model's size that is left at this rate, or without coding."""
        if bits_per_value is None or not self.parameters:
            return 1.0
        return bits_per_value * self.parameters / self.bits


class Reply(NamedTuple):
    """A client's answer. What it didn't report is None."""

    bits: float
    samples: float | None = None  # the weight of its update
    trained_samples: float | None = None  # that it went through, with repeats
    held_samples: float | None = None
    loss: float | None = None
    loss_rms: float | None = None
    parameters: int = 0
    cycles: float | None = None  # of its FLOPs alone, whatever its device
    cycles_source: Source = Source.GUESS
    activations: float | None = None
    parameter_updates: float | None = None
    counts_source: Source = Source.ESTIMATED  # of those two
    coded_values: int = 0


def find_number(record: Mapping[str, Any] | None, keys: Sequence[str]) -> float | None:
    """The first of `keys` that holds a finite number. Hyphens count as underscores."""
    entries = {key.replace("-", "_"): value for key, value in (record or {}).items()}
    for key in keys:
        value = entries.get(key.replace("-", "_"))
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    return None
