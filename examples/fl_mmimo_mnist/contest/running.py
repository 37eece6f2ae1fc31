"""Play the contest. Every run is a folder, so starting again goes on where it stopped."""

import math
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fl_mmimo import FlMmimoError, Ledger, load_run
from fl_mmimo.records.metric import held_accuracies
from fl_mmimo_mnist.contest import rules, tuning
from fl_mmimo_mnist.contest.rules import HOLD, PLAIN, Contender, Settings
from fl_mmimo_mnist.job import Job

GIVE_UP = 1.5  # a tuning run is stopped at so many times plain FedAvg's joules
GIVE_UP_FRESH = 3.0  # and a fresh one at so many times its contender's joules in tuning
# Runs these jobs, less those that are finished, under a title for the progress bar.
RunJobs = Callable[[Sequence[Job], str], None]


class Standing(NamedTuple):
    """One contender on one task: its tuned settings, and its runs on the fresh seeds."""

    task: str
    contender: str
    target: float
    tuned: tuning.Tuned
    jobs: list[Job]  # on the fresh seeds


class TunedTask(NamedTuple):
    """What an earlier contest found on one task."""

    target: float
    contenders: Mapping[str, tuning.Tuned]


@dataclass(frozen=True)
class Contest:
    """A contest's tasks, contenders and seeds. `bases` has each task's cell, data and folder."""

    bases: Mapping[str, Job]
    contenders: Mapping[str, Contender]
    tuning_seeds: Sequence[int]
    fresh_seeds: Sequence[int]
    run_jobs: RunJobs
    target: float | None = None  # in place of each task's own
    known: Mapping[str, TunedTask] = field(default_factory=dict)  # which isn't tuned again

    def play(self) -> list[Standing]:
        """Set the targets, tune every contender, and only then run the fresh seeds."""
        targets = self._targets()
        known = {
            (task, name): tuned
            for task, earlier in self.known.items()
            for name, tuned in earlier.contenders.items()
        }
        plain_j = {task: own.score.energy_j for (task, name), own in known.items() if name == PLAIN}
        plain_j |= self._plain_j({task: targets[task] for task in targets if task not in plain_j})
        standings = []
        for (task, name), tuned in self._tuned(targets, plain_j, known).items():
            most_j = None if name == PLAIN else _fresh_limit_j(tuned.score.energy_j, plain_j[task])
            jobs = self._jobs(task, name, tuned.settings, self.fresh_seeds, targets[task], most_j)
            standings.append(Standing(task, name, targets[task], tuned, jobs))
        self.run_jobs([job for each in standings for job in each.jobs], "Fresh seeds")
        return standings

    def _jobs(
        self,
        task: str,
        name: str,
        settings: Settings,
        seeds: Sequence[int],
        target: float | None,
        most_j: float | None = None,
    ) -> list[Job]:
        job = rules.job_for(
            self.bases[task], rules.TASKS[task], self.contenders[name].selection, settings
        )
        job = replace(job, target_accuracy=target, hold=HOLD, energy_budget_j=most_j)
        label = "-".join([name, *(f"{key}={value}" for key, value in settings.items())])
        label = re.sub(r"[^\w.=-]+", "_", label).lstrip(".-")
        stage = "tuning" if seeds is self.tuning_seeds else "fresh"
        return [
            replace(job, seed=seed, out=job.out / task / stage / f"{label}-seed{seed}")
            for seed in seeds
        ]

    def _targets(self) -> dict[str, float]:
        given = {task: self.target or rules.TASKS[task].target for task in self.bases}
        given |= {task: earlier.target for task, earlier in self.known.items()}
        jobs = {
            task: [
                replace(job, rounds=min(job.rounds, rules.PLAIN_ROUNDS))
                for job in self._jobs(task, PLAIN, {}, self.tuning_seeds, None)
            ]
            for task, target in given.items()
            if target is None
        }
        self.run_jobs([job for each in jobs.values() for job in each], "Targets")
        held = {
            task: min(_best_held(load_run(job.out), rules.PLAIN_ROUNDS) for job in each)
            for task, each in jobs.items()
        }
        return {
            task: target or math.floor(100 * held[task] + 1e-9) / 100
            for task, target in given.items()
        }

    def _plain_j(self, targets: Mapping[str, float]) -> dict[str, float]:
        jobs = {
            task: self._jobs(task, PLAIN, {}, self.tuning_seeds, targets[task]) for task in targets
        }
        self.run_jobs([job for each in jobs.values() for job in each], "Plain FedAvg")
        found = {task: _score(each).energy_j for task, each in jobs.items()}
        for task in (task for task, energy_j in found.items() if energy_j == math.inf):
            raise FlMmimoError(
                f"Plain FedAvg never holds {targets[task]:.0%} on {task}, so no gain over it can "
                "be measured. Allow more --rounds, or lower --target-accuracy."
            )
        return found

    def _tuned(
        self,
        targets: Mapping[str, float],
        plain_j: Mapping[str, float],
        known: Mapping[tuple[str, str], tuning.Tuned],
    ) -> dict[tuple[str, str], tuning.Tuned]:
        """Tune every contender on every task. The trials run side by side, to fill the workers."""
        tunings = {
            (task, name): tuning.tune(contender.start, GIVE_UP * plain_j[task])
            for task in targets
            for name, contender in self.contenders.items()
        }
        trials = {key: next(each) for key, each in tunings.items() if key not in known}
        found, stage = dict(known), 0
        while trials:
            jobs = {
                (task, name): self._jobs(
                    task, name, settings, self.tuning_seeds, targets[task], most_j
                )[: 1 if first_seed_only else None]
                for (task, name), (settings, most_j, first_seed_only) in trials.items()
            }
            self.run_jobs(
                [job for each in jobs.values() for job in each], f"Tuning {(stage := stage + 1)}"
            )
            for key, each in jobs.items():
                try:
                    trials[key] = tunings[key].send(_score(each))
                except StopIteration as end:
                    found[key] = end.value
                    del trials[key]
        return {key: found[key] for key in tunings}


def _fresh_limit_j(tuned_j: float, plain_j: float) -> float:
    """The joules at which a fresh run is given up. What failed in tuning gets no more than then."""
    return GIVE_UP_FRESH * min(tuned_j, plain_j) if tuned_j < math.inf else GIVE_UP * plain_j


def joules_to(ledger: Ledger, target: float) -> float:
    """A run's joules until it holds this accuracy, or infinity if it never does."""
    reached = ledger.first_reaching(target, hold=HOLD)
    return float(reached["cumulative_energy_j"]) if reached else math.inf


def _score(jobs: Sequence[Job]) -> tuning.Score:
    """The geometric mean of the runs' joules to their target."""
    energies_j, shortfalls = [], []
    for job in jobs:
        assert job.target_accuracy
        energies_j.append(joules_to(ledger := load_run(job.out), job.target_accuracy))
        shortfalls.append(max(job.target_accuracy - _best_held(ledger, job.rounds), 0))
    return tuning.Score(statistics.geometric_mean(energies_j), statistics.fmean(shortfalls))


def _best_held(ledger: Ledger, rounds: int) -> float:
    return max((mean for _, mean in held_accuracies(ledger.rows_of()[:rounds], HOLD)), default=0)
