"""A digest of a function with all of the user's code and data that it refers to."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (str, bytes, int, float, complex, range, type(None), type(...), Path)


def fingerprint(thing: object) -> str:
    """A digest that is the same in every process, until code or a value behind `thing` changes.

    It follows globals, closures and defaults. Installed libraries count by name, and files that
    the code reads don't count.
    """
    digest = hashlib.sha256()
    for part in _parts(thing, {}):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:16]


def _parts(thing: Any, seen: dict[int, object]) -> Iterator[object]:
    if isinstance(thing, _PLAIN):
        yield thing
        return
    if id(thing) in seen and not isinstance(thing, tuple):
        return
    seen[id(thing)] = thing  # which keeps its id in use
    yield type(thing).__name__
    for each in _behind(thing):
        yield from _parts(each, seen)


def _behind(thing: Any) -> list[Any]:
    """What an object's behaviour or value is made of."""
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return [str(thing.dtype), thing.shape, thing.tobytes()]
    if (torch := sys.modules.get("torch")) and isinstance(thing, torch.Tensor):
        flat = thing.detach().cpu().to_dense().contiguous().flatten()
        return [str(thing.dtype), tuple(thing.shape), flat.view(torch.uint8).numpy()]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, ModuleType):
        if not _is_users(thing.__name__):
            return [thing.__name__]
        used = [x for x in vars(thing).values() if isinstance(x, ModuleType | FunctionType | type)]
        return [Path(file).read_bytes() if (file := getattr(thing, "__file__", "")) else "", used]
    if isinstance(thing, FunctionType):
        cells = [c.cell_contents for c in thing.__closure__ or () if ": empty>" not in repr(c)]
        if not _is_users(thing.__module__):
            return [thing.__module__, thing.__qualname__, getattr(thing, "__wrapped__", None)]
        used = [thing.__globals__[n] for n in _names_in(thing.__code__) if n in thing.__globals__]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
    if isinstance(thing, type):
        if not _is_users(thing.__module__):
            return [thing.__module__, thing.__qualname__]
        own = {k: v for k, v in vars(thing).items() if callable(v) or not k.startswith("__")}
        return [thing.__bases__, own]
    if inner := [getattr(thing, name) for name in ("__wrapped__", "fget") if hasattr(thing, name)]:
        return inner
    try:
        return [list(x) if isinstance(x, Iterator) else x for x in thing.__reduce_ex__(4)]
    except TypeError:  # a lock or an open file has no value
        return []


def _names_in(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _is_users(module: str | None) -> bool:
    name = module or "__main__"
    if name.startswith("fl_mmimo") or name.partition(".")[0] in sys.stdlib_module_names:
        return False
    return not (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_LIBRARIES)
