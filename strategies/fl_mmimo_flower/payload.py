"""The size of what crosses the air: the numbers themselves, without their containers' headers."""

import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

from flwr.app import RecordDict
from numpy.lib import format as npy

from fl_mmimo.rounds.messages import Download


def measure(blobs: Iterable[bytes], config: Mapping[str, Any]) -> Download:
    """Serialised arrays, with any bytes that travel in the config. Other entries are negligible."""
    size = parameters = 0
    for blob in blobs:
        header, count = io.BytesIO(blob[:20_000]), len(blob) // 4  # as float32, if it is opaque
        if blob.startswith(npy.MAGIC_PREFIX):
            first = npy.read_magic(header) == (1, 0)
            shape, _, _ = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                header
            )
            count = math.prod(shape)
        size, parameters = size + len(blob) - header.tell(), parameters + count
    for value in config.values():
        entries = value if isinstance(value, list) else [value]
        size += sum(len(entry) for entry in entries if isinstance(entry, bytes))
    return Download(8.0 * size, parameters, config)


def measure_content(content: RecordDict) -> Download:
    """Everything in a message."""
    blobs = (array.data for record in content.array_records.values() for array in record.values())
    config = {
        key: value for record in content.config_records.values() for key, value in record.items()
    }
    return measure(blobs, config)


def largest(downloads: Iterable[Download], otherwise: Download) -> Download:
    """A round has one downlink payload, so unequal ones are all charged as the largest."""
    return max(downloads, key=lambda download: download.bits, default=otherwise)
