"""A client's half of compression. It keeps nothing from one round to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression import codec
from fl_mmimo.compression.codec import Array

Place = tuple[str, str]  # of an array in a message: its record's name, and its key in that record
Arrays = Mapping[Place, Array]
Payloads = Mapping[Place, bytes]


class Terms(NamedTuple):
    """How the server wants an update coded."""

    seed: int  # of the random rounding
    bits_per_value: float


def decode_model(payloads: Payloads) -> dict[Place, Array]:
    """The arrays of a coded download."""
    decoded = codec.decode(list(payloads.values()))
    return {place: array for place, (array, _) in zip(payloads, decoded, strict=True)}


def encode_update(update: Arrays, received: Arrays, terms: Terms) -> dict[Place, bytes]:
    """An update's payloads. `received` is the decoded model that it was trained from."""
    coded = codec.encode(
        list(update.values()),
        terms.bits_per_value,
        np.random.default_rng(terms.seed),
        list(received.values()),
        _likeliest_sources(update, received),
    )
    return {place: each.payload for place, each in zip(update, coded, strict=True)}


def _likeliest_sources(update: Arrays, received: Arrays) -> list[int | None]:
    """For each array of an update, the received one of its shape that has its name or its place."""
    shapes = [array.shape for array in received.values()]
    by_place = {place: at for at, place in enumerate(received)}
    by_key = {key: at for (_, key), at in reversed(by_place.items())}
    by_shape = {shape: at for at, shape in enumerate(shapes)}
    sources = []
    for at, (place, array) in enumerate(update.items()):
        tries = by_place.get(place), by_key.get(place[1]), at, by_shape.get(array.shape)
        fitting = (k for k in tries if k is not None and shapes[k : k + 1] == [array.shape])
        sources.append(next(fitting, None))
    return sources
