"""Have the threads that a turn starts counted too: torch keeps its counters for each thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

Around = Callable[[], AbstractContextManager[Any]]

_OWN = threading.local()  # `around`: what the threads that this thread starts are to run inside
_LOCK = threading.Lock()
_starts: list[Any] = []  # Thread.start as it was, for each turn that is running


@contextmanager
def running_inside(around: Around) -> Iterator[None]:
    """During the block, run each thread that this one starts, and their own, inside `around()`."""
    before, _OWN.around = getattr(_OWN, "around", None), around
    with _LOCK:
        _starts.append(_starts[0] if _starts else threading.Thread.start)
        threading.Thread.start = _starting(_starts[0])  # type: ignore[method-assign]
    try:
        yield
    finally:
        _OWN.around = before
        with _LOCK:
            if len(_starts) == 1:
                threading.Thread.start = _starts[0]  # type: ignore[method-assign]
            _starts.pop()


def _starting(start: Callable[[threading.Thread], None]) -> Any:
    def start_inside(thread: Any) -> None:
        if (around := getattr(_OWN, "around", None)) is not None:
            run = thread.run

            def run_inside() -> None:
                _OWN.around = around
                with around():
                    run()

            thread.run = run_inside
        start(thread)

    return start_inside
