"""The client mods. They know nothing of the cell, and leave the app's own code as it is."""

from collections.abc import Callable
from typing import Any

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.common import Code

from fl_mmimo.compression import client
from fl_mmimo.meter.metering import Meter, unmetered
from fl_mmimo_flower import coded_records, coding_terms
from fl_mmimo_flower.meter_report import KEY, ROLL_CALL, WRAPPED, identity_in

_LEGACY_RECORDS = {"fitins.config": "fitres.metrics", "evaluateins.config": "evaluateres.metrics"}


def meter_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Report the work of each training and evaluation, and who this node is.

    It serves both of Flower's APIs. List it before any other mod.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> app = ClientApp(mods=[meter_mod])

    Args:
        message: The server's message. Flower passes this and the next two.
        context: The node's context.
        call_next: The next mod, or the app.

    Returns:
        The app's reply, with the meter's report added.
    """
    configs, identity = message.content.config_records, identity_in(context.node_config)
    if any(ROLL_CALL in config for config in configs.values()):
        return Message(answer_with({KEY: identity.text()}), reply_to=message)
    if message.metadata.message_type.split(".")[0] not in ("train", "evaluate"):
        return call_next(message, context)
    legacy = {
        reply: WRAPPED in configs[ins] for ins, reply in _LEGACY_RECORDS.items() if ins in configs
    }
    with Meter() as meter:
        reply = call_next(message, context)
    report = identity._replace(reading=meter.work)
    if reply.has_content():
        # A copy, as the app may reuse its own content.
        content = reply.content = RecordDict(dict(reply.content.items()))
        if not legacy:
            content[KEY] = ConfigRecord({KEY: report.text()})
        for name, wrapped in legacy.items():  # only these metrics reach a legacy strategy
            if wrapped and name in content:
                content[name] = ConfigRecord({**content.config_records[name], KEY: report.text()})
    return reply


def answer_with(properties: dict[str, Any]) -> RecordDict:
    """An answer to the legacy get_properties, which suits a roll call on the Message API too."""
    return RecordDict(
        {
            "getpropertiesres.properties": ConfigRecord(properties),
            "getpropertiesres.status": ConfigRecord({"code": Code.OK.value, "message": ""}),
        }
    )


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
    if any(coding_terms.ROLL_CALL in config for config in configs):
        return Message(answer_with({coding_terms.ROLL_CALL: True}), reply_to=message)
    if (own_terms := next(filter(None, map(coding_terms.in_config, configs)), None)) is None:
        return call_next(message, context)
    with unmetered():
        coded = coded_records.coded_arrays(message.content).items()
        received = client.decode_model({at: each.data for at, each in coded})
        content = message.content = coded_records.with_arrays(message.content, received.arrays)
        received = received if coded else client.Received(coded_records.plain_arrays(content))
        for name, config in list(content.config_records.items()):
            content[name] = ConfigRecord(coding_terms.removed(config))
    reply = call_next(message, context)
    if reply.has_content():
        with unmetered():
            payloads = client.encode_update(
                coded_records.plain_arrays(reply.content), received, own_terms
            )
            reply.content = coded_records.with_payloads(reply.content, payloads)
    return reply
