"""Run policies by seeds as Ray tasks. Workers send their run folders back to this machine."""

import re
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fl_mmimo import FlMmimoError, InputError, Ledger, load_run
from fl_mmimo.model.notes import collecting
from fl_mmimo.records import folder
from fl_mmimo.wiring import resuming
from fl_mmimo_flower import offline
from fl_mmimo_mnist.job import Job


class Entry(NamedTuple):
    """One policy at one seed."""

    label: str
    job: Job


def make_entry(base: Job, label: str, seed: int) -> Entry:
    """A label is a policy, and may end in @K for a cohort size of its own."""
    policy, scenario = label, base.scenario
    if sized := re.fullmatch(r"(.+)@(\d+)", label):
        policy, scenario = sized[1], scenario.replace(clients_per_round=int(sized[2]))
    name = re.sub(r"[^\w.@=-]+", "_", label).lstrip(".-")[-100:]
    out = base.out / f"{name}-seed{seed}"
    return Entry(label, replace(base, selection=policy, scenario=scenario, seed=seed, out=out))


def is_finished(job: Job) -> bool:
    """Whether the folder holds this very job's result. Another job's is refused."""
    if not (job.out / folder.SETTINGS).exists():
        return False
    from fl_mmimo_mnist.experiment import Experiment  # torch and Flower take seconds to load

    stored = folder.read_settings(job.out)
    with collecting([], quiet=True):
        wanted = Experiment(replace(job, overwrite=True)).ledger.settings  # this writes nothing
    try:
        resuming.refuse_changes(stored, wanted, also=("rounds", "target_accuracy"))
    except InputError as error:
        raise InputError(f"{job.out} holds another comparison. {error}") from None
    return stored["status"] not in ("unfinished", "interrupted", "failed")


def run_remotely(job: Job, directory: str) -> dict[str, bytes] | str:
    """The files of the job's run folder, or what went wrong."""

    from fl_mmimo_mnist.experiment import Experiment

    sys.path.insert(0, directory)  # where a user's policy module is
    with tempfile.TemporaryDirectory() as scratch, collecting([], quiet=True):
        try:
            Experiment(replace(job, out=Path(scratch))).run()
        except Exception as error:  # a user's policy may raise anything
            return str(error) if isinstance(error, FlMmimoError) else repr(error)
        return {path.name: path.read_bytes() for path in Path(scratch).iterdir()}


def run_all(
    entries: list[Entry], address: str | None, on_done: Callable[[Entry, str | None], None]
) -> None:
    """Run the entries, and report each with its failure, if it had one."""
    with offline.ray_cluster(address) as ray:
        task = ray.remote(num_cpus=1, max_retries=0)(run_remotely)
        running = {task.remote(entry.job, str(Path.cwd())): entry for entry in entries}
        while running:
            for reference in ray.wait(list(running), timeout=0.5)[0]:
                entry = running.pop(reference)
                try:
                    result: Any = ray.get(reference)
                except ray.exceptions.RayError as error:  # its process died
                    result = f"{type(error).__name__}: the worker was lost."
                if not isinstance(result, str):
                    _store(entry.job.out, result)
                on_done(entry, result if isinstance(result, str) else None)


def _store(out: Path, files: Mapping[str, bytes]) -> None:
    # run.json comes last, as it is what marks the run as finished.
    for name in sorted(files, key=lambda name: name == folder.SETTINGS):
        folder.replace_file(out / name, files[name])


def load_runs(entries: list[Entry]) -> dict[str, list[Ledger]]:
    """Each label's runs, by seed."""
    runs: dict[str, list[Ledger]] = {}
    for entry in entries:
        runs.setdefault(entry.label, []).append(load_run(entry.job.out))
    return runs
