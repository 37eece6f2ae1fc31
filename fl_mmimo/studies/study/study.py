"""`study`: tune each contender with the same effort, and only then run fresh seeds."""

import inspect
import math
import re
import statistics
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from fl_mmimo.common import checks
from fl_mmimo.common.cores import usable_cores
from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import collecting, some, warn
from fl_mmimo.records.claim import Claim
from fl_mmimo.records.ledger import load_run
from fl_mmimo.report import terminal
from fl_mmimo.report.result import Comparison
from fl_mmimo.studies import scoring
from fl_mmimo.studies.study import tuning
from fl_mmimo.studies.study import workers as machines
from fl_mmimo.studies.study.jobs import Job, Settings, new_run
from fl_mmimo.studies.study.tuning import Ladders, Score

FIRST_TUNING_SEED = 1000
Item = TypeVar("Item")
Result = TypeVar("Result")


def study(
    train: Callable[..., object],
    num_clients: int,
    contenders: Mapping[str, Settings],
    tune: Ladders | None = None,
    *,
    target_accuracy: float,
    seeds: int | Sequence[int] = 5,
    tuning_seeds: int = 2,
    trials: int = 12,
    hold: int = scoring.HOLD,
    most_rounds: int = 1000,
    keep_going: bool = False,
    equal_time: bool = True,
    time_budget_s: float | None = None,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    **shared: Any,
) -> Comparison:
    """Compare contenders on your own task, by their joules to a held accuracy.

    A setting goes to `Run` if that takes it, and otherwise to `train`. One such as
    "server_step.rate" goes after the colon of that argument.

    Example:
        >>> import numpy as np
        >>> def train(run, cohort_size=2):
        ...     while not run.stopped:
        ...         for turn in (this := run.round(np.ones(999), cohort_size=cohort_size)):
        ...             turn.upload(turn.model, flops=1e8)
        ...         this.report(this.number / 10)
        >>> contenders = {"two": {}, "six": {"cohort_size": 6}}
        >>> found = study(train, 20, contenders, target_accuracy=0.3, seeds=2, workers=1)
        >>> found.gain("two", over="six")[0] > 1
        True

    Args:
        train: Your loop, called as `train(run, **settings)` in another process. It goes on until
            `run.stopped`, and seeds itself by `run.seed`.
        num_clients: The size of the pool.
        contenders: Each one's own settings, by its name. Gains are over the first. Its entry
            "tune" takes the place of `tune`, and "most_rounds" that of that argument.
        tune: The values to try for each setting. What a contender fixes isn't tuned for it.
        target_accuracy: The accuracy to which the joules are counted.
        seeds: The number of fresh seeds, or the seeds themselves.
        tuning_seeds: The number of other seeds on which to tune.
        trials: The number of settings that each contender may try.
        hold: The number of evaluations in a row whose mean must reach the target.
        most_rounds: A run that hasn't reached the target after so many rounds has missed it.
        keep_going: Whether fresh runs go on after the target, for all those rounds.
        equal_time: Whether gains give all contenders the same time, or take the joules as run.
        time_budget_s: That time. None stands for what the slowest run took.
        out: A folder for the runs. Started again, the study takes from it all that has the same
            code and settings.
        workers: The number of processes. None stands for the machine's cores.
        ray_address: The "host:port" of a Ray cluster to run on instead.
        **shared: Settings for all contenders, such as `scenario`. `samples` may be a function of
            the seed.

    Returns:
        The comparison of the fresh runs.

    Raises:
        InputError: If a setting is unknown or invalid. That shows before anything runs.
        FlMmimoError: If every run fails.
    """
    fresh = list(seeds if isinstance(seeds, Iterable) else range(checks.whole("seeds", seeds)))
    tuning_seeds = checks.whole("tuning_seeds", tuning_seeds)
    trials = checks.whole("trials", trials)
    if set(fresh) & set(range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + tuning_seeds)):
        raise InputError(f"Tuning takes the seeds from {FIRST_TUNING_SEED}. Choose others.")
    if not (contenders and fresh and isinstance(contenders, Mapping)):
        raise InputError('Give seeds, and contenders such as {"fedavg": {"selection": "random"}}.')
    target, hold = checks.positive("target_accuracy", target_accuracy), checks.whole("hold", hold)
    base = Job(
        train, num_clients, shared, 0, target, hold, checks.whole("most_rounds", most_rounds)
    )
    entrants = {name: _entrant(base, own, tune or {}) for name, own in contenders.items()}
    stems = {name: re.sub(r"[^\w.@=-]+", "_", name).lstrip(".-")[-100:] for name in contenders}
    if len({stem.casefold() for stem in stems.values()}) < len(stems):
        raise InputError("Two contenders would share a folder. Give them names that differ more.")
    scratch = None if out else tempfile.TemporaryDirectory()
    home = Path(scratch.name if scratch else out or "").expanduser().absolute()
    count = checks.whole("workers", usable_cores() if workers is None else workers)
    start = partial(machines.on_cluster, ray_address) if ray_address else None
    results = machines.Results(home, train, start or partial(machines.on_this_machine, count))
    steps = len(fresh) * len(entrants) + sum(
        min(trials, math.prod(map(len, own.values()))) for _, own in entrants.values() if own
    )
    claim = Claim(home)
    with collecting([]) as notes, results.stack, terminal.progress(steps, "Studying") as show:
        results.stack.callback(claim.release)
        runner = _Runner(results, tuning_seeds, trials, show)

        def play(name: str) -> tuple[list[str], dict[int, Path]]:
            job, edges = runner.tuned(name, *entrants[name])
            folders = {seed: home / f"{stems[name]}-seed{seed}" for seed in fresh}
            runner.run_fresh(name, job._replace(stops_at_target=not keep_going), folders)
            return edges, folders

        played = dict(zip(entrants, _side_by_side(play, list(entrants)), strict=True))
        for name, error in runner.errors.items():
            warn("failed-run", f"A run of {name} failed, and counts as a miss: {error}")
        for name in (name for name, (edges, _) in played.items() if edges):
            edges = some(played[name][0])
            warn("end-of-range", f"{name} did best at the edge of its range, with {edges}.")
    entries = {
        name: {seed: load_run(path) if path.exists() else None for seed, path in own.items()}
        for name, (_, own) in played.items()
    }
    if not any(each and each.rounds for own in entries.values() for each in own.values()):
        raise FlMmimoError(f"Every run failed. {next(iter(runner.errors.values()), '')}")
    found = scoring.scored(entries, target, hold, time_budget_s, equal_time)
    return replace(found, notes=[*notes, *found.notes], _scratch=scratch)


def _entrant(base: Job, own: Settings, tune: Ladders) -> tuple[Job, Ladders]:
    """A contender's job before tuning, and its ladders. Each of their values is checked."""
    fixed = {key: value for key, value in own.items() if key not in ("tune", "most_rounds")}
    ladders = {key: each for key, each in own.get("tune", tune).items() if key not in fixed}
    job = _with(base._replace(most_rounds=own.get("most_rounds", base.most_rounds)), fixed)
    for key, ladder in ladders.items():
        if not (checks.is_list(ladder) and len(ladder)):
            raise InputError(f"tune needs a list of values for {key}, not {ladder!r:.40}.")
    first = {key: ladder[0] for key, ladder in ladders.items()}
    with collecting([], quiet=True):
        for change in [{}, *({key: each} for key in ladders for each in ladders[key])]:
            new_run(_with(job, first | change))
    return job, ladders


def _with(job: Job, settings: Settings) -> Job:
    shown = {
        key: each if isinstance(each, str | int | float | None) else _in_words(each)
        for key, each in settings.items()
    }
    return job._replace(settings={**job.settings, **settings}, shown={**job.shown, **shown})


def _in_words(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__name__", None) or re.sub(r" at 0x\w+", "", repr(value))[:80]


def _side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Threads that only wait for workers. Ctrl-C doesn't wait for them."""
    threads = ThreadPoolExecutor(len(items) or 1)
    try:
        return list(threads.map(function, items))
    finally:
        threads.shutdown(wait=False)


class _Runner:
    """Takes contenders through their tuning and their fresh seeds, and shows the progress."""

    def __init__(
        self, results: machines.Results, seeds: int, trials: int, show: Callable[[int, str], None]
    ) -> None:
        self._results, self._seeds, self._trials, self._show = results, seeds, trials, show
        self._done, self._lock = 0, threading.Lock()
        self.errors: dict[str, str] = {}  # the first of each contender

    def tuned(self, name: str, job: Job, ladders: Ladders) -> tuple[Job, list[str]]:
        """The job with its best settings, and those of them that lie at an edge."""
        defaults = {k: p.default for k, p in inspect.signature(job.train).parameters.items()}

        def judge(candidates: Sequence[Settings], give_up_j: float) -> list[Score]:
            trial = job._replace(is_trial=True, give_up_j=give_up_j)
            return _side_by_side(lambda each: self._score(name, _with(trial, each)), candidates)

        best = tuning.tuned(ladders, defaults | dict(job.settings), self._trials, judge)
        return _with(job, best), tuning.at_an_edge(ladders, best)

    def run_fresh(self, name: str, job: Job, folders: Mapping[int, Path]) -> None:
        """Fill each seed's folder."""

        def run(seed: int) -> None:
            self._step(name, self._results.make_run(job._replace(seed=seed), folders[seed]))

        _side_by_side(run, list(folders))

    def _score(self, name: str, trial: Job) -> Score:
        """The geometric mean of the joules. A trial that misses on one seed gets no other."""
        energies_j = []
        for seed in range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + self._seeds):
            outcome = self._results.of_trial(trial._replace(seed=seed))
            energies_j.append(outcome.energy_j)
            if outcome.energy_j == math.inf:
                break
        self._step(name, outcome.error)
        return Score(statistics.geometric_mean(energies_j), outcome.shortfall)

    def _step(self, name: str, error: str | None) -> None:
        with self._lock:
            self._done += 1
            self._show(self._done, name)
            if error:
                self.errors.setdefault(name, error)
