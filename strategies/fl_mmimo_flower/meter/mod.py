"""The client mod. It knows nothing of the cell, and changes nothing that the app computes."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from flwr.app import ConfigRecord, ConfigRecordValues, Context, Message, RecordDict
from flwr.common import Code

from fl_mmimo_flower.meter.report import KEY, ROLL_CALL, WRAPPED, Report

_LEGACY_RECORDS = {"fitins.config": "fitres.metrics", "evaluateins.config": "evaluateres.metrics"}
_unmetered_s = ContextVar("unmetered_s", default=0.0)


def meter_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Report the work of each training and evaluation, and who this node is.

    For both of Flower's APIs: `ClientApp(mods=[meter_mod])`, before any other mod.
    """
    configs, identity = message.content.config_records, _identity(context)
    if any(ROLL_CALL in config for config in configs.values()):
        return Message(answer_with({KEY: identity.text()}), reply_to=message)
    if message.metadata.message_type.split(".")[0] not in ("train", "evaluate"):
        return call_next(message, context)
    legacy = {
        reply: WRAPPED in configs[ins] for ins, reply in _LEGACY_RECORDS.items() if ins in configs
    }
    reply, report = _metered(lambda: call_next(message, context), identity)
    if reply.has_content():
        content = reply.content = RecordDict(
            dict(reply.content.items())
        )  # the app may reuse its own
        if not legacy:
            content[KEY] = ConfigRecord({KEY: report.text()})
        for name, wrapped in legacy.items():  # only these metrics reach a legacy strategy
            if wrapped and name in content:
                content[name] = ConfigRecord({**content.config_records[name], KEY: report.text()})
    return reply


@contextmanager
def unmetered() -> Iterator[None]:
    """Keep this block out of the CPU time, as the wrapper charges it by another rule."""
    start_s = time.process_time()
    yield
    _unmetered_s.set(_unmetered_s.get() + time.process_time() - start_s)


def _identity(context: Context) -> Report:
    name, partition = (context.node_config.get(key) for key in ("name", "partition-id"))
    is_number = str(partition).isdecimal()
    if name is None and partition is not None and not is_number:
        name = partition
    return Report(None if name is None else str(name), int(str(partition)) if is_number else None)


def answer_with(properties: dict[str, ConfigRecordValues]) -> RecordDict:
    """An answer to the legacy get_properties, which suits a roll call on the Message API too."""
    return RecordDict(
        {
            "getpropertiesres.properties": ConfigRecord(properties),
            "getpropertiesres.status": ConfigRecord({"code": Code.OK.value, "message": ""}),
        }
    )


def _metered(work: Callable[[], Message], report: Report) -> tuple[Message, Report]:
    counter = None
    with ExitStack() as stack:
        if "torch" in sys.modules:
            from fl_mmimo_flower.meter.counter import FlopCounter

            counter = stack.enter_context(FlopCounter())
        start_s = time.process_time() - _unmetered_s.get()
        reply = work()
        report = report._replace(cpu_s=time.process_time() - _unmetered_s.get() - start_s)
    if counter is None:
        return reply, report._replace(torch_came_late="torch" in sys.modules)
    return reply, report._replace(flops=counter.flops, uncounted=tuple(sorted(counter.uncounted)))
