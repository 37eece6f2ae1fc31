"""The FLOPs of a Keras model's forward and backward pass, on each of Keras's backends."""

import importlib
import os
import re
from math import prod
from typing import Any

from fl_mmimo.meter.metering import Meter
from fl_mmimo.meter.static_flops.jax_programs import traced_flops


def training_flops(model: Any, batch: Any) -> int:
    """The FLOPs of both passes over one batch. They run as in testing, so no statistic moves."""
    keras: Any = importlib.import_module("keras")
    backend = keras.backend.backend()
    batch = keras.tree.map_structure(keras.ops.convert_to_tensor, batch)

    def total(outputs: Any) -> Any:
        return sum(keras.ops.sum(each) for each in keras.tree.flatten(outputs))

    if backend == "jax":
        fixed = [each.value for each in model.non_trainable_variables]
        jax: Any = importlib.import_module("jax")
        gradient = jax.grad(lambda own: total(model.stateless_call(own, fixed, batch)[0]))
        return traced_flops(lambda: gradient([each.value for each in model.trainable_variables]))
    if backend == "torch":
        meter, torch = Meter(), importlib.import_module("torch")
        try:
            weights = [each.value for each in model.trainable_variables]
            torch.autograd.grad(total(model(batch)), weights, allow_unused=True)
        finally:
            reading = meter.stop()
        return reading.flops or 0
    return _on_tensorflow(model, batch)


def _on_tensorflow(model: Any, batch: Any) -> int:
    """The FLOPs of a forward pass, and as many again for each gradient that `fit` needs."""
    tensorflow: Any = importlib.import_module("tensorflow")
    hooks: Any = importlib.import_module("tensorflow.python.framework.op_callbacks")
    tapes: Any = importlib.import_module("tensorflow.python.eager.record")
    counts = []

    def count(name: str, inputs: Any, settings: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if outputs and (forward := _of_operation(os.fsdecode(name), inputs, settings, outputs[0])):
            counts.append(forward * (1 + sum(tapes.should_record_backprop([x]) for x in inputs)))

    hooks.add_op_callback(count)
    try:
        with tensorflow.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([each.value for each in model.trainable_variables])
            model(batch)
    finally:
        hooks.remove_op_callback(count)
    return 2 * int(sum(counts))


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
