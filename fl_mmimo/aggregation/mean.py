"""The weighted mean of models, which leaves what nobody changed exactly as it was."""

from collections.abc import Mapping, Sequence

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import frame
from fl_mmimo.compression.frame import Array

Model = Mapping[str, Array]  # by the arrays' names


def widened(array: Array) -> Array:
    """An array in a type that can hold its sums and means."""
    return array.astype(np.result_type(array.dtype, np.float32), copy=False)


def like(values: Array, original: Array) -> Array:
    """Values in the type of another array. Whole numbers and truth values are rounded."""
    if original.dtype.kind in "iub":
        return np.asarray(np.rint(values)).astype(original.dtype)
    if original.dtype.kind == "c":
        return np.asarray(values, original.dtype)
    return np.asarray(frame.cast(np.asarray(values), original.dtype))


def check_alike(model: Model, other: Model) -> None:
    """Refuse an update that isn't a new version of the model."""
    for name in (*model, *other):
        if name not in model or name not in other or model[name].shape != other[name].shape:
            raise InputError(
                f"The model and an update differ in the array {name!r}, so the server can't "
                "average them. Upload the trained model in the form in which it was sent."
            )


def weighted_mean(model: Model, updates: Sequence[Model], weights: Sequence[float]) -> Model:
    """The mean of some new versions of a model, or that model if there is none with a weight."""
    for update in updates:
        check_alike(model, update)
    if not (total := sum(weights)):
        return model
    mean = {}
    for name, array in model.items():
        old = widened(array)
        change, all_zero = np.zeros_like(old), np.ones(old.shape, bool)
        with np.errstate(invalid="ignore"):  # a mask of attention holds infinities
            for update, weight in zip(updates, weights, strict=True):
                new = widened(update[name])
                change += weight / total * np.where(new == old, 0, new - old)
                all_zero &= new == 0
        values = np.where(all_zero, 0, old + change)  # what all have pruned
        mean[name] = np.where(change == 0, array, like(values, array)).view(array.dtype)
    return mean
