"""Read IDX files, the format of MNIST."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo_mnist.datasets.description import Arrays, Bytes

MAX_IMAGES = 1_000_000


def read(below: tuple[str, ...], folder: Path) -> Arrays:
    """The four files, from `folder` or from one of these folders below it."""
    places = [folder, *(folder / name for name in (*below, "raw"))]
    return *_part(places, "train"), *_part(places, "t10k")


def _part(places: list[Path], part: str) -> tuple[Bytes, Bytes]:
    images = _read(_find(places, f"{part}-images", "idx3-ubyte"), (28, 28))
    labels = _read(labels_path := _find(places, f"{part}-labels", "idx1-ubyte"), ())
    if len(images) != len(labels) or labels.max() > 9:
        raise InputError(
            f"{labels_path} must hold a class for each of the {len(images)} images. Get it again."
        )
    return images[:, None], labels


def _find(places: list[Path], stem: str, kind: str) -> Path:
    for place in places:
        for name in (f"{stem}{mark}{kind}{ending}" for ending in ("", ".gz") for mark in "-."):
            if (place / name).is_file():
                return place / name
    raise InputError(
        f"Found no {stem}-{kind}, plain or .gz, in {places[0]} or in {places[1]}. Check --data-dir."
    )


def _read(path: Path, item_shape: tuple[int, ...]) -> Bytes:
    try:
        with path.open("rb") as raw:
            # Browsers unpack without renaming, so the content decides.
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            magic, count, *shape = np.frombuffer(file.read(8 + 4 * len(item_shape)), ">u4").tolist()
            if magic != 0x801 + len(item_shape) or tuple(shape) != item_shape:
                raise ValueError("its header isn't MNIST's")
            if not 0 < count <= MAX_IMAGES:
                raise ValueError(f"it claims {count:,} entries, and the limit is {MAX_IMAGES:,}")
            size = count * math.prod(item_shape)
            if len(data := file.read(size + 1)) != size:
                raise ValueError(f"it doesn't hold the {size:,} bytes that its header promises")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged: {error}. Get it again.") from None
    return np.frombuffer(data, np.uint8).reshape(count, *item_shape)
