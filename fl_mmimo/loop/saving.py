"""A loop's own state as arrays and a layout in JSON, and back. Nothing is pickled."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_mmimo.common import plain_data
from fl_mmimo.common.errors import InputError
from fl_mmimo.loop.nests import container_of, contents_of, leaf_of
from fl_mmimo.loop.weights import Weights
from fl_mmimo.records.checkpoint import Model

Path = tuple[Any, ...]
_PLAIN = (type(None), bool, int, float, str, set)
_CONTAINERS = {"dict": Mapping, "tuple": tuple, "list": object}


def packed(state: Any) -> tuple[Model, Any]:
    """The arrays of a nest by name, and its layout, which holds all that isn't an array."""
    arrays: Model = {}

    def layout_of(part: Any, path: Path) -> Any:
        if type(part := contents_of(part)) in _PLAIN:
            return {"plain": plain_data.to_json(part)}
        if type(part) is not list and (leaf := leaf_of(part)):
            name, (array, _) = ".".join(map(str, path)), leaf
            name = f"{len(arrays)}/{name}" if name in arrays else name
            is_odd = array.dtype.kind == "V" and not array.dtype.names  # as JAX's bfloat16 is
            arrays[name] = array.view(f"u{array.itemsize}") if is_odd else array
            kind = "scalar" if isinstance(part, np.generic) else type(part).__module__
            return {"array": name, "kind": kind, "dtype": str(getattr(part, "dtype", ""))}
        children, _ = container_of(part, path)
        kind = next(name for name, each in _CONTAINERS.items() if isinstance(part, each))
        entries = [layout_of(child, (*path, key)) for key, child in children.items()]
        return {"kind": kind, "keys": plain_data.to_json(list(children)), "entries": entries}

    try:
        return arrays, layout_of(state, ())
    except TypeError as error:
        raise InputError(f"This state can't be saved: {error}. Use numbers or text.") from None


def unpacked(arrays: Model, layout: Any, like: Any) -> Any:
    """What `packed` was given. Wherever `like` has such a part, that lends its type and device."""
    if layout is None:  # before format 4, a checkpoint had the arrays alone
        return _by_names(arrays, Weights(like))

    def built(node: Any, own: Any, path: Path) -> Any:
        if "plain" in node:
            return plain_data.from_json(node["plain"])
        own = None if type(own := contents_of(own)) in _PLAIN else own
        leaf = None if own is None or type(own) is list else leaf_of(own)
        if "array" in node:
            array = arrays[node["array"]]
            if leaf and leaf[0].size and leaf[0].shape != array.shape:
                raise _differs(path)
            if leaf and str(getattr(own, "dtype", "")) == node["dtype"]:
                return leaf[1](array.view(leaf[0].dtype))
            return _of_kind(array, node["kind"].partition(".")[0], node["dtype"])
        keys = plain_data.from_json(node["keys"])
        children, assemble = container_of(own, path) if not (own is None or leaf) else ({}, None)
        for key in children.keys() - set(keys):
            if Weights(children[key]).arrays and node["kind"] == "dict":
                raise _differs((*path, key))
        values = [
            built(entry, children.get(key), (*path, key))
            for key, entry in zip(keys, node["entries"], strict=True)
        ]
        if assemble and list(children) == keys and isinstance(own, _CONTAINERS[node["kind"]]):
            return assemble(values)
        if node["kind"] == "dict":
            return dict(zip(keys, values, strict=True))
        return tuple(values) if node["kind"] == "tuple" else values

    return built(layout, like, ())


def _of_kind(array: Any, kind: str, dtype: str) -> Any:
    """An array as its framework has it, on the CPU."""
    if kind == "torch":
        torch = importlib.import_module("torch")
        return torch.from_numpy(array).view(getattr(torch, dtype.removeprefix("torch.")))
    if kind == "jaxlib":
        return importlib.import_module("jax.numpy").asarray(array.view(dtype))
    return array.tobytes() if kind == "builtins" else array[()] if kind == "scalar" else array


def _by_names(saved: Model, weights: Weights) -> Any:
    places = {"/".join(filter(None, place)): place for place in weights.arrays}
    for name in (*places, *saved):
        if (
            name not in places
            or getattr(saved.get(name), "shape", None) != weights.arrays[places[name]].shape
        ):
            raise _differs((name,))
    return weights.copied({place: saved[name] for name, place in places.items()})


def _differs(path: Path) -> InputError:
    return InputError(
        f"The checkpoint and this model differ in the array {'.'.join(map(str, path))!r}. Give "
        "restore the same kind of model as save got, with None for an array that grows."
    )
