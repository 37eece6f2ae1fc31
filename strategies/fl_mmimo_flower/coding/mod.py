"""The client's half of compression. It keeps nothing from one message to the next."""

from collections.abc import Callable

import numpy as np
from flwr.app import Context, Message

from fl_mmimo.compression import codec
from fl_mmimo_flower.coding import records
from fl_mmimo_flower.meter.mod import answer_with, unmetered


def compression_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Decode the model for the app, and code its update. Other messages pass as they are.

    For both of Flower's APIs: `ClientApp(mods=[meter_mod, compression_mod])`, before any mod that
    reads arrays.
    """
    configs = message.content.config_records.values()
    if any(records.ROLL_CALL in config for config in configs):
        return Message(answer_with({records.ROLL_CALL: True}), reply_to=message)
    if (terms := next((config for config in configs if records.SEED in config), None)) is None:
        return call_next(message, context)
    rng, bits = (
        np.random.default_rng(int(str(terms[records.SEED]))),
        float(str(terms[records.BITS])),
    )
    with unmetered():
        message.content, received, _ = records.decoded(message.content)
    reply = call_next(message, context)
    if reply.has_content():
        with unmetered():
            plain = records.plain_arrays(reply.content)
            sources = records.likeliest_sources(plain, received)
            coded = codec.encode(list(plain.values()), bits, rng, list(received.values()), sources)
            reply.content = records.with_coded(reply.content, dict(zip(plain, coded, strict=True)))
    return reply
