"""Run each policy at each seed as a Ray task. Workers send their run folders back."""

import itertools
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fl_mmimo import FlMmimoError, InputError, load_run
from fl_mmimo.allocation.allocate import method_named
from fl_mmimo.cli import flags
from fl_mmimo.common.notes import collecting
from fl_mmimo.engine import resuming
from fl_mmimo.records import folder
from fl_mmimo.records.rows import Status
from fl_mmimo.records.writing import replace_file, writing
from fl_mmimo.report import terminal
from fl_mmimo.selection.registry import load_policy
from fl_mmimo_flower import offline
from fl_mmimo_mnist.job import Job

Files = dict[str, bytes]
Digests = tuple[str | None, str | None]


class Entry(NamedTuple):
    """One policy at one seed."""

    label: str
    job: Job


def make_entry(base: Job, label: str, seed: int) -> Entry:
    """The run that a contender's label stands for, at one seed.

    A label is a policy. It may end in @K for its cohort size, and then in +BITS for compression.
    """
    policy, scenario, compression = label, base.scenario, base.compression
    if coded := re.fullmatch(r"(.+)(?<![\d.][eE])\+(auto|[\d.]+)", policy):
        policy, compression = coded[1], flags.compression_from(coded[2])
    if sized := re.fullmatch(r"(.+)@(\d+)", policy):
        policy, scenario = sized[1], scenario.replace(clients_per_round=int(sized[2]))
    name = re.sub(r"[^\w.@=-]+", "_", label).lstrip(".-")[-100:]
    out = base.out / f"{name}-seed{seed}"
    job = replace(base, selection=policy, scenario=scenario, compression=compression)
    return Entry(label, replace(job, seed=seed, out=out))


def is_finished(job: Job) -> bool:
    """Whether the folder holds this very job's result. Another job's is refused.

    One that a user's code made before it was edited is moved aside, and so runs again.
    """
    if not (job.out / folder.SETTINGS).exists():
        return False
    from fl_mmimo_mnist.experiment import Experiment  # torch and Flower take seconds to load

    stored = folder.read_settings(job.out)
    with collecting([], quiet=True):
        wanted = Experiment(replace(job, overwrite=True)).ledger.settings  # this writes nothing
    digests = wanted.pop("source_digests")
    try:
        resuming.refuse_changes(stored, wanted)
    except InputError as error:
        raise InputError(f"{job.out} holds another comparison. {error}") from None
    if any(digests.values()) and stored.get("source_digests") != digests:
        _move_aside(job.out)
        return False
    ledger, target = load_run(job.out), job.target_accuracy
    if target and ledger.first_reaching(target, hold=job.hold):
        return True
    if job.energy_budget_j and ledger.energy_j >= job.energy_budget_j:
        return True
    return len(ledger.rows_of()) >= job.rounds or stored["status_code"] == Status.BATTERIES


def _move_aside(out: Path) -> None:
    places = (out.parent / "superseded" / f"{out.name}-{number}" for number in itertools.count(1))
    place = next(each for each in places if not each.exists())
    with writing(place):
        place.parent.mkdir(exist_ok=True)
        out.rename(place)
    terminal.note(f"{out.name} was made by other source code. It is now {place}, and runs again.")


def run_remotely(job: Job, directory: str, begun: Files, digests: Digests) -> Files | str:
    """The files of the job's run folder, or what went wrong. It goes on from those in `begun`."""
    from fl_mmimo_mnist.experiment import Experiment

    with suppress(OSError):  # another machine may lack it, and need none of a user's files
        os.chdir(directory)
    with tempfile.TemporaryDirectory() as scratch, collecting([], quiet=True):
        try:
            if digests_of(job) != digests:
                return "The worker found other source code than this comparison began with."
            _store(Path(scratch), begun)
            Experiment(replace(job, out=Path(scratch), resume=bool(begun))).run()
        except Exception as error:  # a user's policy may raise anything
            return str(error) if isinstance(error, FlMmimoError) else repr(error)
        return _files(Path(scratch))


def digests_of(job: Job) -> Digests:
    """The source digests of a job's policy and allocator. This fails if they can't be loaded."""
    return load_policy(job.selection)[2], getattr(method_named(job.method), "digest", None)


def _files(out: Path) -> Files:
    if not (out / folder.SETTINGS).exists():
        return {}
    return {name: (out / name).read_bytes() for name in folder.OF_A_RUN if (out / name).exists()}


def run_unfinished(entries: list[Entry], address: str | None, title: str) -> list[str]:
    """Run the entries that aren't finished, under a progress bar. Returns the failures' folders."""
    left, done, failures = [each for each in entries if not is_finished(each.job)], [], []
    if len(left) < len(entries):
        terminal.note(f"Skipping {len(entries) - len(left)} finished runs.")
    if left:
        with terminal.progress(len(left), title) as show:

            def on_done(entry: Entry, failure: str | None) -> None:
                done.append(entry)
                show(len(done), entry.job.out.name)
                if failure:
                    failures.append(entry.job.out.name)
                    terminal.note(f"{entry.job.out.name} failed: {failure}")

            run_all(left, address, on_done)
    return failures


def run_all(
    entries: list[Entry], address: str | None, on_done: Callable[[Entry, str | None], None]
) -> None:
    """Run the entries, and report each with its failure, if it had one."""
    with offline.ray_cluster(address) as ray:
        task = ray.remote(num_cpus=1, max_retries=0)(run_remotely)
        running = {
            task.remote(job, str(Path.cwd()), _files(job.out), digests_of(job)): Entry(label, job)
            for label, job in entries
        }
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
        replace_file(out / name, files[name])
