"""Read the contents of the Message API's messages, and add to them."""

import copy
from collections.abc import Mapping
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.common.constant import ErrorCode

from fl_mmimo.rounds.messages import Download, find_number
from fl_mmimo_flower import model_size, payload
from fl_mmimo_flower.meter import report
from fl_mmimo_flower.replies import Answer


def of_model(arrays: ArrayRecord, config: ConfigRecord) -> Download:
    """The round's model and config, before the strategy has made messages of them."""
    model = payload.tensors_of(arrays)
    return model_size.download(model, model, model, [config])


def offered(content: RecordDict, arrays: ArrayRecord, model_key: str) -> Download:
    """A message about the model `arrays`. Its own copy is under `model_key`, or has like keys."""
    records, sent = content.array_records, payload.all_tensors(content)
    likeness = {name: len(set(record) & set(arrays)) for name, record in records.items()}
    if model_key not in records and any(likeness.values()):
        model_key = max(likeness, key=likeness.__getitem__)
    own = payload.tensors_of(records[model_key]) if model_key in records else sent
    return model_size.download(payload.tensors_of(arrays), sent, own, payload.entries_of(content))


def answer_in(content: RecordDict, weight_key: str) -> Answer:
    """A reply's parts. This takes the meter's record out of it, so that no strategy sees that."""
    meter: Any = content.pop(report.KEY) if report.KEY in content.config_records else {}
    metrics = {key: record[key] for record in content.metric_records.values() for key in record}
    return Answer(
        tensors=payload.all_tensors(content),
        records=payload.entries_of(content),
        metrics=metrics,
        samples=find_number(metrics, ["num-examples", weight_key]),
        report=report.take(dict(meter)),
    )


def with_share(content: RecordDict, share: Mapping[str, float], config_key: str) -> RecordDict:
    """A round's messages share their records, so each client needs its own copies."""
    own, configs = RecordDict(dict(content.items())), content.config_records
    key = config_key if config_key in configs else next(iter(configs), "mmimo")
    own[key] = ConfigRecord({**copy.copy(configs.get(key, {})), **share})
    return own


def as_failure(reply: Message, why: str) -> Message:
    """What the strategy gets in place of a reply that didn't arrive."""
    error = Error(ErrorCode.UNKNOWN, why)
    return Message(error=error, metadata=reply.metadata)  # type: ignore[call-overload,no-any-return]
