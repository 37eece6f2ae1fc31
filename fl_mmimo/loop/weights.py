"""A user's model as numpy arrays, and the way back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from fl_mmimo.common.errors import InputError
from fl_mmimo.compression import codec, frame
from fl_mmimo.compression.client import Arrays, Place
from fl_mmimo.compression.exact import name_of
from fl_mmimo.compression.frame import Array
from fl_mmimo.loop.nests import Restore, container_of, contents_of, leaf_of
from fl_mmimo.meter.metering import uncounted_framework
from fl_mmimo.rounds import model_size
from fl_mmimo.rounds.model_size import Download, Tensor

Build = Callable[[Arrays], Any]  # makes a part of a model anew, around these arrays
OwnModels = Mapping[int, Any] | Sequence[Any] | Callable[[int], Any]  # by client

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

    @property
    def has_nan(self) -> bool:
        """Whether any value is no number, as after training has diverged."""
        return any(each.dtype.kind == "f" and np.isnan(each).any() for each in self.arrays.values())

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

    def by_name(self) -> dict[str, Array]:
        """The arrays that can be averaged, by their names."""
        numeric = {at: each for at, each in self.arrays.items() if each.dtype.kind in "fiubc"}
        return {name_of(place): each for place, each in (numeric | dict(self.codable())).items()}

    def copied_from(self, named: Mapping[str, Array]) -> Any:
        """A fresh model in the user's own form, around arrays as `by_name` gives them."""
        return self.copied({at: named[name_of(at)] for at in self.arrays if name_of(at) in named})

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
        if (leaf := leaf_of(part)) is not None:
            is_bfloat16 = "bfloat16" in _name_of(getattr(part, "dtype", None))
            return self._take_array(*leaf, path, is_bfloat16)
        if part is None or isinstance(part, str):
            return lambda _: part
        if (contents := contents_of(part)) is not part:
            self._packages.update(["keras"] if hasattr(part, "get_weights") else [])
            return self._take(contents, path)
        children, assemble = container_of(part, path)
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
