"""Run a study's jobs on this machine's cores or on a Ray cluster, and keep what they give."""

import itertools
import json
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from fl_mmimo.common import offline
from fl_mmimo.records import folder
from fl_mmimo.records.writing import replace_file, writing
from fl_mmimo.report import terminal
from fl_mmimo.selection.registry import load_policy
from fl_mmimo.studies.study.fingerprint import fingerprint
from fl_mmimo.studies.study.jobs import Job, Outcome, execute

Execute = Callable[[Job], Outcome]
KEY = "study-key.txt"
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_IN_WORKERS = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}  # a data set is no leak


@contextmanager
def on_this_machine(workers: int) -> Iterator[Execute]:
    """Yields a function that waits for a free process, and runs a job there."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    def new_pool() -> Any:
        return ProcessPoolExecutor(
            1, initializer=_end_with, initargs=[os.getpid()], env=_IN_WORKERS
        )

    # Each has its own pool, so that a job which kills its process takes no other with it.
    pools = [new_pool() for _ in range(workers)]
    free, closed = SimpleQueue[int](), threading.Event()
    for at in range(workers):
        free.put(at)

    def run(job: Job) -> Outcome:
        at = free.get()
        try:
            outcome: Outcome = pools[at].submit(execute, job).result()
        except BrokenProcessPool as error:
            if closed.is_set() or "pickle" in str(error):
                raise
            pools[at] = new_pool()
            return Outcome(error="Its process was lost.")
        finally:
            free.put(at)
        return outcome

    try:
        yield run
    finally:
        closed.set()
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _end_with(study_pid: int) -> None:
    """End this worker once its study is gone, as a study that is killed can't do that itself."""

    def watch() -> None:
        while os.getppid() == study_pid:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # on Windows, a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def on_cluster(address: str) -> Iterator[Execute]:
    """The same on Ray, whose workers need fl-mmimo and what the function imports."""
    with offline.ray_cluster(address) as ray:
        task = ray.remote(num_cpus=1, max_retries=0)(execute)

        def run(job: Job) -> Outcome:
            try:
                outcome: Outcome = ray.get(task.remote(job))
            except ray.exceptions.WorkerCrashedError:
                return Outcome(error="Its process was lost.")
            return outcome

        yield run


class Results:
    """Gives each job's outcome, from the study's folder if the very same job has run before."""

    def __init__(self, out: Path, train: object, workers: Callable[[], Any]) -> None:
        self._out, self._code = out, (fingerprint(train), metadata.version("fl-mmimo"))
        self._start, self._lock, self.stack = workers, threading.Lock(), ExitStack()
        self._execute: Execute | None = None

    def of_trial(self, job: Job) -> Outcome:
        """A trial's outcome. One that failed is tried again at the next start."""
        path = self._out / "tuning" / f"{self._key(job)}.json"
        if path.exists():
            with folder.reading(path):
                stored = json.loads(path.read_bytes())
                return Outcome(stored["energy_j"], stored["shortfall"])
        if not (outcome := self._run(job)).error:
            facts = {"settings": job.shown, "seed": job.seed, **outcome._asdict(), "files": None}
            replace_file(path, json.dumps(facts).encode())
        return outcome

    def make_run(self, job: Job, out: Path) -> str | None:
        """See to it that this folder holds the job's run. Returns what went wrong, if anything."""
        key = self._key(job)
        if (out / KEY).exists() and (out / KEY).read_text("utf-8") == key:
            return None
        if out.exists():
            _move_aside(out)
        outcome, draft = self._run(job), out.with_name(f".{out.name}.draft")
        if outcome.files:
            shutil.rmtree(draft, ignore_errors=True)
            for name, content in {**outcome.files, KEY: (outcome.error or key).encode()}.items():
                replace_file(draft / name, content)
            with writing(out):
                draft.rename(out)
        return outcome.error

    def _run(self, job: Job) -> Outcome:
        with self._lock:
            self._execute = self._execute or self.stack.enter_context(self._start())
        return self._execute(job)

    def _key(self, job: Job) -> str:
        settings = dict(sorted(job.settings.items()))
        with self._lock:  # a name may stand for a file, whose content counts
            named = [settings.get(key) for key in ("selection", "method")]
            code = [load_policy(x)[2] for x in named if isinstance(x, str) and ":" in x]
        paths = [Path(each) for each in settings.values() if isinstance(each, str | Path)]
        files = [path.read_bytes() for path in paths if len(str(path)) < 250 and path.is_file()]
        return fingerprint((self._code, code, files, settings, job[3:-1], job.num_clients))


def _move_aside(out: Path) -> None:
    places = (out.parent / "superseded" / f"{out.name}-{number}" for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    with writing(place):
        place.parent.mkdir(exist_ok=True)
        out.rename(place)
    terminal.note(f"{out.name} failed, or had other code or settings. It is now {place}.")
