"""A data set's description: how it is read and scaled, its model and its usual target."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
# Training images and labels, then the test's. Images are [image, channel, row, column].
Arrays = tuple[Bytes, Bytes, Bytes, Bytes]


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """A set of images in ten classes, and how to get and read it."""

    title: str
    read: Callable[[Path], Arrays]
    digest: str | None  # of the published data, if we have been able to check it
    torchvision_class: str
    download_folder: str  # which that class makes
    pixel_mean: float
    pixel_spread: float
    model: str = "mlp"
    target_accuracy: float | None = None  # of comparisons
