"""The contest of policies: a study on each of four tasks, in which the rivals are tuned."""

import json
import math
import statistics
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import fl_mmimo
from fl_mmimo import Comparison, InputError
from fl_mmimo.common.notes import printable
from fl_mmimo.inputs import text_file
from fl_mmimo.records import folder
from fl_mmimo.records.rows import Row
from fl_mmimo.records.writing import replace_file
from fl_mmimo.report import comparison, terminal
from fl_mmimo.report.scores import Score, paired_gain
from fl_mmimo_mnist import loop
from fl_mmimo_mnist.job import Training

Settings = dict[str, Any]


class Task(NamedTuple):
    """A task. A run is given up at `most_j`, which is about twice what plain FedAvg needs."""

    training: Training
    target: float
    most_j: float


TASKS = {
    "mnist-95": Task(Training(partition="dirichlet:0.3"), 0.95, 2000),
    "mnist-97": Task(Training(partition="dirichlet:0.3"), 0.97, 6000),
    "fashion-shards": Task(Training(dataset="fashion-mnist", partition="shards:2"), 0.80, 4000),
    "fashion-cnn": Task(
        Training(dataset="fashion-mnist", partition="dirichlet:0.3", model="cnn", momentum=0.9),
        0.84,
        2000,
    ),
}

# Tuning takes the settings in this order, and starts at the middle of each list.
_FOR_ALL: Settings = {
    "server_step": ["momentum", "adam", "muon:rate=0.1", "muon", "muon:rate=0.4", None],
    "batch_size": [16, 32, 64, 128, 256],
    "lr": [0.0125, 0.025, 0.05, 0.1, 0.2],
    "compression": [1, "auto", 8],
    "averaged": [False, True],
}
LADDERS: Settings = {"cohort_size": [2, 3, 5, 7, 10], "epochs": [0.25, 0.5, 1, 2, 4]} | _FOR_ALL
_OF_POOL = {"cohort_size": [5, 7, 14, 20, 28], "selection.samples": [32, 64, 128, 256, 512]}
PLAIN, TUNED, OURS = "plain FedAvg", "tuned FedAvg", "adaptive"
_UNTUNED = {"cohort_size": 10, "epochs": 2, "tune": {}}
CONTENDERS: dict[str, Settings] = {
    PLAIN: {"selection": "random", "averaged": False} | _UNTUNED,
    "FedAvg with the running mean": {"selection": "random", "averaged": True} | _UNTUNED,
    TUNED: {"selection": "random"},
    "fixed pool": {"selection": "fixed-pool", "epochs": 1, "tune": _OF_POOL | _FOR_ALL},
    OURS: {"selection": "adaptive", "server_step": "muon", "averaged": True} | _UNTUNED,
}
TUNED_FILE, FORMAT = "tuned.json", 2
TRIALS, MOST_ROUNDS = 16, 500
TUNING_SEEDS = 2  # on one, a pool that happens to hold all labels looks larger than it is


def play(
    tasks: Mapping[str, tuple[Task, Path | None]],
    entered: Sequence[str],
    tuned: Path | None,
    out: Path,
    **terms: Any,
) -> dict[str, Comparison]:
    """Study each task on its data, and report. `terms` are further arguments of `study`."""
    contenders = CONTENDERS | {name: {"selection": name} for name in entered}
    conditions = {key: terms.get(key) for key in ("design", "method", "tuning_seeds", "trials")}
    conditions["scenario"] = terms["scenario"].to_dict()
    known, found = read_tuned(tuned, json.loads(json.dumps(conditions))) if tuned else {}, {}
    for name, (task, data_dir) in tasks.items():
        terminal.note(f"Task {name}")
        own: dict[str, Settings] = {
            label: settings | known[name][label] | {"tune": {}}
            if label in known.get(name, ())
            else settings
            for label, settings in contenders.items()
        }
        found[name] = fl_mmimo.study(
            _train,
            task.training.clients,
            own,
            LADDERS,
            target_accuracy=task.target,
            equal_time=False,
            out=out / name,
            training=task.training,
            data_dir=data_dir,
            samples=partial(loop.sizes, task.training, data_dir),
            energy_budget_j=task.most_j,
            **terms,
        )
        comparison.print_comparison(found[name])
    best = {task: {r["contender"]: r["settings"] for r in c.rows} for task, c in found.items()}
    stored = {"format": FORMAT, "conditions": conditions, "tasks": best}
    replace_file(out / TUNED_FILE, json.dumps(stored, indent=1).encode())
    _report(found, [OURS, *entered], out)
    return found


def _train(run: fl_mmimo.Run, training: Training, data_dir: Path | None, **settings: Any) -> None:
    loop.train(run, training, data_dir, sparse_tests=True, **settings)


def read_tuned(path: Path, conditions: Mapping[str, Any]) -> dict[str, dict[str, Settings]]:
    """An earlier contest's settings by task and contender, unless its conditions differed."""
    with folder.reading(path):
        stored = json.loads(text_file.decode(path.read_bytes(), path))
        if stored["format"] != FORMAT:
            raise InputError(f"{path} is from a contest with other rivals. Leave out --tuned.")
        then = stored["conditions"] | stored["conditions"]["scenario"]
        now = {**conditions, **conditions["scenario"]}
        if key := next((k for k in then if k != "scenario" and then[k] != now.get(k)), None):
            raise InputError(
                f"{path} was tuned under other conditions: {key} was {then[key]}, not "
                f"{now.get(key)}. Use those, or leave out --tuned."
            )
        return dict(stored["tasks"])


def _report(found: Mapping[str, Comparison], judged: Sequence[str], out: Path) -> None:
    from fl_mmimo.report import comparison_plots, style  # matplotlib is slow to load

    rows = [
        {"task": task, "contender": contender.label, "target": each.terms.target} | _row(score)
        for task, each in found.items()
        for contender in each.contenders
        for score in contender.scores
    ]
    folder.write_table(out / "contest.csv", rows)
    style.save(comparison_plots.tasks(found), out / "contest.png")
    for name in judged:
        lines = []
        for rival in [c.label for c in next(iter(found.values())).contenders if c.label != name]:
            pairs = ({c.label: c for c in each.contenders} for each in found.values())
            gains = [paired_gain(own[rival], own[name]) for own in pairs]
            mean = statistics.geometric_mean([each.mean for each in gains])
            texts = (f"{each} ({each.interval})".removesuffix(" ()") for each in gains)
            lines.append([rival, *texts, comparison.number(mean)])
        terminal.print_table([f"{name}, against", *found, "Geometric\nmean"], lines)
    print("How many times fewer joules as run, paired by seed, with 95% intervals.")
    print(f"Every run's figures are in {printable(out / 'contest.csv')}, beside contest.png.")


def _row(score: Score) -> Row:
    """One run's figures, up to its target."""
    settings = score.ledger.settings
    rounds = [row for row in score.ledger.rows_of() if row["round"] <= score.rounds]
    row = {"seed": settings["seed"], "reached": score.reached, "energy_j": score.energy_j}
    row |= {"time_s": score.time_s, "rounds": score.rounds, "jain_index": score.jain}
    row |= {key: sum(each[key] for each in rounds) for key in ("device_j", "modem_idle_j")}
    row["clients_trained"] = sum(map(bool, score.ledger.participation(score.rounds)))
    row["worst_tenth"] = settings.get("worst_tenth", math.nan)
    row["server_flops"] = len(rounds) * settings.get("server_step_flops", 0)
    return row | {"settings": " ".join(f"{key}={v}" for key, v in settings["study"].items())}
