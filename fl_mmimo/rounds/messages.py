"""What the adapters tell a run about the model and about the clients' replies."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

ACCURACY_KEYS = ("accuracy", "acc", "eval_accuracy", "eval_acc", "test_accuracy", "test_acc")
LOSS_KEYS = ("train_loss", "loss", "eval_loss")
EPOCH_KEYS = ("local_epochs", "epochs", "num_epochs")


class Download(NamedTuple):
    """The model that goes out, and the config that goes with it."""

    bits: float
    parameters: int
    config: Mapping[str, Any]


class Reply(NamedTuple):
    """A client's answer. `samples` is None if it gave no count."""

    bits: float
    samples: float | None
    metrics: Mapping[str, Any]


def find_number(record: Mapping[str, Any] | None, keys: Sequence[str]) -> float | None:
    """The first of `keys` that holds a finite number. Hyphens count as underscores."""
    entries = {key.replace("-", "_"): value for key, value in (record or {}).items()}
    for key in keys:
        value = entries.get(key.replace("-", "_"))
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    return None
