"""One writer at a time for a run folder."""

import os
from pathlib import Path
from weakref import WeakValueDictionary

from filelock import BaseFileLock, FileLock, Timeout

from fl_mmimo.common.errors import InputError
from fl_mmimo.records.writing import writing

LOCK = ".lock"
Place = tuple[int, Path]  # a process and a folder; a forked child is another process
_LOCKS: WeakValueDictionary[Place, BaseFileLock] = WeakValueDictionary()
_WRITERS: WeakValueDictionary[Place, "Claim"] = WeakValueDictionary()


class Claim:
    """Keeps other processes out of a folder, until it is released or its process ends.

    Within a process the latest run wins, so that a notebook's cell can be run again.
    """

    def __init__(self, folder: Path) -> None:
        self._place = place = os.getpid(), folder.resolve()
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = _LOCKS.setdefault(place, FileLock(place[1] / LOCK, thread_local=False))
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise InputError(
                    f"Another process is writing a run into {folder}. Wait for it or end it, or "
                    "choose another folder."
                ) from None
        self._lock: BaseFileLock | None = lock

    @property
    def is_held(self) -> bool:
        """Whether it has been neither released nor taken over."""
        return self._lock is not None

    def take_over(self) -> None:
        """Become the folder's one writer, in place of an earlier run of this process."""
        if (earlier := _WRITERS.get(self._place)) and earlier is not self:
            earlier.release()
        _WRITERS[self._place] = self

    def release(self) -> None:
        """Let others have the folder."""
        lock, self._lock = self._lock, None
        if lock:
            lock.release()
