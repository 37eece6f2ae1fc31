"""Swap the arrays in a message for coded ones, and back."""

import io
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from flwr.common.constant import SType

from fl_mmimo.compression import codec
from fl_mmimo.compression.wire import PayloadError

CODED = "fl-mmimo.coded"  # an array's `stype`, or the legacy API's `tensor_type`
# In a config: how the client is to code its reply, or that it is only asked whether it can.
SEED, BITS, ROLL_CALL = "mmimo-rounding-seed", "mmimo-uplink-bits-per-value", "mmimo-coder"
LEGACY_DOWN, LEGACY_UP = "fitins.parameters", "fitres.parameters"

Place = tuple[str, str]  # a record's name, and a key in it


class Decoded(NamedTuple):
    """A message's content with ordinary arrays again."""

    content: RecordDict
    arrays: dict[Place, codec.Array]
    values: int  # that had been rounded


def plain_arrays(content: RecordDict) -> dict[Place, codec.Array]:
    """Those that the coder takes. A legacy record has one type, so it is taken whole or not."""
    found = {place: _loaded(array) for place, array in _arrays(content)}
    mixed = {name for (name, _), array in found.items() if array is None} & {LEGACY_DOWN, LEGACY_UP}
    return {at: array for at, array in found.items() if array is not None and at[0] not in mixed}


def with_coded(content: RecordDict, coded: Mapping[Place, codec.Coded]) -> RecordDict:
    """A copy, with these payloads in the place of their arrays."""
    old = dict(_arrays(content))
    new = {at: Array(old[at].dtype, old[at].shape, CODED, coded[at].payload) for at in coded}
    return _swapped(content, new)


def decoded(content: RecordDict, sent: list[codec.Array] | None = None) -> Decoded:
    """Of a download, or else of the answer to `sent`."""
    coded = {place: array for place, array in _arrays(content) if array.stype == CODED}
    results = codec.decode([array.data for array in coded.values()], sent)
    arrays = {place: array for place, (array, _) in zip(coded, results, strict=True)}
    new = {place: Array(array) for place, array in arrays.items()}
    for place, label in coded.items():
        if not label.dtype:  # the legacy API gives none, and no shape
            new[place] = Array("", label.shape, SType.NUMPY, new[place].data)
        elif (label.dtype, tuple(label.shape)) != (new[place].dtype, arrays[place].shape):
            raise PayloadError("its label names another shape or type")
    return Decoded(_swapped(content, new), arrays, sum(values for _, values in results))


def likeliest_sources(
    reply: Mapping[Place, codec.Array], received: Mapping[Place, codec.Array]
) -> list[int | None]:
    """For each array of a reply, the received one of its shape that has its name or its place."""
    shapes = [array.shape for array in received.values()]
    by_place = {place: at for at, place in enumerate(received)}
    by_key = {key: at for (_, key), at in reversed(by_place.items())}
    by_shape = {shape: at for at, shape in enumerate(shapes)}
    sources = []
    for at, (place, array) in enumerate(reply.items()):
        tries = by_place.get(place), by_key.get(place[1]), at, by_shape.get(array.shape)
        fitting = (k for k in tries if k is not None and shapes[k : k + 1] == [array.shape])
        sources.append(next(fitting, None))
    return sources


def _arrays(content: RecordDict) -> Iterator[tuple[Place, Array]]:
    """In an order that both ends agree on."""
    for name, record in sorted(content.array_records.items()):
        for key, array in record.items():
            yield (name, key), array


def _loaded(array: Array) -> codec.Array | None:
    if array.stype != SType.NUMPY or not array.data.startswith(np.lib.format.MAGIC_PREFIX):
        return None
    try:
        values: codec.Array = np.load(io.BytesIO(array.data), allow_pickle=False)
    except ValueError:  # objects, which only the app may unpickle
        return None
    labelled = (array.dtype, tuple(array.shape)) == (str(values.dtype), values.shape)
    return values if codec.takes(values) and (labelled or not array.dtype) else None


def _swapped(content: RecordDict, new: Mapping[Place, Array]) -> RecordDict:
    own = RecordDict(dict(content.items()))
    for name in {name for name, _ in new}:
        record = content.array_records[name]
        own[name] = ArrayRecord({key: new.get((name, key), record[key]) for key in record})
    return own
