"""The size of what crosses the air: arrays without their headers, and lists, strings and bytes.

Single numbers, such as a learning rate or a loss, are negligible.
"""

import io
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from flwr.app import ArrayRecord, ConfigRecord, RecordDict
from flwr.common.serde import config_record_to_proto
from numpy.lib import format as npy


class Tensor(NamedTuple):
    """A serialised array. Bytes that don't say what they hold have no shape and no dtype."""

    size_bytes: int
    shape: tuple[int, ...] | None
    dtype: str

    @property
    def values(self) -> int:
        """As float32, if there is no shape."""
        return self.size_bytes // 4 if self.shape is None else math.prod(self.shape)


def tensors_in(blobs: Iterable[bytes]) -> list[Tensor]:
    """The tensors of the legacy API's parameters."""
    return [_described(blob) for blob in blobs]


def tensors_of(record: ArrayRecord) -> list[Tensor]:
    """The tensors of a record, which knows their shapes whatever their serialisation."""
    return [_described(array.data, tuple(array.shape), array.dtype) for array in record.values()]


def all_tensors(content: RecordDict) -> list[Tensor]:
    """Those of every record."""
    return [each for record in content.array_records.values() for each in tensors_of(record)]


def entries_of(content: RecordDict) -> list[Mapping[str, Any]]:
    """The records that hold no arrays."""
    return [*content.config_records.values(), *content.metric_records.values()]


def bits(tensors: Iterable[Tensor], records: Iterable[Mapping[str, Any]]) -> float:
    """All of a message."""
    entries = (value for record in records for value in record.values())
    return 8.0 * (sum(each.size_bytes for each in tensors) + sum(map(_entry_bytes, entries)))


def _described(blob: bytes, shape: tuple[int, ...] | None = None, dtype: str = "") -> Tensor:
    if not blob.startswith(npy.MAGIC_PREFIX):
        # Apps put a blob into an Array with an empty shape, or with that of its bytes.
        return Tensor(len(blob), shape if shape or len(blob) <= 16 else None, dtype)
    width = 2 if blob[6] == 1 else 4  # of the header's length, by the format's version
    header_bytes = 8 + width + int.from_bytes(blob[8 : 8 + width], "little")
    return Tensor(len(blob) - header_bytes, *_read_header(blob[:header_bytes]))


@lru_cache(maxsize=4096)
def _read_header(header: bytes) -> tuple[tuple[int, ...], str]:
    first = npy.read_magic(file := io.BytesIO(header)) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype.name


def _entry_bytes(value: Any) -> int:
    if isinstance(value, bytes):
        return len(value)
    if isinstance(value, str):
        return len(value.encode(errors="replace"))
    if not isinstance(value, list) or not value:
        return 0
    if isinstance(value[0], bytes | str):
        return sum(map(_entry_bytes, value))
    # Flower sends a small integer in fewer bytes than a large one.
    return int(config_record_to_proto(ConfigRecord({"list": value})).items[0].value.ByteSize())
