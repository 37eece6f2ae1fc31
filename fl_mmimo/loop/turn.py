"""One client's part in a round of the user's own loop."""

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import client as client_coder
from fl_mmimo.compression.client import Received
from fl_mmimo.engine.coding import Payload, Upload
from fl_mmimo.engine.engine import Dispatch
from fl_mmimo.loop.weights import Weights
from fl_mmimo.meter.metering import Meter, Reading, unmetered
from fl_mmimo.rounds import model_size
from fl_mmimo.rounds.answers import (
    ACTIVATIONS,
    FLOPS,
    HELD_SAMPLES,
    PARAMETER_UPDATES,
    TRAINED_SAMPLES,
    Answer,
)


class Update(NamedTuple):
    """A client's update, as the server received it.

    Attributes:
        client: The client's number.
        model: What it uploaded, in the same form, and decoded if the run is compressed.
        samples: The count that it gave to `upload`, or else its declared samples, or else None.
    """

    client: int
    model: Any
    samples: float | None


class Sent(NamedTuple):
    """A client's update, both as it travelled and as the training loop handed it over."""

    upload: Upload
    weights: Weights


class Turn:
    """One client's turn to train. Iterating over a round gives these.

    Attributes:
        client: The client's number.
        samples: The number of samples that a policy has ordered it to train on once, or None.
        first_sample: The place in the client's shuffled data at which such a turn begins.
    """

    def __init__(
        self, client: int, weights: Weights, dispatch: Dispatch, metered: bool, loss_key: str
    ) -> None:
        self.client = client
        self.samples, self.first_sample = dispatch.samples, dispatch.first_sample
        self._weights, self._coded, self._loss_key = weights, dispatch.coded, loss_key
        self._sent: Sent | None = None
        self._reading: Reading | None = None
        self._is_over = False
        self._meter = Meter() if metered else None

    def __repr__(self) -> str:
        return f"Turn(client={self.client}, samples={self.samples})"

    @cached_property
    def model(self) -> Any:
        """The model as the client received it. This copy is its own, to train in place or not."""
        return self._weights.copied(self._received.arrays)

    def upload(
        self,
        model: Any,
        samples: float | None = None,
        loss: float | None = None,
        flops: float | None = None,
        bits: float | None = None,
        *,
        activations: float | None = None,
        parameter_updates: float | None = None,
        trained_samples: float | None = None,
        held_samples: float | None = None,
        metrics: Mapping[str, float] | None = None,
    ) -> None:
        """Send the client's update to the server. This ends its turn, and stops the meter.

        Args:
            model: The update, in any form that `Run.round` takes. It is copied at once.
            samples: The update's weight: the samples that the client holds, or those of an order.
            loss: Its training loss, for policies that go by losses.
            flops: The work of the whole turn, in place of what the meter saw.
            bits: The update's size after a quantiser of your own. It then isn't compressed again.
            activations: The outputs of its dense layers and convolutions, over all its samples.
            parameter_updates: The parameters that each step updates, times its steps. Some devices
                pay for these two beside the FLOPs. The meter counts both in torch.
            trained_samples: The samples that it went through, with repeats.
            held_samples: The samples that it holds, where `samples` counts something else.
            metrics: Further numbers for policies, such as `loss_rms`.

        Raises:
            InputError: If the turn is over, or a figure isn't a number from 0 on.
        """
        if self._is_over:
            why = "has uploaded already" if self._sent else "ended when the loop went on"
            raise InputError(
                f"The turn of client {self.client} {why}. Call upload once, inside "
                "`for turn in this:`."
            )
        stated = {FLOPS: flops, TRAINED_SAMPLES: trained_samples, HELD_SAMPLES: held_samples}
        stated |= {ACTIVATIONS: activations, PARAMETER_UPDATES: parameter_updates}
        figures = {name: number(name, value) for name, value in (metrics or {}).items()}
        figures |= {
            key: _count(key.removeprefix("mmimo-").replace("-", "_"), value)
            for key, value in stated.items()
            if value is not None
        }
        if loss is not None:
            figures.setdefault(self._loss_key, number("loss", loss))
        count = None if samples is None else _count("samples", samples)
        own_bits = None if bits is None else _count("bits", bits)
        self._reading = self._stop_meter() or self._reading
        weights = Weights(model)
        if not weights.arrays and own_bits is None:
            raise InputError("The update holds no array. Give the trained model, or its bits=.")
        self._end()
        payloads, size_bits = self._encoded(weights) if own_bits is None else ({}, own_bits)
        answer = Answer(
            size_bits, model_size.values_in(weights.tensors), count, figures, self._reading
        )
        self._sent = Sent(Upload(answer, payloads, {}, weights.codable), weights)

    def _stop_meter(self) -> Reading | None:
        meter, self._meter = self._meter, None
        return meter.stop() if meter else None

    def _end(self) -> None:
        self._is_over = True
        self._stop_meter()

    @cached_property
    def _received(self) -> Received:
        if not (self._coded and self._coded.payloads):
            return Received(self._weights.codable() if self._coded else {})
        with unmetered():
            return client_coder.decode_model(self._coded.payloads)

    def _encoded(self, update: Weights) -> tuple[dict[client_coder.Place, Payload], float]:
        """The update's payloads, and its size on the air."""
        if self._coded is None:
            return {}, model_size.bits_in(update.tensors)
        arrays = update.codable()
        coded = client_coder.encode_update(arrays, self._received, self._coded.terms)
        saved_bytes = client_coder.saved_bytes(arrays, coded)
        payloads = {place: Payload(data) for place, data in coded.items()}
        return payloads, model_size.bits_in(update.tensors) - 8 * saved_bytes


def number(name: str, value: Any) -> float:
    """One number of any framework, such as a tensor with a single entry, as a float."""
    plain = value.detach() if hasattr(value, "detach") else value
    try:
        if not isinstance(plain, str | bytes | bool):
            return float(plain.item() if hasattr(plain, "item") else plain)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"{name} must be one number, not {value!r:.60}.")


def _count(name: str, value: Any) -> float:
    found = checks.not_negative(name, number(name, value))
    return int(value) if isinstance(value, numbers.Integral) else found
