"""The contest's tasks and contenders, and the settings by which each contender is tuned."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fl_mmimo_mnist.job import Job

Settings = Mapping[str, Any]

HOLD = 5
PLAIN_ROUNDS = 100  # within which plain FedAvg must hold a target that it sets
MOST_ROUNDS = 2000


class Task(NamedTuple):
    """A contest's task. A target of None is the highest whole per cent that plain FedAvg holds."""

    training: Mapping[str, Any]
    target: float | None = None


TASKS = {
    "mnist-95": Task({"dataset": "mnist", "partition": "dirichlet:0.3"}, 0.95),
    "mnist-97": Task({"dataset": "mnist", "partition": "dirichlet:0.3"}, 0.97),
    "fashion-shards": Task({"dataset": "fashion-mnist", "partition": "shards:2"}),
    "fashion-cnn": Task(
        {"dataset": "fashion-mnist", "partition": "dirichlet:0.3", "model": "cnn", "momentum": 0.9}
    ),
}
# The values that tuning steps along. A best value at an open end gets a note.
LADDERS: dict[str, tuple[Any, ...]] = {
    "lr": (0.003, 0.006, 0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8),
    "server_momentum": (0.0, 0.5, 0.8, 0.9, 0.95, 0.98),
    "cohort": (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56),
    "epochs": (1, 2, 4, 8),
    "compression": (0.5, 1, 2, "auto", 8, None),
    "samples": (32, 64, 128, 256, 512, 1024),
    "horizon": (100, 400, 1600, 6400, 25_600),
}
CLOSED_ENDS = {
    *(("server_momentum", 0.0), ("compression", None)),
    *(("cohort", 1), ("epochs", 1), ("samples", 32)),
}
_OPTIMISER = {"lr": 0.1, "server_momentum": 0.5}
_FOR_SHORT_TURNS = _OPTIMISER | {"server_momentum": 0.8}


class Contender(NamedTuple):
    """A policy, and the settings that are tuned for it, with the values that tuning starts at."""

    selection: str
    start: Settings


PLAIN, TUNED, OURS = "plain FedAvg", "tuned FedAvg", "adaptive"
CONTENDERS = {
    PLAIN: Contender("random", {}),
    TUNED: Contender("random", _OPTIMISER | {"cohort": 5, "epochs": 1, "compression": "auto"}),
    # A pool that is too small never holds the target, which takes long to find. So it starts large.
    "fixed pool": Contender(
        "fixed-pool", {"cohort": 28} | _FOR_SHORT_TURNS | {"samples": 64, "compression": "auto"}
    ),
    "joint": Contender("joint", _FOR_SHORT_TURNS | {"horizon": 1600}),
    OURS: Contender("adaptive", _FOR_SHORT_TURNS),
}


def entrant(selection: str) -> Contender:
    """The contender for a user's policy, with every setting tuned that the example has for it."""
    return Contender(selection, _OPTIMISER | {"cohort": 10, "compression": "auto"})


def job_for(base: Job, task: Task, selection: str, settings: Settings) -> Job:
    """One run of a contender. What `settings` doesn't name keeps the example's default."""
    training = {
        "learning_rate": settings.get("lr"),
        "server_momentum": settings.get("server_momentum"),
    }
    cell = {"clients_per_round": settings.get("cohort"), "local_epochs": settings.get("epochs")}
    own = ",".join(f"{key}={settings[key]}" for key in ("samples", "horizon") if key in settings)
    return replace(
        base,
        training=replace(base.training, **_given({"model": "", **task.training, **training})),
        scenario=base.scenario.replace(**_given(cell)),
        selection=f"{selection}:{own}" if own else selection,
        compression=settings.get("compression"),
    )


def _given(values: Settings) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
