"""How numerical kernels are compiled, and kept in numba's cache."""

import gc
import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning: they mark a bad trial point.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# Callers bring all the memory, so no kernel needs to count references to arrays.
_OPTIONS |= {"_nrt": False, "no_rewrites": True}
_READ_BY_KERNELS = ("common/jit.py", "common/structs.py", "physics/problem.py")
_VECTORISED: set[object] = set()
_njit: Any = numba.njit  # its stubs lack the options that leave wrappers out
_CONFIG: Any = numba.config
_FunctionCache: Any = caching.FunctionCache


def kernel(function: Function) -> Function:
    """Compile a function that only kernels call, without the slow-to-build wrapper for Python."""
    compile_ = _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(Function, compile_(function))


def vectorised(function: Function) -> Function:
    """Compile a kernel whose loops read plain arrays in sequence, with vector instructions."""
    step = kernel(function)
    _VECTORISED.add(step)
    return step


def inlined(function: Function) -> Function:
    """Compile a kernel into its one caller, as numba would optimise it again at each level."""
    return cast(Function, _njit(inline="always", **_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile and cache a kernel that Python calls. Those that it calls must be in its folder."""
    # numba watches only the file of a cached function, not those of the steps that it calls.
    # It names the cache after the function, so a digest in that name keeps stale code out.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    compiled = _njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = _ForgivingCache(function)
    except RuntimeError:  # numba found no folder that it may write to
        _NOTICE.sequel = (
            "It has nowhere to keep the result: set NUMBA_CACHE_DIR to a writable folder."
        )
    return cast(Function, compiled)


def awaits_its_cache(compiled: Any) -> bool:
    """Whether an entry has yet to be compiled, and has a folder in which to keep the result."""
    if not isinstance(kept := getattr(compiled, "_cache", None), _ForgivingCache):
        return False
    stored = Path(kept.cache_path).glob(f"*.{compiled.__qualname__}-*.nbi")
    return not (_CONFIG.DISABLE_JIT or compiled.signatures or any(stored))


def announce_compilation() -> None:
    """Explain the wait, once in a process."""
    if not _NOTICE.given:
        _NOTICE.given = True
        logging.getLogger("fl_mmimo").warning(
            "fl-mmimo is compiling its allocator: about 15 s on two idle cores. %s", _NOTICE.sequel
        )


class _ForgivingCache(_FunctionCache):  # type: ignore[misc]
    """numba's cache, except that a damaged file or a full disk costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@cache
def _digest(folder: Path) -> str:
    shared = [Path(__file__).parents[1] / name for name in _READ_BY_KERNELS]
    sources = [*shared, *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _is_ours(compilation: event.Event) -> bool:
    return bool(compilation.data["dispatcher"].__module__.startswith("fl_mmimo."))


class _Haste(event.Listener):
    """Spares the compiler two fruitless searches while it works on our kernels.

    Loops over records gain nothing from LLVM's vectoriser, and numba's objects outlive each
    collection of garbage. Both switches are global, but numba compiles under one lock.
    """

    def __init__(self) -> None:
        self._before: list[tuple[object, bool]] = []

    def on_start(self, compilation: event.Event) -> None:
        if _is_ours(compilation):
            self._before.append((_CONFIG.LOOP_VECTORIZE, gc.isenabled()))
            wanted = compilation.data["dispatcher"] in _VECTORISED
            _CONFIG.LOOP_VECTORIZE = wanted and self._before[0][0]
            gc.disable()

    def on_end(self, compilation: event.Event) -> None:
        if _is_ours(compilation):
            _CONFIG.LOOP_VECTORIZE, collecting = self._before.pop()
            if collecting:
                gc.enable()


class _CompileNotice(event.Listener):
    """Announces it when a kernel of ours really has to be compiled."""

    sequel = "Later runs will load the result."
    given = False

    def on_start(self, compilation: event.Event) -> None:
        if _is_ours(compilation):
            announce_compilation()

    def on_end(self, compilation: event.Event) -> None:
        """Say nothing when the compilation ends."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
event.register("numba:compile", _Haste())
