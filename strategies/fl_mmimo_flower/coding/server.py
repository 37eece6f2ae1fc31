"""The wrapper's half of compression. It holds the open round's models, and nothing per client."""

from collections.abc import Callable, Collection, Mapping, Sequence

from flwr.app import RecordDict

from fl_mmimo.compression import codec
from fl_mmimo.compression.wire import PayloadError
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.model.streams import Stream, generator
from fl_mmimo.rounds.messages import Download, Reply
from fl_mmimo.wiring.run import Run
from fl_mmimo_flower import payload
from fl_mmimo_flower.coding import records

# Asks these clients whether they have the mod. One that is silent gives no answer.
RollCall = Callable[[Sequence[int]], Collection[bool]]

REMEDY = (
    "Add fl_mmimo_flower.compression_mod to the ClientApp's mods, before any that reads arrays; "
    "or leave out compression, and the policy 'joint', which switches it on."
)
UNDER_SECAGG = (
    "Compression can't be used with secure aggregation: the server would have to decode each "
    "client's update, which SecAgg is there to hide. Leave out compression and 'joint'."
)
UNDER_DP = (
    "Compression can't be used with Flower's differential privacy: rounding lengthens an update "
    "past the clipping norm that the noise is set for, or has the server clip by the rounding "
    "error. Leave out compression and 'joint'. LocalDpMod after compression_mod is safe."
)


class Coder:
    """Codes a round's downloads, and decodes the answers to them."""

    def __init__(self) -> None:
        self._sent: dict[int, list[codec.Array]] = {}
        self._terms: dict[int, dict[str, float]] = {}
        self._changes: dict[int, tuple[float, int]] = {}
        self._mod_seen = False

    def send(
        self, run: Run, contents: Mapping[int, RecordDict], offers: Mapping[int, Download]
    ) -> tuple[dict[int, RecordDict], dict[int, Download]]:
        """Each client's coded content and its size. Their errors are independent, and so cancel."""
        self._sent, self._terms, coded_contents, sizes = {}, {}, {}, {}
        distinct = {id(content): content for content in contents.values()}
        plain = {at: records.plain_arrays(content) for at, content in distinct.items()}
        for client, content in contents.items():
            order, arrays = run.order_of(client), plain[id(content)]
            assert order.downlink_bits_per_value
            assert order.uplink_bits_per_value
            rng = generator(run.options.seed, Stream.ROUNDING, run.round, client)
            self._sent[client] = list(arrays.values())
            self._terms[client] = {
                records.SEED: int(rng.integers(2**53)),
                records.BITS: order.uplink_bits_per_value,
            }
            coded = codec.encode(self._sent[client], order.downlink_bits_per_value, rng)
            own = records.with_coded(content, dict(zip(arrays, coded, strict=True)))
            bits = offers[client].bits + _array_bits(own) - _array_bits(content)
            values = sum(each.rounded_values for each in coded)
            coded_contents[client] = own
            sizes[client] = offers[client]._replace(bits=bits, coded_values=values)
            if offers[client].parameters and not values:
                warn("Compression finds no float array to round, so the model goes as it is.")
        return coded_contents, sizes

    def terms(self, client: int) -> dict[str, float]:
        """For the client's config."""
        return self._terms[client]

    def receive(
        self, run: Run, contents: Mapping[int, RecordDict], asked: Collection[int], ask: RollCall
    ) -> dict[int, RecordDict]:
        """The contents that could be decoded. `asked` are the clients that may lack the mod."""
        sent, self._sent, self._changes = self._sent, {}, {}
        opened, faults = {}, {}
        for client in sorted(contents.keys() & sent.keys()):
            try:
                opened[client] = self._opened(client, contents[client], sent[client])
            except PayloadError as error:
                faults[client] = error
        doubted = [client for client in sent if client in asked and client not in opened]
        if doubted and not self._mod_seen:
            answers = ask(doubted)
            if answers and not any(answers):
                raise InputError(f"The clients can't decode the compressed model. {REMEDY}")
            self._mod_seen = bool(answers)
        for client, fault in faults.items():
            warn(
                "A coded update couldn't be read, so its client counts as failed.",
                f"Of client {client} in round {run.round}: {fault}.",
            )
        return opened

    def as_sent(self, client: int, reply: Reply) -> Reply:
        """A decoded reply, with the size that it had on the air."""
        more_bits, values = self._changes[client]
        return reply._replace(bits=reply.bits + more_bits, coded_values=values)

    def _opened(self, client: int, content: RecordDict, sent: list[codec.Array]) -> RecordDict:
        if records.plain_arrays(content):
            raise PayloadError("it isn't coded, as from a client without compression_mod")
        plain, arrays, values = records.decoded(content, sent)
        self._mod_seen |= bool(arrays)
        self._changes[client] = _array_bits(content) - _array_bits(plain), values
        return plain


def _array_bits(content: RecordDict) -> float:
    return payload.bits(payload.all_tensors(content), [])
