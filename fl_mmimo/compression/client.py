"""A client's half of compression. It keeps nothing from one round to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression import codec, frame, rounding
from fl_mmimo.compression.decoding import decode
from fl_mmimo.compression.frame import Array

Place = tuple[str, str]  # of an array in a message: its record's name, and its key in that record
Arrays = Mapping[Place, Array]
Payloads = Mapping[Place, bytes]


class Terms(NamedTuple):
    """How the server wants an update coded."""

    seed: int  # of the random rounding
    bits_per_value: float
    exact: tuple[int, ...] = ()  # the model's arrays whose answers mustn't be rounded


class Received(NamedTuple):
    """The model that a client trains from."""

    arrays: Arrays
    rounded: frozenset[int] = frozenset()  # the positions of those that were rounded to a step


def decode_model(payloads: Payloads) -> Received:
    """The arrays of a coded download."""
    decoded = decode(list(payloads.values()))
    arrays = {place: each.array for place, each in zip(payloads, decoded, strict=True)}
    return Received(arrays, frozenset(at for at, each in enumerate(decoded) if each.step))


def encode_update(update: Arrays, received: Received, terms: Terms) -> dict[Place, bytes]:
    """An update's payloads, or none if it is no larger as it is."""
    model, places = list(received.arrays.values()), _likeliest_sources(update, received.arrays)
    encoder = codec.Encoder(
        list(update.values()),
        terms.bits_per_value,
        [
            None if at is None else codec.Source(at, model[at], at in received.rounded)
            for at in places
        ],
        exact={own for own, at in enumerate(places) if at in terms.exact},
        room=codec.MOST_RETURNED * sum(each.size for each in model),
    )
    payloads = dict(zip(update, encoder.payloads(np.random.default_rng(terms.seed)), strict=True))
    return payloads if saved_bytes(update, payloads) > 0 else {}


def saved_bytes(arrays: Arrays, payloads: Payloads) -> int:
    """By how much these payloads are smaller than the arrays that they stand for."""
    uncoded = (arrays[place].size * frame.value_bytes(arrays[place].dtype) for place in payloads)
    return sum(uncoded) - sum(map(len, payloads.values()))


def rebased(update: Arrays, received: Received, sent: Arrays) -> Arrays:
    """The trained arrays of an uncoded update, without the rounding error of their download.

    As for a coded one, the server adds the change to the model that it has sent.
    """
    before, exact, found = list(received.arrays.values()), list(sent.values()), {}
    sources = _likeliest_sources(update, received.arrays)
    for (place, array), at in zip(update.items(), sources, strict=True):
        if at is None or at not in received.rounded or array.dtype.kind != "f":
            continue
        values = array.astype(np.promote_types(array.dtype, np.float32))
        with np.errstate(all="ignore"):
            change = values - before[at]
            if rounding.sum_of_squares(change.ravel()) < rounding.sum_of_squares(values.ravel()):
                is_pruned = (values == 0) & (before[at] != 0)
                found[place] = frame.cast(np.where(is_pruned, 0, exact[at] + change), array.dtype)
    return found


def _likeliest_sources(update: Arrays, received: Arrays) -> list[int | None]:
    """The position in the received model of the array that each updated one was trained from.

    A match has the same shape, and preferably the same name, or else the same position.
    """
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
