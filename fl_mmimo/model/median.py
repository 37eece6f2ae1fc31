"""The median of a value per client, for pools of any size."""

import numpy as np

from fl_mmimo.model.problem import Floats


def median(values: Floats) -> float:
    """numpy's median, several times as fast: numpy selects one rank far sooner than three."""
    if (values == values[0]).all():
        return float(values[0])
    middle = values.size // 2
    ranked = np.partition(values, middle)
    if np.isnan(ranked[middle:].max()):
        return np.nan
    return float(
        ranked[middle] if values.size % 2 else (ranked[:middle].max() + ranked[middle]) / 2
    )
