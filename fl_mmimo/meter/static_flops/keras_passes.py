"""The FLOPs of a Keras model's forward and backward pass, on each of Keras's backends."""

import importlib
import os
import re
from math import prod
from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.meter.metering import Meter
from fl_mmimo.meter.static_flops.flops import FLOPS_OF_COMPLEX, Flops
from fl_mmimo.meter.static_flops.jax_programs import traced_flops


def training_flops(model: Any, batch: Any) -> Flops:
    """The work of one step on a batch. A lone sample stands for its share of an unknown batch."""
    keras: Any = importlib.import_module("keras")
    batch = keras.tree.map_structure(keras.ops.convert_to_tensor, batch)
    count = _both_passes(keras, model, batch)
    if keras.tree.flatten(batch)[0].shape[0] > 1:
        parameters = sum(prod(each.shape) for each in model.trainable_variables)
        return Flops(count, count.activations, parameters)
    pair = keras.tree.map_structure(lambda each: keras.ops.concatenate([each, each]), batch)
    if _both_passes(keras, model, pair) < 1.9 * count:
        raise InputError(
            "Some of this model's work is done once a batch, as under LoRA, so one sample doesn't "
            "stand for it. Use steps * flops_of(model, x[:batch_size])."
        )
    return Flops(count, count.activations)


def _both_passes(keras: Any, model: Any, batch: Any) -> Flops:
    """The work of both passes. They run as in testing, so no statistic moves."""
    backend = keras.backend.backend()

    def total(outputs: Any) -> Any:
        return sum(keras.ops.sum(each) for each in keras.tree.flatten(outputs))

    if backend == "jax":
        fixed = [each.value for each in model.non_trainable_variables]
        jax: Any = importlib.import_module("jax")
        gradient = jax.grad(lambda own: total(model.stateless_call(own, fixed, batch)[0]))
        return traced_flops(lambda: gradient([each.value for each in model.trainable_variables]))
    if backend == "torch":
        torch = importlib.import_module("torch")
        weights = [each.value for each in model.trainable_variables]
        with Meter() as meter:
            torch.autograd.grad(total(model(batch)), weights, allow_unused=True)
        return Flops(meter.work.flops or 0, meter.work.activations or 0)
    return _on_tensorflow(model, batch)


def _on_tensorflow(model: Any, batch: Any) -> Flops:
    """The FLOPs of a forward pass, and as many again for each gradient that `fit` needs."""
    tensorflow: Any = importlib.import_module("tensorflow")
    hooks: Any = importlib.import_module("tensorflow.python.framework.op_callbacks")
    tapes: Any = importlib.import_module("tensorflow.python.eager.record")
    counts = []

    def count(name: str, inputs: Any, settings: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if outputs and (forward := _of_operation(os.fsdecode(name), inputs, settings, outputs[0])):
            passes = 1 + sum(tapes.should_record_backprop([x]) for x in inputs)
            passes *= FLOPS_OF_COMPLEX if outputs[0].dtype.is_complex else 1
            counts.append(Flops(2 * forward * passes, prod(outputs[0].shape)))

    hooks.add_op_callback(count)
    try:
        with tensorflow.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([each.value for each in model.trainable_variables])
            model(batch)
    finally:
        hooks.remove_op_callback(count)
    return sum(counts, Flops(0))


def _of_operation(name: str, inputs: Any, settings: Any, result: Any) -> int:
    """The multiply-adds of one of TensorFlow's operations."""
    if "MatMul" in name:
        return int(prod(result.shape) * prod(inputs[0].shape[-2:]) // result.shape[-2])
    if name == "Einsum" and len(inputs) == 2:
        return _of_einsum(os.fsdecode(settings[settings.index("equation") + 1]), inputs)
    if not re.match(r"(Depthwise)?Conv(\dd|$)", name, re.I):
        return 0
    swept = inputs[2] if "BackpropInput" in name else result  # a transposed convolution's input
    return int(prod(inputs[1].shape) * prod(swept.shape[:-1]))


def _of_einsum(equation: str, inputs: Any) -> int:
    lengths: dict[str, int] = {}
    for term, tensor in zip(equation.split("->")[0].split(","), inputs, strict=True):
        before, dots, after = term.partition("...")
        unnamed = len(tensor.shape) - len(before) - len(after) if dots else 0
        axes = [*before, *map(str, range(-unnamed, 0)), *after]
        for axis, length in zip(axes, tensor.shape, strict=True):
            lengths[axis] = max(length, lengths.get(axis, 1))
    return prod(lengths.values())
