"""Krizhevsky's CIFAR-10, in the batches for Python that torchvision downloads."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo_mnist.datasets.description import Arrays, Bytes, Dataset

FOLDER = "cifar-10-batches-py"
MAX_BYTES = 500_000_000


class _ArraysOnly(pickle.Unpickler):
    """An unpickler that builds only numpy's arrays, as a pickle may call any function."""

    def find_class(self, module: str, name: str) -> Any:
        known = module.partition(".")[0] == "numpy" and name in ("ndarray", "dtype")
        known |= module.startswith("numpy.") and name in ("_reconstruct", "_frombuffer")
        if not (known or (module, name) == ("_codecs", "encode")):
            raise pickle.UnpicklingError(f"it would run {module}.{name}")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def _batch(path: Path) -> tuple[Bytes, Bytes]:
    if not path.is_file():
        raise InputError(
            f"Found no {path.name} in {path.parent} or its {FOLDER}. Check --data-dir, and "
            "unpack cifar-10-python.tar.gz there."
        )
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES:,} bytes")
        with path.open("rb") as file:
            batch = _ArraysOnly(file, encoding="latin1").load()
        batch = {key.decode() if type(key) is bytes else key: each for key, each in batch.items()}
        images, labels = batch["data"], np.array(batch["labels"])
        if images.dtype != np.uint8 or images.shape != (len(labels), 3 * 32 * 32):
            raise ValueError("it doesn't hold a row of 3,072 bytes for each label")
        if not (labels.size and np.isin(labels, range(10)).all()):
            raise ValueError("its labels aren't 0 to 9")
    except Exception as error:  # a damaged pickle raises errors of many kinds
        raise InputError(f"{path} is truncated or damaged: {error!r}. Get it again.") from None
    return images.reshape(-1, 3, 32, 32), labels.astype(np.uint8)


def _read(folder: Path) -> Arrays:
    folder = folder / FOLDER if (folder / FOLDER).is_dir() else folder
    images, labels = zip(*(_batch(folder / f"data_batch_{n}") for n in range(1, 6)), strict=True)
    return np.concatenate(images), np.concatenate(labels), *_batch(folder / "test_batch")


DATASET = Dataset(
    title="CIFAR-10",
    read=_read,
    digest=None,
    torchvision_class="CIFAR10",
    download_folder=FOLDER,
    pixel_mean=0.47,
    pixel_spread=0.25,
    model="cnn",
)
