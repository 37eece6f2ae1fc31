"""The contest's tables: what each contender needed, what else it did, and the gains."""

import math
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fl_mmimo import load_run
from fl_mmimo.common.notes import collecting, printable, warn
from fl_mmimo.records import checkpoint, folder
from fl_mmimo.records.ledger import energy_model_of
from fl_mmimo.records.rows import Row
from fl_mmimo.report import scores, terminal
from fl_mmimo.studies.replay.changes import Changes
from fl_mmimo.studies.replay.charging import Replay
from fl_mmimo.studies.replay.stored import read_run
from fl_mmimo_mnist import data
from fl_mmimo_mnist.contest.rules import HOLD, PLAIN, TUNED
from fl_mmimo_mnist.contest.running import Standing
from fl_mmimo_mnist.job import Job
from fl_mmimo_mnist.partition import split

# The joules that gains are taken of, each with the title of its table.
BILLS = {
    "energy_j": "all joules",
    "device_j": "the devices' joules alone",
    "half_tail_j": "half the tail's power",
    "double_tail_j": "double the tail's power",
}
_FIGURES = {
    "energy_j": "Joules",
    "time_s": "Seconds",
    "rounds": "Rounds",
    "clients_trained": "Clients\ntrained",
    "jain_index": "Jain's\nindex",
    "worst_tenth": "Worst\ntenth",
}


def row_of(standing: Standing, job: Job) -> Row:
    """One run's figures. It has stopped at its target; if it never got there, it has none."""
    row: Row = {"task": standing.task, "contender": standing.contender, "seed": job.seed}
    row["data"] = (ledger := load_run(job.out)).settings["data"]
    row |= {"target": standing.target, "settings": _words(standing)} | dict.fromkeys(
        {**BILLS, **_FIGURES}
    )
    if not (reached := ledger.first_reaching(standing.target, hold=HOLD)):
        return row
    turns = ledger.participation()
    row |= {"energy_j": reached["cumulative_energy_j"], "time_s": reached["cumulative_time_s"]}
    row |= {"rounds": reached["round"], "device_j": sum(r["device_j"] for r in ledger.rows_of())}
    row |= {"clients_trained": sum(map(bool, turns)), "jain_index": scores.jain_index(turns)}
    row |= {"half_tail_j": _with_tail_j(job, 0.5), "double_tail_j": _with_tail_j(job, 2)}
    return row | {"worst_tenth": _worst_tenth(job)}


def _words(standing: Standing) -> str:
    return " ".join(f"{key}={value}" for key, value in standing.tuned.settings.items())


def _with_tail_j(job: Job, factor: float) -> float:
    """A run's joules, replayed with the power of the modem's tail multiplied by `factor`."""
    keys = {"modem_tail_w": factor * job.scenario.modem_tail_w}
    with collecting([], quiet=True):
        return (
            Replay(read_run(job.out), Changes(keys=keys), None, False).run(lambda _: None).energy_j
        )


def _worst_tenth(job: Job) -> float:
    """The last model's accuracy on each client's own mix of labels: the mean of the worst tenth."""
    from fl_mmimo_mnist import network  # torch takes seconds to load

    images, training = data.load(job.data_dir, job.training.dataset), job.training
    by_label = network.accuracy_by_label(training.model, checkpoint.read(job.out).model, images)
    with collecting([], quiet=True):
        parts = split(images.train_labels, training.clients, training.partition, job.seed)
    own = np.sort([by_label[images.train_labels[part]].mean() for part in parts])
    return float(own[: math.ceil(own.size / 10)].mean())


def report(standings: Sequence[Standing], judged: Sequence[str], out: Path) -> None:
    """Print the tables, write each run's row into contest.csv, and draw contest.png."""
    from fl_mmimo.report import style  # matplotlib is slow to load
    from fl_mmimo_mnist.contest import plot

    style.save(plot.draw(standings), out / "contest.png")
    rows = _rows_of_all(standings)
    folder.write_table(out / "contest.csv", rows)
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["task"], row["contender"]), []).append(row)
    lines = [
        [
            task,
            name,
            f"{own[0]['target']:.0%}",
            *(_median(own, key) for key in _FIGURES),
            sum(row["energy_j"] is None for row in own),
            own[0]["settings"],
        ]
        for (task, name), own in groups.items()
    ]
    terminal.print_table(
        ["Task", "Contender", "Target", *_FIGURES.values(), "Seeds\nmissed", "Tuned"], lines
    )
    print(
        f"Medians over {len(standings[0].jobs)} fresh seeds, until the target is held for {HOLD} "
        "evaluations."
    )
    print(energy_model_of(load_run(standings[0].jobs[0].out)))
    print(f"Data: {printable('; '.join(dict.fromkeys(row['data'] for row in rows)))}\n")
    for name in judged:
        _print_gains(groups, name)
    for each in (each for each in standings if each.tuned.at_an_end):
        warn(
            "end-of-range",
            f"On {each.task}, {each.contender} did best at the end of the range of "
            f"{', '.join(each.tuned.at_an_end)}. It may do better beyond.",
        )


def _rows_of_all(standings: Sequence[Standing]) -> list[Row]:
    """Every run's figures, under a progress bar, as replaying the runs takes minutes."""
    runs, rows = [(standing, job) for standing in standings for job in standing.jobs], []
    with terminal.progress(len(runs), "Scoring") as show:
        for standing, job in runs:
            rows.append(row_of(standing, job))
            show(len(rows), job.out.name)
    return rows


def _median(rows: Sequence[Row], key: str) -> str:
    """The median of one figure, as text. A seed that missed the target counts as the worst."""
    values = [row[key] for row in rows]
    if key in ("energy_j", "time_s", "rounds"):
        values = [math.inf if each is None else each for each in values]
    known = [each for each in values if each is not None]
    return f"{middle:.4g}" if known and (middle := statistics.median(known)) < math.inf else "never"


def _print_gains(groups: dict[tuple[str, str], list[Row]], name: str) -> None:
    tasks = list(dict.fromkeys(task for task, _ in groups))

    def gain(task: str, rival: str, bill: str) -> scores.Gain:
        pairs = zip(groups[task, rival], groups[task, name], strict=True)
        return scores.gain_of([(a[bill] or math.inf, b[bill] or math.inf) for a, b in pairs])

    def best_rival(task: str) -> str:
        rivals = [other for own_task, other in groups if own_task == task and other != name]
        return min(
            rivals,
            key=lambda r: statistics.median(row["energy_j"] or math.inf for row in groups[task, r]),
        )

    lines, seeds = [], len(groups[tasks[0], name])
    for bill, title in BILLS.items():
        for rival in (PLAIN, TUNED, None):
            gains = [gain(task, rival or best_rival(task), bill) for task in tasks]
            means = [each.mean for each in gains if each.mean]
            whole = f"{statistics.geometric_mean(means):.3g}" if len(means) == len(tasks) else "-"
            lines.append(
                [title, rival or "the best other", *(_shown(each, seeds) for each in gains), whole]
            )
    terminal.print_table([f"{name}, by", "Against", *tasks, "Geometric\nmean"], lines)
    print("How many times fewer joules, paired by seed, with 95% intervals.\n")


def _shown(gain: scores.Gain, seeds: int) -> str:
    if gain.mean is None:
        return "-"
    interval = f" ({gain.low:.2g}-{gain.high:.2g})" if gain.low and gain.high else ""
    return f"{gain.mean:.3g}{interval}" + f", on {gain.pairs} seeds" * (gain.pairs < seeds)
