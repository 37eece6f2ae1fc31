"""The server's half of compression. It holds the open round's models, and nothing per client."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.compression import client as client_coder
from fl_mmimo.compression import codec, decoding, relative
from fl_mmimo.compression.client import Arrays, Payloads, Place, Received, Terms, saved_bytes
from fl_mmimo.compression.entropy import sample_of
from fl_mmimo.compression.exact import name_of, positions_of
from fl_mmimo.compression.frame import Mode
from fl_mmimo.compression.rounding import FINER_WHEN_SMALL
from fl_mmimo.compression.wire import PayloadError
from fl_mmimo.engine.run_state import RunState
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.replies import Answer
from fl_mmimo.rounds.turns import Reply

_NO_REAL_SAVING = 0.2  # a client that saves less than this share may have found no saving at all


class Offer(NamedTuple):
    """The model that a client is to train."""

    download: Download  # its size without coding
    arrays: Callable[[], Arrays]  # gives those that the coder takes; they may be slow to load
    is_local: bool = False  # whether the client's turn is opened in this process


class CodedModel(NamedTuple):
    """A client's download under compression."""

    payloads: Callable[[], Payloads]  # in the place of the offer's arrays; none if no smaller
    terms: Terms


class Payload(NamedTuple):
    """One coded array of an update, with the type and the shape that its message claims for it."""

    data: bytes
    label: tuple[str, tuple[int, ...]] | None = None


class Upload(NamedTuple):
    """A client's update as it travelled."""

    answer: Answer
    payloads: dict[Place, Payload]  # decoding empties it
    uncoded: Arrays  # the arrays that a client with the coder would have tried to code
    plain: Callable[[], Arrays] = dict  # gives its arrays, or at least those that aren't coded
    reply: Reply | None = None  # if the answer has been read already
    has_own_size: bool = False  # after a quantiser of the client's own
    other_bits: float = 0.0  # of what it holds beside the arrays that the coder takes


class Decoded(NamedTuple):
    """The arrays that an update's payloads stood for."""

    arrays: Arrays
    rounded_values: int


class Coder:
    """Codes a round's downloads, and decodes the answers to them."""

    def __init__(self, state: RunState) -> None:
        self._state, self._options = state, state.options
        self._sent: dict[int, tuple[Arrays, Terms]] = {}
        self._encoders: dict[tuple[int, float], codec.Encoder] = {}  # by the arrays' id, and bits

    def forget(self) -> None:
        """Let go of the models that have been sent."""
        self._sent, self._encoders = {}, {}

    def encode(self, order: Order, offer: Offer) -> tuple[CodedModel, Download]:
        """One client's download and its size. Clients' errors are independent, and so cancel."""
        assert order.downlink_bits_per_value
        assert order.uplink_bits_per_value
        state, arrays = self._state, offer.arrays()
        stream = partial(generator, self._options.seed, Stream.ROUNDING, state.round, order.client)
        names, rng = [name_of(place) for place in arrays], stream()
        exact = positions_of(self._options.exact, list(arrays))
        terms = Terms(int(rng.integers(2**53)), order.uplink_bits_per_value, tuple(sorted(exact)))
        self._sent[order.client] = arrays, terms
        if (key := (id(arrays), order.downlink_bits_per_value)) not in self._encoders:
            # No training would make up for the error of an array that it leaves unchanged.
            exact |= {at for at, name in enumerate(names) if name in state.frozen}
            self._encoders[key] = codec.Encoder(list(arrays.values()), key[1], exact=exact)
        encoder = self._encoders[key]
        payloads = dict(zip(arrays, encoder.payloads(rng), strict=True))
        if (saved := saved_bytes(arrays, payloads)) <= 0:
            if offer.download.parameters:
                warn(
                    "nothing-to-compress",
                    "Compression finds nothing to save in the model, so it goes as it is.",
                )
            return CodedModel(dict, terms), offer.download
        found = dict(zip(names, encoder.distortions, strict=True))
        _record_distortion(state.recorder, "downlink", found)
        _note_distortion(found, {name_of(place): each.size for place, each in arrays.items()})

        def again() -> Payloads:  # a large cohort's payloads would take many times the model
            (same := stream()).integers(2**53)
            return dict(zip(arrays, encoder.payloads(same, packed=False), strict=True))

        bits = offer.download.bits - 8 * saved
        download = offer.download._replace(bits=bits, coded_values=encoder.rounded_values)
        return CodedModel(again if offer.is_local else payloads.copy, terms), download

    def decode(self, uploads: Mapping[int, Upload]) -> dict[int, Decoded | PayloadError]:
        """Each update's arrays, or why they can't be read. This forgets the round's models."""
        sent, found = self._sent, dict[int, Decoded | PayloadError]()
        self.forget()
        unchanged, changed = set[str](), set[str]()
        for client in sorted(uploads.keys() & sent.keys()):
            try:
                decoded = _decoded(uploads[client], *sent[client])
            except PayloadError as error:
                found[client] = error
                continue
            arrays = {place: each.array for place, each in decoded.items()}
            found[client] = Decoded(arrays, sum(each.rounded_values for each in decoded.values()))
            names = [name_of(place) for place in sent[client][0]]
            for place, each in decoded.items():
                name = name_of(place) if each.source is None else names[each.source]
                is_same = each.mode is Mode.UNCHANGED or (
                    each.mode is Mode.COPY and name in unchanged
                )
                (unchanged if is_same else changed).add(name)
            errors = {name_of(place): _upload_distortion(each) for place, each in decoded.items()}
            _record_distortion(self._state.recorder, "uplink", errors)
        if changed:  # a round that has trained nothing shows nothing
            self._state.frozen = frozenset(unchanged - changed)
        return found


def _decoded(upload: Upload, sent: Arrays, terms: Terms) -> dict[Place, decoding.Decoded]:
    if uncoded := upload.uncoded:
        saved = saved_bytes(uncoded, client_coder.encode_update(uncoded, Received(sent), terms))
        if upload.payloads or saved > _NO_REAL_SAVING * sum(a.nbytes for a in uncoded.values()):
            raise PayloadError("it isn't coded, as from a client that lacks the coder")
    results = decoding.decode([each.data for each in upload.payloads.values()], [*sent.values()])
    decoded = dict(zip(upload.payloads, results, strict=True))
    for place, (array, *_) in decoded.items():
        if upload.payloads[place].label not in (None, (str(array.dtype), array.shape)):
            raise PayloadError("its label names another shape or type")
    upload.payloads.clear()
    return decoded


FAR_BEYOND = 5.0  # times the other arrays' distortion
HARMLESS = 0.3  # weights bear this much, whatever the others get


def _upload_distortion(decoded: decoding.Decoded) -> float:
    """An uploaded array's error over its typical value, from the step that it was rounded to."""
    if not decoded.step:
        return relative.ERROR * (decoded.mode is Mode.RELATIVE)
    sample = np.abs(sample_of(decoded.array.ravel(), 256).astype(float))
    return decoded.step / math.sqrt(6) / float(np.median(sample[sample > 0])) if sample.any() else 0


def _record_distortion(recorder: Recorder, link: str, found: Mapping[str, float]) -> None:
    """Store each array's worst distortion on a link, to two digits so that it seldom changes."""
    stored = recorder.ledger.settings.get("distortion", {})
    earlier = stored.get(link, {})
    worst = {name: max(float(f"{new:.2g}"), earlier.get(name, 0)) for name, new in found.items()}
    recorder.note(distortion=stored | {link: earlier | worst})


def _note_distortion(found: Mapping[str, float], sizes: Mapping[str, int]) -> None:
    """Name the array of a download that has fared far worse than the others, if one has."""
    # Small arrays get finer steps by design, which says nothing of their values.
    shares = {name: own / sizes[name] ** FINER_WHEN_SMALL for name, own in found.items() if own}
    if len(shares) < 2:
        return
    *others, worst = sorted(shares, key=shares.__getitem__)
    usual_share = np.median([shares[other] for other in others])
    if found[worst] > HARMLESS and shares[worst] > FAR_BEYOND * usual_share:
        warn(
            "distortion",
            f"Compression distorts the array {worst!r} far more than the others. If its small "
            "values matter, list it in exact=[...].",
            f"Its error is {found[worst]:.0%} of its typical value, and theirs "
            f"{np.median([found[other] for other in others]):.0%}.",
        )
