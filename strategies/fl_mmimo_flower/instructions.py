"""Translate the legacy API's instructions and results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from flwr.common import EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters
from flwr.server.client_proxy import ClientProxy

from fl_mmimo.compression import frame
from fl_mmimo.compression.client import Arrays, Payloads, Place
from fl_mmimo.engine.coding import Offer, Payload
from fl_mmimo.rounds.model_size import Download, Tensor, values_in
from fl_mmimo.rounds.replies import Answer
from fl_mmimo_flower import meter_report, payload, releases
from fl_mmimo_flower.coding_terms import CODED

Instruction = FitIns | EvaluateIns


class OutgoingInstruction:
    """An instruction to a node."""

    def __init__(self, proxy: ClientProxy, instruction: Instruction, offer: Offer) -> None:
        self.node, self.offer = proxy.cid, offer
        self._proxy, self._instruction = proxy, instruction

    def completed(
        self, config: Mapping[str, float | str], payloads: Payloads | None
    ) -> tuple[ClientProxy, Instruction]:
        """The node with an instruction of its own: a round's nodes share theirs."""
        old = self._instruction
        as_arrays = releases.grid_of(self._proxy) is None
        parameters = coded_parameters(payloads, as_arrays) if payloads else old.parameters
        return self._proxy, replace(old, parameters=parameters, config={**old.config, **config})


class IncomingResult:
    """A node's result of training or of evaluation."""

    def __init__(self, proxy: ClientProxy, result: FitRes | EvaluateRes) -> None:
        self.node, self.report = proxy.cid, meter_report.take(result.metrics)
        self.pair: tuple[ClientProxy, Any] = proxy, result
        if isinstance(result, FitRes):
            self._parameters, metrics = result.parameters, result.metrics
        else:
            self._parameters, metrics = Parameters([], ""), {**result.metrics, "loss": result.loss}
        tensors = _tensors(self._parameters)
        self.other_bits = payload.bits([], [result.metrics])
        self.answer: Answer | None = Answer(
            bits=payload.bits(tensors, [result.metrics]),
            parameters=values_in(tensors),
            weight=result.num_examples,
            metrics=metrics,
            reading=self.report and self.report.reading,
            framework=self.report and self.report.reading.framework,
        )

    def holds_update(self, needs_arrays: bool) -> bool:
        """Whether the result has anything to aggregate."""
        return bool(self._parameters.tensors or (self.pair[1].metrics and not needs_arrays))

    def arrays(self) -> tuple[dict[Place, Payload], Arrays]:
        """Its coded arrays, and those that the coder takes but that came as they are."""
        coded = {place: Payload(data) for place, data in payloads_in(self._parameters).items()}
        return coded, {} if coded else plain_arrays(self._parameters)

    def restore(self, arrays: Arrays) -> None:
        """Put these decoded arrays in the place of its coded ones."""
        self.pair[1].parameters = plain_parameters(arrays)


def of_model(parameters: Parameters) -> Download:
    """The round's model, before the strategy has made instructions of it."""
    model = _tensors(parameters)
    return payload.download(model, model, model, [])


def outgoing(
    pairs: Sequence[tuple[ClientProxy, Instruction]], parameters: Parameters
) -> list[OutgoingInstruction]:
    """A strategy's instructions about the model `parameters`. Shared ones are read once."""
    model, offers = _tensors(parameters), {}
    distinct = {id(each.parameters): each.parameters for _, each in pairs}
    loaders = {at: cache(partial(plain_arrays, each)) for at, each in distinct.items()}
    for at, each in {id(each): each for _, each in pairs}.items():
        sent = _tensors(each.parameters)
        download = payload.download(model, sent, sent, [each.config])
        offers[at] = Offer(download, loaders[id(each.parameters)])
    return [OutgoingInstruction(proxy, each, offers[id(each)]) for proxy, each in pairs]


def plain_arrays(parameters: Parameters) -> Arrays:
    """The arrays that the coder takes. Parameters have one type, so they go whole or not at all."""
    blobs = parameters.tensors if parameters.tensor_type == payload.NUMPY else []
    arrays = [array for array in map(payload.codable_array, blobs) if array is not None]
    return _by_place(arrays) if len(arrays) == len(blobs) else {}


def payloads_in(parameters: Parameters) -> Payloads:
    """The coder's payloads, if these parameters are coded. A NumPyClient loses their type."""
    found = [payload.unpacked(blob) for blob in parameters.tensors]
    marked = all(each.startswith(frame.MAGIC) for each in found)
    return _by_place(found) if marked or parameters.tensor_type == CODED else {}


def coded_parameters(payloads: Payloads, as_arrays: bool) -> Parameters:
    """Parameters that hold the coder's payloads. Old launchers pass a NumPyClient only arrays."""
    return Parameters([payload.packed(b) if as_arrays else b for b in payloads.values()], CODED)


def plain_parameters(arrays: Arrays) -> Parameters:
    """Parameters that hold ordinary arrays."""
    return Parameters([payload.as_blob(each) for each in arrays.values()], payload.NUMPY)


def _by_place(entries: Iterable[Any]) -> dict[Place, Any]:
    return {("", str(at)): each for at, each in enumerate(entries)}


def _tensors(parameters: Parameters) -> list[Tensor]:
    return [payload.described(blob) for blob in parameters.tensors]
