"""One client's part in a round of the user's own loop."""

import numbers
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import client as client_coder
from fl_mmimo.compression import codec
from fl_mmimo.compression.client import Received
from fl_mmimo.engine.coding import Payload, Upload
from fl_mmimo.engine.engine import Dispatch, Engine
from fl_mmimo.loop.weights import Weights
from fl_mmimo.meter.metering import Meter, Reading, unmetered
from fl_mmimo.meter.static_flops.flops import Flops
from fl_mmimo.rounds import model_size
from fl_mmimo.rounds.replies import LOSS_KEYS, STATED, Answer

NewMeter = Callable[[], Meter | None]
_READING = threading.Lock()  # turns may upload from several threads at once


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
    """One client's turn to train. A round gives these one by one, or all as its `turns`.

    Attributes:
        client: The client's number.
        samples: The number of samples that a policy has ordered it to train on once, or None.
        first_sample: The place in the client's shuffled data at which such a turn begins.
        batch: The batch size that a policy has ordered, or None.
    """

    def __init__(
        self, client: int, weights: Weights, dispatch: Dispatch, meter: Meter | None, engine: Engine
    ) -> None:
        self.client, self.batch = client, dispatch.batch
        self.samples, self.first_sample = dispatch.samples, dispatch.first_sample
        self._weights, self._coded, self._engine = weights, dispatch.coded, engine
        self._sent: Sent | None = None
        self._is_over, self._thread = False, threading.get_ident()
        self._metering = ExitStack()
        self._meter = meter and self._metering.enter_context(meter)

    def __repr__(self) -> str:
        return f"Turn(client={self.client}, samples={self.samples})"

    @cached_property
    def model(self) -> Any:
        """The model as the client received it. This copy is its own, to train in place or not."""
        return self._weights.copied(self._received.arrays)

    @property
    def gain_db(self) -> float:
        """The client's large-scale gain in this round."""
        return float(self._engine.state.world.gain_db[self.client])

    @property
    def uplink_sinr(self) -> float:
        """The SINR that is planned for its upload, as a ratio."""
        return self._planned("uplink_sinr")

    @property
    def uplink_bps(self) -> float:
        """The rate that is planned for its upload, to which it may fit its own compression."""
        return self._planned("uplink_bps")

    def _planned(self, key: str) -> float:
        with _READING:
            if self._is_over:
                raise InputError(f"The turn of client {self.client} is over. Read {key} before.")
            return self._engine.planned()[self.client][key]

    def paused(self) -> AbstractContextManager[None]:
        """A `with` block whose work isn't the client's, such as the server's in split learning.

        The gradients of its operators aren't counted either, wherever `backward` is called.
        """
        return self._meter.paused() if self._meter else nullcontext()

    def upload(
        self,
        model: Any,
        samples: float | None = None,
        loss: float | None = None,
        flops: float | None = None,
        bits: float | None = None,
        *,
        work: Reading | None = None,
        downlink_bits: float | None = None,
        activations: float | None = None,
        parameter_updates: float | None = None,
        trained_samples: float | None = None,
        held_samples: float | None = None,
        metrics: Mapping[str, float] | None = None,
    ) -> None:
        """Send the client's update to the server. This ends its turn, and stops the meter.

        Args:
            model: The update, in any form that `Run.round` takes. It is copied at once.
            samples: The update's weight in the mean, such as the samples that the client holds.
                It says nothing of the turn's work.
            loss: Its training loss, for policies that go by losses.
            flops: The work of the whole turn, in place of what the meter saw. A multiple of
                `flops_of` brings its activations and parameter updates along.
            bits: The update's size after a quantiser of your own. It then isn't compressed again.
            work: The `work` of a `Meter` of your own, for a turn that ran elsewhere.
            downlink_bits: All that the client received in this turn, in place of the model's size.
                It may be 0.
            activations: The outputs of its dense layers and convolutions, over all its samples.
            parameter_updates: The parameters that each step updates, times its steps. Some devices
                pay for these two beside the FLOPs. The meter counts both in torch.
            trained_samples: The samples that it went through, with repeats.
            held_samples: The samples that it holds, for policies and for declared work.
            metrics: Further numbers for policies, such as `loss_rms`.

        Raises:
            InputError: If the turn is over, a figure isn't a number from 0 on, or the turn's work
                is not counted, stated or declared.
        """
        self._check_open()
        if not isinstance(work, Reading | None):
            raise InputError(f"work is a Meter's work, not {work!r:.60}. Give a number as flops.")
        stated = {"flops": flops, "trained_samples": trained_samples, "held_samples": held_samples}
        stated |= {"activations": activations, "parameter_updates": parameter_updates}
        stated |= {"downlink_bits": downlink_bits}
        figures = flops.metrics if isinstance(flops, Flops) else {}
        figures |= {name: number(name, value) for name, value in (metrics or {}).items()}
        figures |= {STATED[name]: _count(name, n) for name, n in stated.items() if n is not None}
        if loss is not None:
            figures.setdefault(self._engine.options.loss_key or LOSS_KEYS[0], number("loss", loss))
        count = None if samples is None else _count("samples", samples)
        own_bits = None if bits is None else _count("bits", bits)
        self._stop_meter()
        reading, weights = work or (self._meter.work if self._meter else None), Weights(model)
        if not weights.arrays and own_bits is None:
            raise InputError("The update holds no array. Give the trained model, or its bits=.")
        payloads, size_bits = self._encoded(weights) if own_bits is None else ({}, own_bits)
        parameters = model_size.values_in(weights.tensors)
        answer = Answer(size_bits, parameters, count, figures, reading, weights.framework)
        with _READING, self._engine.state.noting():
            self._check_open()
            reply = self._engine.read(self.client, answer)
            if self._coded and not payloads:
                sent = self._weights.codable()
                weights.replace(client_coder.rebased(weights.codable(), self._received, sent))
            other_bits = 8 * sum(a.nbytes for a in weights.arrays.values() if not codec.takes(a))
            weights.release(payloads)
            upload = Upload(
                answer, payloads, {}, weights.codable, reply, own_bits is not None, other_bits
            )
            self._sent = Sent(upload, weights)
            self._end()

    def _check_open(self) -> None:
        if self._sent:
            raise InputError(
                f"The turn of client {self.client} has uploaded already. Call it once."
            )
        if self._is_over or (self._meter and self._thread != threading.get_ident()):
            why = "ended when the loop went on" if self._is_over else "belongs to another thread"
            raise InputError(
                f"The turn of client {self.client} {why}. Call upload inside `for turn in this:`, "
                "or take this.turns to run them at once."
            )

    def _stop_meter(self) -> None:
        self._metering.close()

    def _end(self) -> None:
        self._is_over = True
        self._stop_meter()
        vars(self).pop("_received", None)  # a copy of the model

    @cached_property
    def _received(self) -> Received:
        with unmetered():
            if payloads := self._coded and self._coded.payloads():
                return client_coder.decode_model(payloads)
        return Received(self._weights.codable() if self._coded else {})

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
