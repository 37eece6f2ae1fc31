"""Which of a model's arrays an optimiser may move, and whether the model is being fine-tuned."""

import math
import re

import numpy as np

from fl_mmimo.aggregation.mean import Model, widened
from fl_mmimo.compression.frame import Array

_STATISTIC = re.compile(r"(running|moving)_|batch_stats|num_batches|mask|(^|[._/])(mean|var)$")
SPIKE = 1.2  # times the largest singular value that independent entries would have


def weights_of(model: Model) -> list[str]:
    """The names of the arrays of floats that are neither masks nor batch norm's statistics."""
    names, others = list(model), set[str]()
    for before, name in zip([None, *names], names, strict=False):
        array = model[name]
        if array.dtype.kind != "f" or _STATISTIC.search(name.lower()) or _is_mask(array):
            others.add(name)
        # In a list without names, a variance shows by its sign, and follows its mean.
        is_listed = before and name.rpartition(".")[2].isdecimal() and array.ndim == 1
        if before and is_listed and model[before].shape == array.shape and (array > 0).all():
            others |= {before, name}
    return [name for name in names if name not in others]


def _is_mask(array: Array) -> bool:
    return bool(array.ndim > 1 and array.any() and not array.all() and np.isin(array, (0, 1)).all())


def as_matrix(array: Array) -> Array:
    """An array of two or more axes as a matrix. A kernel is parted from its output channels."""
    is_channels_last = array.ndim > 2 and array.shape[0] == array.shape[1] < array.shape[-1]
    return array.reshape(-1, array.shape[-1]) if is_channels_last else array.reshape(len(array), -1)


def spectral_norm(array: Array) -> float:
    """The largest singular value of an array as a matrix."""
    matrix = widened(as_matrix(array))
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0))


def is_from_scratch(trained: list[Array], frozen: list[Array]) -> bool:
    """Whether the matrices that clients train are all freshly drawn, and most of the model.

    Training leaves a spike in a matrix's spectrum. Adapters start at zero, beside frozen weights.
    """
    if sum(each.size for each in frozen) > sum(each.size for each in trained):
        return False
    for array in trained:
        rows, columns = as_matrix(array).shape
        edge = math.sqrt(np.mean(widened(array) ** 2)) * (math.sqrt(rows) + math.sqrt(columns))
        if not 0 < spectral_norm(array) < SPIKE * edge:
            return False
    return True
