"""The arrays and containers of any framework. None is imported that isn't loaded."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.compression.frame import Array

Restore = Callable[[Array], Any]  # makes an array into the kind that the user gave


def contents_of(part: Any) -> Any:
    """The weights of a Keras model, the state of a torch module or optimiser, or else the part."""
    if hasattr(part, "get_weights"):  # a Keras model on torch is a module too
        return part.get_weights()
    return part.state_dict() if hasattr(part, "state_dict") else part


def leaf_of(part: Any) -> tuple[Array, Restore] | None:
    """A copy of an array of any framework, with the way back; None for anything else."""
    if isinstance(part, np.ndarray):
        return None if part.dtype == object else (np.array(part), lambda array: array)
    if isinstance(part, np.generic) and not isinstance(part, str):
        return np.array(part), lambda array: array[()]
    if isinstance(part, bytes):
        return np.frombuffer(part, np.uint8), lambda array: array.tobytes()
    if type(part) in (int, float, bool) or (type(part) is list and set(map(type, part)) == {float}):
        array = np.array(part)
        return None if array.dtype == object else (array, lambda array: array.tolist())
    if (torch := sys.modules.get("torch")) and isinstance(part, torch.Tensor):
        return _torch_leaf(torch, part)
    if (jax := sys.modules.get("jax")) and isinstance(part, jax.Array):
        if jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            restore = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(part))
            return np.array(jax.random.key_data(part)), restore
        return np.array(part), jax.numpy.asarray
    for framework in map(sys.modules.get, ("keras", "tensorflow")):
        if (kind := getattr(framework, "Variable", None)) and isinstance(part, kind):
            return np.array(part.numpy()), partial(kind, trainable=part.trainable)
    if (tensorflow := sys.modules.get("tensorflow")) and isinstance(part, tensorflow.Tensor):
        return np.array(part.numpy()), tensorflow.constant
    return None


def _torch_leaf(torch: Any, tensor: Any) -> tuple[Array, Restore]:
    if torch.nn.parameter.is_lazy(tensor):
        raise InputError("The model has lazy layers without weights yet. Run a batch through it.")
    if hasattr(tensor, "__tensor_flatten__"):
        raise InputError(
            f"The model holds a {type(tensor).__name__}, whose values aren't one array. Give "
            "ordinary tensors, such as a DTensor's full_tensor()."
        )
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_meta:
        raise InputError(
            "The model holds a sparse, quantised or meta tensor, whose size on the air isn't "
            "known. Give the dense arrays that travel, or upload it dense with bits=."
        )
    dtype, device, needs_gradient = tensor.dtype, tensor.device, tensor.requires_grad
    plain = tensor.detach()
    if dtype.is_floating_point and dtype not in (torch.float16, torch.float32, torch.float64):
        plain = plain.view({1: torch.uint8, 2: torch.int16}[tensor.element_size()])

    def restore(array: Array) -> Any:
        return torch.from_numpy(array).view(dtype).to(device).requires_grad_(needs_gradient)

    return np.array(plain.numpy(force=True)), restore


def container_of(part: Any, path: tuple[Any, ...]) -> tuple[Mapping[Any, Any], Callable[..., Any]]:
    """A container's entries by their keys, and a function that makes one like it from a list."""
    kind: Any = type(part)
    if isinstance(part, dict):
        keys, shell = list(part), copy.copy(part)  # a state_dict has metadata beside its entries
        shell.clear()
        return part, lambda values: _filled(copy.copy(shell), zip(keys, values, strict=True))
    if isinstance(part, Mapping):
        keys = list(part)
        return part, lambda values: kind(dict(zip(keys, values, strict=True)))
    if isinstance(part, list | tuple):
        return dict(enumerate(part)), getattr(kind, "_make", kind)
    if isinstance(part, Iterator):  # such as module.parameters()
        return dict(enumerate(part)), list
    if isinstance(part, np.ndarray):  # of objects, in which many hold Keras's list of weights
        shape = part.shape
        return dict(enumerate(part.flat)), lambda values: np.fromiter(values, object).reshape(shape)
    if jax := sys.modules.get("jax"):
        leaves, tree = jax.tree_util.tree_flatten(part)
        if not any(leaf is part for leaf in leaves):
            return dict(enumerate(leaves)), tree.unflatten
    where = f" at {'.'.join(map(str, path))}" if path else ""
    raise InputError(
        f"The model holds a {kind.__name__}{where}, which is no array. Give a torch "
        "module or state_dict, or nested lists and dictionaries of arrays."
    )


def _filled(empty: dict[Any, Any], entries: Any) -> dict[Any, Any]:
    empty.update(entries)
    return empty
