"""A user's model as numpy arrays, and the way back. No framework is imported that isn't loaded."""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import codec, frame
from fl_mmimo.compression.client import Arrays, Place
from fl_mmimo.compression.frame import Array
from fl_mmimo.meter.metering import uncounted_framework
from fl_mmimo.rounds import model_size
from fl_mmimo.rounds.model_size import Download, Tensor

Build = Callable[[Arrays], Any]  # makes a part of a model anew, around these arrays
OwnModels = Mapping[int, Any] | Sequence[Any] | Callable[[int], Any]  # by client
Restore = Callable[[Array], Any]  # makes an array into the kind that the user gave

_FRAMEWORKS = {"keras": "keras", "tensorflow": "keras", "jaxlib": "jax", "torch": "torch"}
_name_of = cache(str)  # numpy takes longer to name a type than to copy a small array


class Weights:
    """A copy of a model, which nothing that the user does afterwards can change."""

    def __init__(self, model: Any) -> None:
        self.arrays: dict[Place, Array] = {}
        self.tensors: list[Tensor] = []
        self._bfloat16: set[Place] = set()  # numpy holds their bits as whole numbers
        self._codable: Arrays | None = None
        self._packages: set[str] = set()  # of its parts' types
        self._build = self._take(model, ())

    @property
    def framework(self) -> str | None:
        """The framework that trains it, by its types or else by what the process has loaded."""
        found = (name for package, name in _FRAMEWORKS.items() if package in self._packages)
        return next(found, None) or uncounted_framework()

    @cached_property
    def download(self) -> Download:
        """The model's size, sent whole and uncoded."""
        return model_size.download(self.tensors, self.tensors, self.tensors)

    def codable(self) -> Arrays:
        """The arrays that the coder takes."""
        if self._codable is None:
            self._codable = {
                place: frame.from_bfloat16(array) if place in self._bfloat16 else array
                for place, array in self.arrays.items()
                if codec.takes(array)
            }
        return self._codable

    def replace(self, arrays: Arrays) -> None:
        """Take on these arrays, which are as `codable` gives them."""
        self.arrays, self._codable = self._with(arrays), None

    def release(self, places: Iterable[Place]) -> None:
        """Free these arrays, which `given_up` will be given again."""
        for place in places:
            del self.arrays[place]
            self._codable = None

    def copied(self, replaced: Arrays | None = None) -> Any:
        """A fresh copy in the user's own form, with some arrays replaced."""
        return self._build(
            {at: array.copy("K") for at, array in self._with(replaced or {}).items()}
        )

    def given_up(self, replaced: Arrays) -> Any:
        """The model in the user's own form, around these very arrays where they are writable."""
        arrays = self._with(replaced)
        return self._build({at: a if a.flags.writeable else a.copy() for at, a in arrays.items()})

    def _with(self, replaced: Arrays) -> dict[Place, Array]:
        return self.arrays | {
            place: frame.to_bfloat16(array) if frame.is_bfloat16(array.dtype) else array
            for place, array in replaced.items()
        }

    def _take(self, part: Any, path: tuple[Any, ...]) -> Build:
        self._packages.add(type(part).__module__.partition(".")[0])
        if (leaf := _leaf(part)) is not None:
            is_bfloat16 = "bfloat16" in _name_of(getattr(part, "dtype", None))
            return self._take_array(*leaf, path, is_bfloat16)
        if part is None or isinstance(part, str):
            return lambda _: part
        if hasattr(part, "get_weights"):  # a Keras model, which on torch is a module too
            self._packages.add("keras")
            return self._take(part.get_weights(), path)
        if hasattr(part, "state_dict"):
            return self._take(part.state_dict(), path)
        children, assemble = _container(part, path)
        builds = [self._take(child, (*path, key)) for key, child in children.items()]
        return lambda arrays: assemble([build(arrays) for build in builds])

    def _take_array(
        self, array: Array, restore: Restore, path: tuple[Any, ...], is_bfloat16: bool
    ) -> Build:
        name, dtype = ".".join(map(str, path)), array.dtype
        place = ("", name) if ("", name) not in self.arrays else (str(len(self.arrays)), name)
        self.tensors.append(Tensor(array.nbytes, array.shape, _name_of(dtype)))
        if is_bfloat16:
            self._bfloat16.add(place)
        if dtype.kind == "V" and not dtype.names:  # bfloat16 and the like, which numpy can't store
            self.arrays[place] = array.view(f"u{dtype.itemsize}")
            return lambda arrays: restore(arrays[place].view(dtype))
        self.arrays[place] = array
        return lambda arrays: restore(arrays[place])


class Models(dict[int, Weights]):
    """What each client is sent. A model is copied when first needed, once for all who share it."""

    def __init__(self, common: Weights, own: OwnModels | None) -> None:
        self._common, self._own = common, own
        self._copies: dict[int, tuple[Any, Weights]] = {}  # by identity, which the model keeps

    def __missing__(self, client: int) -> Weights:
        if self._own is None:
            return self._common
        if callable(self._own):  # it may load each client's values into one module
            return self.setdefault(client, Weights(self._own(client)))
        try:
            model = self._own[client]
        except (LookupError, TypeError):
            raise InputError(
                f"models has nothing for client {client}. Give a mapping or a function from each "
                "client's number to what it is sent."
            ) from None
        if id(model) not in self._copies:
            self._copies[id(model)] = model, Weights(model)
        return self.setdefault(client, self._copies[id(model)][1])


def _leaf(part: Any) -> tuple[Array, Restore] | None:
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


def _container(part: Any, path: tuple[Any, ...]) -> tuple[Mapping[Any, Any], Callable[..., Any]]:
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
        f"The model holds a {kind.__name__}{where}, whose size can't be measured. Give a torch "
        "module or state_dict, or nested lists and dictionaries of arrays."
    )


def _filled(empty: dict[Any, Any], entries: Any) -> dict[Any, Any]:
    empty.update(entries)
    return empty
