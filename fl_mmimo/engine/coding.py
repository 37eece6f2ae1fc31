"""The server's half of compression. It holds the open round's models, and nothing per client."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from fl_mmimo.compression import codec
from fl_mmimo.compression.client import Arrays, Payloads, Place, Terms
from fl_mmimo.compression.wire import PayloadError
from fl_mmimo.model.notes import warn
from fl_mmimo.model.streams import Stream, generator
from fl_mmimo.rounds.answers import Answer
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.orders import Order


class Offer(NamedTuple):
    """The model that a client is to train."""

    download: Download  # its size without coding
    arrays: Callable[[], Arrays]  # gives those that the coder takes; called only under compression


class CodedModel(NamedTuple):
    """A client's download under compression."""

    payloads: Payloads  # in the place of the offer's arrays
    terms: Terms


class Payload(NamedTuple):
    """One coded array of an update, with the type and the shape that its message claims for it."""

    data: bytes
    label: tuple[str, tuple[int, ...]] | None = None


class Upload(NamedTuple):
    """A client's update as it travelled."""

    answer: Answer
    payloads: Mapping[Place, Payload] | None = None  # None if it should be coded, and isn't


class Decoded(NamedTuple):
    """The arrays that an update's payloads stood for."""

    arrays: Arrays
    rounded_values: int


class Coder:
    """Codes a round's downloads, and decodes the answers to them."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._sent: dict[int, list[codec.Array]] = {}

    def encode(self, round_: int, order: Order, offer: Offer) -> tuple[CodedModel, Download]:
        """One client's download and its size. Clients' errors are independent, and so cancel."""
        assert order.downlink_bits_per_value
        assert order.uplink_bits_per_value
        arrays, rng = offer.arrays(), generator(self._seed, Stream.ROUNDING, round_, order.client)
        sent = self._sent[order.client] = list(arrays.values())
        terms = Terms(int(rng.integers(2**53)), order.uplink_bits_per_value)
        coded = codec.encode(sent, order.downlink_bits_per_value, rng)
        saved_bytes = sum(each.nbytes for each in sent) - sum(len(each.payload) for each in coded)
        values = sum(each.rounded_values for each in coded)
        if offer.download.parameters and not values:
            warn("Compression finds no float array to round, so the model goes as it is.")
        payloads = {place: each.payload for place, each in zip(arrays, coded, strict=True)}
        bits = offer.download.bits - 8 * saved_bytes
        return CodedModel(payloads, terms), offer.download._replace(bits=bits, coded_values=values)

    def decode(self, uploads: Mapping[int, Upload]) -> dict[int, Decoded | PayloadError]:
        """Each update's arrays, or why they can't be read. This forgets the round's models."""
        sent, self._sent, found = self._sent, {}, dict[int, Decoded | PayloadError]()
        for client in sorted(uploads.keys() & sent.keys()):
            try:
                found[client] = _decoded(uploads[client].payloads, sent[client])
            except PayloadError as error:
                found[client] = error
        return found


def _decoded(payloads: Mapping[Place, Payload] | None, sent: list[codec.Array]) -> Decoded:
    if payloads is None:
        raise PayloadError("it isn't coded, as from a client that lacks the coder")
    results = codec.decode([each.data for each in payloads.values()], sent)
    arrays = {place: array for place, (array, _) in zip(payloads, results, strict=True)}
    for place, array in arrays.items():
        if payloads[place].label not in (None, (str(array.dtype), array.shape)):
            raise PayloadError("its label names another shape or type")
    return Decoded(arrays, sum(values for _, values in results))
