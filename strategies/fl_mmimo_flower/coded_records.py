"""Swap the arrays in a message's records for coded ones, and back."""

from collections.abc import Iterator, Mapping

from flwr.app import Array, ArrayRecord, RecordDict

from fl_mmimo.compression import frame
from fl_mmimo.compression.client import Arrays, Payloads, Place
from fl_mmimo_flower import payload
from fl_mmimo_flower.coding_terms import CODED, LEGACY_DOWN, LEGACY_UP


def plain_arrays(content: RecordDict) -> Arrays:
    """The arrays that the coder takes. A legacy record has one type, so it goes whole or not."""
    found = {place: _loaded(array) for place, array in _arrays(content)}
    mixed = {name for (name, _), array in found.items() if array is None} & {LEGACY_DOWN, LEGACY_UP}
    return {at: array for at, array in found.items() if array is not None and at[0] not in mixed}


def coded_arrays(content: RecordDict) -> dict[Place, Array]:
    """The arrays that hold a payload of the coder."""
    return {place: array for place, array in _arrays(content) if array.stype == CODED}


def with_payloads(content: RecordDict, payloads: Payloads) -> RecordDict:
    """A copy of the content, with these payloads in the place of their arrays."""
    return _swapped(content, payloads, CODED)


def with_arrays(content: RecordDict, arrays: Arrays) -> RecordDict:
    """A copy of the content, with these arrays in the place of their payloads."""
    blobs = {place: payload.as_blob(array) for place, array in arrays.items()}
    return _swapped(content, blobs, payload.NUMPY)


def _arrays(content: RecordDict) -> Iterator[tuple[Place, Array]]:
    """Every array, in an order that both ends agree on."""
    for name, record in sorted(content.array_records.items()):
        for key, array in record.items():
            yield (name, key), array


def _loaded(array: Array) -> frame.Array | None:
    values = payload.codable_array(array.data) if array.stype == payload.NUMPY else None
    if values is None or not array.dtype:  # the legacy API gives no type, and no shape
        return values
    return (
        values if (array.dtype, tuple(array.shape)) == (str(values.dtype), values.shape) else None
    )


def _swapped(content: RecordDict, blobs: Mapping[Place, bytes], stype: str) -> RecordDict:
    own = RecordDict(dict(content.items()))
    for name in {name for name, _ in blobs}:
        record = dict(content.array_records[name])
        for key in [key for key in record if (name, key) in blobs]:
            record[key] = Array(record[key].dtype, record[key].shape, stype, blobs[name, key])
        own[name] = ArrayRecord(record)
    return own
