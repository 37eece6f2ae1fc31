"""Translate the Message API's messages and replies."""

import copy
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.common.constant import ErrorCode

from fl_mmimo.compression.client import Arrays, Payloads, Place
from fl_mmimo.engine.coding import Offer, Payload
from fl_mmimo.rounds.model_size import Download, Tensor, values_in
from fl_mmimo.rounds.replies import Answer, find_number
from fl_mmimo_flower import coded_records, meter_report, payload


class OutgoingMessage:
    """A message to a node. Our entries go into the record `config_key`, or its first config."""

    def __init__(self, message: Message, offer: Offer, config_key: str) -> None:
        self.node, self.offer = message.metadata.dst_node_id, offer
        self._message, self._config_key = message, config_key

    def completed(self, config: Mapping[str, float | str], payloads: Payloads | None) -> Message:
        """The message, with records of its own: a round's messages share theirs."""
        own = coded_records.with_payloads(self._message.content, payloads or {})
        configs = own.config_records
        key = self._config_key if self._config_key in configs else next(iter(configs), "mmimo")
        own[key] = ConfigRecord({**copy.copy(configs.get(key, {})), **config})
        self._message.content = own
        return self._message


class IncomingMessage:
    """A node's reply. `weight_key` is the strategy's name for the sample count."""

    def __init__(self, message: Message, weight_key: str) -> None:
        self.node, self.message = message.metadata.src_node_id, message
        self.report: meter_report.Report | None = None
        self.answer: Answer | None = None
        self.other_bits = 0.0
        if not message.has_content():
            return
        content = message.content
        meter: Any = (
            content.pop(meter_report.KEY) if meter_report.KEY in content.config_records else {}
        )
        metrics = {key: record[key] for record in content.metric_records.values() for key in record}
        self.report, tensors = meter_report.take(dict(meter)), _all_tensors(content)
        self.other_bits = payload.bits([], _entries(content))
        self.answer = Answer(
            bits=payload.bits(tensors, _entries(content)),
            parameters=values_in(tensors),
            weight=find_number(metrics, ["num-examples", weight_key]),
            metrics=metrics,
            reading=self.report and self.report.reading,
            framework=self.report and self.report.reading.framework,
        )

    def holds_update(self, needs_arrays: bool) -> bool:
        """Whether the reply has anything to aggregate."""
        content = self.message.content
        return any((content.array_records if needs_arrays else content).values())

    def arrays(self) -> tuple[dict[Place, Payload], Arrays]:
        """Its coded arrays, and those that the coder takes but that came as they are."""
        coded = coded_records.coded_arrays(self.message.content).items()
        payloads = {at: Payload(each.data, (each.dtype, tuple(each.shape))) for at, each in coded}
        return payloads, coded_records.plain_arrays(self.message.content)

    def restore(self, arrays: Arrays) -> None:
        """Put these decoded arrays in the place of its coded ones."""
        self.message.content = coded_records.with_arrays(self.message.content, arrays)

    def as_failure(self, why: str) -> Message:
        """What the strategy gets in place of a reply that didn't arrive."""
        error = Error(ErrorCode.UNKNOWN, why)
        return Message(error=error, metadata=self.message.metadata)  # type: ignore[call-overload,no-any-return]


def of_model(arrays: ArrayRecord, config: ConfigRecord) -> Download:
    """The round's model and config, before the strategy has made messages of them."""
    model = _tensors(arrays)
    return payload.download(model, model, model, [config])


def outgoing(
    messages: Sequence[Message], arrays: ArrayRecord, model_key: str, config_key: str
) -> list[OutgoingMessage]:
    """A strategy's messages about the model `arrays`. Content that they share is read once."""
    distinct = {id(message.content): message.content for message in messages}
    offers = {
        at: Offer(
            _offered(each, arrays, model_key), cache(partial(coded_records.plain_arrays, each))
        )
        for at, each in distinct.items()
    }
    return [OutgoingMessage(each, offers[id(each.content)], config_key) for each in messages]


def _offered(content: RecordDict, arrays: ArrayRecord, model_key: str) -> Download:
    """The download in a message, whose model is the record `model_key` or one with like keys."""
    held, sent = content.array_records, _all_tensors(content)
    likeness = {name: len(set(record) & set(arrays)) for name, record in held.items()}
    if model_key not in held and any(likeness.values()):
        model_key = max(likeness, key=likeness.__getitem__)
    own = _tensors(held[model_key]) if model_key in held else sent
    return payload.download(_tensors(arrays), sent, own, _entries(content))


def _tensors(record: ArrayRecord) -> list[Tensor]:
    return [payload.described(each.data, tuple(each.shape), each.dtype) for each in record.values()]


def _all_tensors(content: RecordDict) -> list[Tensor]:
    return [each for record in content.array_records.values() for each in _tensors(record)]


def _entries(content: RecordDict) -> payload.Records:
    return [*content.config_records.values(), *content.metric_records.values()]
