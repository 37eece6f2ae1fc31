"""Load a user's function by its file or module, with a digest of the source behind it."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from fl_mmimo.common.errors import InputError

Function = Callable[..., Any]

# Modules that came from beside a user's file. The next file may have others of the same names.
_NEIGHBOURS: set[str] = set()


def load(kind: str, given: str | Function) -> tuple[str, Function, str | None]:
    """The name for results, the function, and its digest if its source can be found."""
    if callable(given):
        return getattr(given, "__name__", type(given).__name__), given, _of_function(given)
    place, _, attribute = given.rpartition(":")
    try:
        module, files = _imported(place)
        function = getattr(module, attribute)
    except (Exception, SystemExit) as error:  # the user's module may raise anything
        raise InputError(
            f"Can't load the {kind} {given!r}: {error!r}. Give module:function or "
            "path/to/file.py:function."
        ) from None
    if not callable(function):
        raise InputError(f"The {kind} {given!r} isn't a function. Name one.")
    return given, function, _digest(path.read_bytes() for path in files)


def _imported(place: str) -> tuple[ModuleType, list[Path]]:
    """The module as it is on disk now, and its file with those that it imports from beside it."""
    by_path = place.endswith(".py")
    # An installed command doesn't look in the working directory by itself.
    folder = Path(place).expanduser().resolve().parent if by_path else Path.cwd()
    while _NEIGHBOURS:
        sys.modules.pop(_NEIGHBOURS.pop(), None)
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        module = _run_file(Path(place)) if by_path else importlib.import_module(place)
    finally:
        sys.path.remove(str(folder))
        _NEIGHBOURS.update(name for name in set(sys.modules) - before if _is_in(folder, name))
    modules = [module, *(sys.modules[name] for name in sorted(_NEIGHBOURS))]
    files = (getattr(each, "__file__", None) for each in modules)
    return module, list(dict.fromkeys(Path(file) for file in files if file))


def _run_file(path: Path) -> ModuleType:
    """Python's import would take the first file of this name, or bytecode of an earlier edit."""
    path = path.expanduser().resolve()
    source = path.read_bytes()
    module = ModuleType(f"{path.stem}_{_digest([bytes(path), source])}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look themselves up there
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def _is_in(folder: Path, name: str) -> bool:
    """Whether the import found it in that folder itself, not in an environment below."""
    file, top = vars(sys.modules[name] or sys).get("__file__"), name.partition(".")[0]
    if not isinstance(file, str) or top.startswith("fl_mmimo"):
        return False
    return Path(file) == folder / f"{top}.py" or Path(file).is_relative_to(folder / top)


def _of_function(function: Function) -> str | None:
    try:
        return _digest([inspect.getsource(function).encode()])
    except (OSError, TypeError):  # typed at a prompt, or a callable object
        return None


def _digest(sources: Iterable[bytes]) -> str:
    text = b"\0".join(sources).replace(b"\r\n", b"\n")  # a checkout may change the line ends
    return hashlib.sha256(text).hexdigest()[:16]
