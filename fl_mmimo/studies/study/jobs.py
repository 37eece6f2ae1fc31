"""One run of a study, as a worker makes it."""

import inspect
import math
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fl_mmimo.common.errors import FlMmimoError, InputError, unknown_name
from fl_mmimo.common.notes import collecting
from fl_mmimo.loop.run import Run
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import metric_of
from fl_mmimo.records.metric import held_accuracies

Settings = Mapping[str, Any]
OF_RUN = list(inspect.signature(Run).parameters)[1:]
OF_STUDY = ("seed", "out", "overwrite", "resume", "target_accuracy", "hold")
STALLED_AFTER = 100  # rounds, from which a trial ends if its latter half has brought nothing


class Job(NamedTuple):
    """A user's function with its settings, on one seed. A trial of tuning keeps no folder."""

    train: Callable[..., object]
    num_clients: int
    settings: Settings
    seed: int
    target: float
    hold: int
    most_rounds: int
    give_up_j: float = math.inf
    is_trial: bool = False
    stops_at_target: bool = True
    shown: Mapping[str, Any] = {}  # the contender's own settings, for run.json


class Outcome(NamedTuple):
    """What came of a job."""

    energy_j: float = math.inf  # to the target
    shortfall: float = math.inf  # of its best held figure from the target
    error: str | None = None
    files: Mapping[str, bytes] = {}  # of its run folder


def routed(train: Callable[..., object], settings: Settings) -> tuple[dict[str, Any], Settings]:
    """The arguments of `Run`, and those of `train`. "selection.batch" goes after the colon."""
    whole = {key: value for key, value in settings.items() if "." not in key}
    for key, value in settings.items():
        name, _, part = key.partition(".")
        if part and isinstance(text := whole.get(name), str):
            whole[name] = f"{text}{',' if '=' in text else ':'}{part}={value}"
        elif part and whole.get(name) is not None:
            raise InputError(f"{key} is a setting after a colon, so give {name} as a name.")
    own = list(inspect.signature(train).parameters.values())[1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in own)
    for key in whole:
        if key in OF_STUDY:
            raise InputError(f"The study itself decides {key}. Leave it out of the settings.")
        if not (key in OF_RUN or takes_any or any(each.name == key for each in own)):
            raise unknown_name("setting", key, [*(each.name for each in own), *OF_RUN])
    return {k: whole.pop(k) for k in list(whole) if k in OF_RUN}, whole


class _LimitedRun(Run):
    """A run that also stops at the study's limits."""

    job: Job

    @property
    def stopped(self) -> bool:
        job, rounds = self.job, self.rounds
        if super().stopped or rounds >= job.most_rounds:
            return True
        if self._latest is not None and (model := self._latest._model) and model.has_nan:
            return True
        if not job.is_trial or rounds < STALLED_AFTER or rounds % 10:
            return False
        held = list(held_accuracies(self.ledger.rows_of(), job.hold))
        best = metric_of(self.ledger).best(mean for _, mean in held)
        return any(mean == best and 2 * row["round"] < rounds for row, mean in held)


def new_run(job: Job, out: Path | None = None) -> Run:
    """The job's run, which checks its settings."""
    options, _ = routed(job.train, job.settings)
    budget_j = min(options.get("energy_budget_j") or math.inf, job.give_up_j)
    options["energy_budget_j"] = budget_j if budget_j < math.inf else None
    options["target_accuracy"] = job.target if job.stops_at_target else None
    if callable(options.get("samples")):
        options["samples"] = options["samples"](job.seed)
    run = _LimitedRun(job.num_clients, seed=job.seed, hold=job.hold, out=out, **options)
    run.job, run.ledger.settings["study"] = job, dict(job.shown)
    return run


def execute(job: Job) -> Outcome:
    """Train, and report whatever happens in place of raising it."""
    run, error = None, None
    with tempfile.TemporaryDirectory() as scratch, collecting([], quiet=True):
        try:
            with new_run(job, None if job.is_trial else Path(scratch)) as run:
                job.train(run, **routed(job.train, job.settings)[1])
        except (Exception, SystemExit) as raised:  # a user's code may raise anything
            error = str(raised) if isinstance(raised, FlMmimoError) else repr(raised)
        paths = (Path(scratch, name) for name in folder.OF_A_RUN)
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
    if run is None or not (ledger := run.ledger).rounds:
        return Outcome(error=error or "train played no round.")
    reached, metric = ledger.first_reaching(job.target, hold=job.hold), metric_of(ledger)
    best = metric.best(mean for _, mean in held_accuracies(ledger.rows_of(), job.hold))
    target = 100 * job.target if metric.in_per_cent and job.target <= 1 else job.target
    return Outcome(
        reached["cumulative_energy_j"] if reached and not error else math.inf,
        0.0 if reached and not error else math.inf if best is None or error else abs(target - best),
        error,
        files,
    )
