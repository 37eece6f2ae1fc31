"""The client mod that decodes the model and codes the update."""

from collections.abc import Callable

from flwr.app import ConfigRecord, Context, Message

from fl_mmimo.compression import client
from fl_mmimo.meter.cpu_time import unmetered
from fl_mmimo_flower.coding import records, terms
from fl_mmimo_flower.meter.mod import answer_with


def compression_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Decode the model for the app, and code its update. Other messages pass as they are.

    It serves both of Flower's APIs. List it before any mod that reads arrays.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> app = ClientApp(mods=[compression_mod])

    Args:
        message: The server's message. Flower passes this and the next two.
        context: The node's context.
        call_next: The next mod, or the app.

    Returns:
        The app's reply, with its arrays coded if the server asked for that.
    """
    configs = message.content.config_records.values()
    if any(terms.ROLL_CALL in config for config in configs):
        return Message(answer_with({terms.ROLL_CALL: True}), reply_to=message)
    if (own_terms := next(filter(None, map(terms.in_config, configs)), None)) is None:
        return call_next(message, context)
    with unmetered():
        coded = records.coded_arrays(message.content).items()
        received = client.decode_model({at: each.data for at, each in coded})
        content = message.content = records.with_arrays(message.content, received.arrays)
        received = received if coded else client.Received(records.plain_arrays(content))
        for name, config in list(content.config_records.items()):
            content[name] = ConfigRecord(terms.removed(config))
    reply = call_next(message, context)
    if reply.has_content():
        with unmetered():
            payloads = client.encode_update(
                records.plain_arrays(reply.content), received, own_terms
            )
            reply.content = records.with_payloads(reply.content, payloads)
    return reply
