"""Score run folders by the energy to a held accuracy, as run and at equal time."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import some
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records.ledger import Ledger, load_run, metric_of, stored_rounds
from fl_mmimo.records.metric import Metric, held_accuracies
from fl_mmimo.records.rows import Status
from fl_mmimo.report import labels, page
from fl_mmimo.report.scores import Comparison, Contender, Score, Terms, jain_index
from fl_mmimo.report.tables import usual_target
from fl_mmimo.rounds.turns import Phase
from fl_mmimo.studies import equal_time, seed_groups
from fl_mmimo.studies.replay.stored import stored_scenario

HOLD = 5
Entries = Mapping[str, Mapping[int, str | None]]  # by label and seed, a run's name if it has one


def opened(folders: Iterable[Path]) -> dict[str, Ledger]:
    """Each run by the name under which it was given."""
    runs = {str(folder): load_run(folder) for folder in folders}
    for run, ledger in runs.items():
        if not ledger.rounds:
            raise InputError(f"{run} has no finished round. Let it run longer, or leave it out.")
    return runs


def compare(
    runs: Mapping[str, Ledger],
    target: float | None,
    hold: int,
    budget_s: float | None,
    entries: Entries | None = None,
) -> Comparison:
    """Score runs against each other. Without a budget, all get the time that the slowest took."""
    if entries is None:
        groups = seed_groups.grouped(runs).items()
        entries = {label: {runs[run].settings["seed"]: run for run in own} for label, own in groups}
    terms = _terms(list(runs.values()), target, checks.whole("hold", hold), budget_s)
    notes = seed_groups.differences(runs)
    notes += seed_groups.seeds_note({label: list(seeds) for label, seeds in entries.items()})
    concerned: dict[str, list[str]] = {}
    scores = {}
    for run, ledger in runs.items():
        scores[run], remarks = _score(run, ledger, terms)
        for note in (*remarks, *labels.caveats(ledger), *ledger.settings["notes"]):
            concerned.setdefault(note, []).append(Path(run).name or run)
    for note, names in concerned.items():
        notes.append(note if len(names) == len(runs) else f"{note} ({some(names, 4)})")
    contenders = [
        Contender(label, {seed: scores[run] if run else None for seed, run in seeds.items()})
        for label, seeds in entries.items()
    ]
    return Comparison(terms, contenders, notes)


def write_page(
    runs: Mapping[str, Ledger],
    out: Path,
    target: float | None = None,
    hold: int | None = None,
    budget_s: float | None = None,
) -> None:
    """Score these runs and write their page. A single run keeps its own `hold`."""
    own = next(iter(runs.values())).settings.get("hold", 1) if len(runs) == 1 else HOLD
    page.write(compare(runs, target, hold or own, budget_s), out)


def _terms(
    ledgers: Sequence[Ledger], target: float | None, hold: int, budget_s: float | None
) -> Terms:
    metrics = list(map(metric_of, ledgers))
    metric = next((each for each in metrics if each.name), metrics[0])._replace(in_per_cent=False)
    if len({each.lower_is_better for each in metrics}) > 1:
        raise InputError(
            "Some runs' metric must fall, and others' rise. Compare runs of one metric."
        )
    easiest = max if metric.lower_is_better else min
    if target is None:
        own = [e.settings.get("target_accuracy") or e.settings.get("usual_target") for e in ledgers]
        best = easiest(metric.best(_held(each, hold, metric)) or 0 for each in ledgers)
        target = easiest(
            filter(None, own), default=best if metric.name and best else usual_target(best)
        )
    else:
        checks.positive("--target-accuracy", target)
    per_cent = any(each.in_per_cent for each in metrics)
    if per_cent and metric.name and target <= 1:
        raise InputError(
            "The metric is no accuracy in some runs, so it can't be per cent in the others. Give "
            "--target-accuracy in the metric's own unit."
        )
    if per_cent and not metric.name and target > 1:
        target /= 100
    if budget_s is None:
        ends = [each.first_reaching(target, hold=hold) for each in ledgers]
        ends = list(filter(None, ends)) or [each.rows_of()[-1] for each in ledgers]
        budget_s = max(row["cumulative_time_s"] for row in ends if row) or 1.0
    return Terms(target, hold, checks.positive("--time-budget", budget_s), metric)


def _held(ledger: Ledger, hold: int, metric: Metric) -> list[float]:
    """A run's held metric after each evaluation, with an accuracy as a fraction."""
    unit = 100 if metric_of(ledger).in_per_cent and not metric.name else 1
    return [mean / unit for _, mean in held_accuracies(ledger.rows_of(), hold)]


def _score(run: str, ledger: Ledger, terms: Terms) -> tuple[Score, list[str]]:
    rows, held = ledger.rows_of(), _held(ledger, terms.hold, terms.metric)
    reached, found = ledger.first_reaching(terms.target, hold=terms.hold), None
    if reached:
        rounds = _rounds_until(ledger, reached["round"])
        energy_j, design = reached["cumulative_energy_j"], ledger.schemes[0].design
        found = equal_time.frontier(rounds, design, terms.budget_s, energy_j)
    within = found.within if found else None
    score = Score(
        run=run,
        ledger=ledger,
        energy_j=reached["cumulative_energy_j"] if reached else math.inf,
        time_s=reached["cumulative_time_s"] if reached else math.inf,
        rounds=reached["round"] if reached else math.inf,
        equal_time_j=within.energy_j if within else math.inf,
        time_price_w=within.price_w if within else None,
        curve=[(point.time_s, point.energy_j) for point in found.curve] if found else [],
        accuracy=held[-1] if held else None,
        jain=jain_index(ledger.participation()),
        cohort=statistics.fmean(row["trained"] for row in rows),
        alive=rows[-1]["alive"],
    )
    return score, _remarks(ledger, terms, found)


def _rounds_until(ledger: Ledger, last_round: int) -> equal_time.Rounds:
    """Every exchange that the leading scheme was charged for: probes, training and evaluation."""
    problems, cohorts = [], []
    with stored_rounds(ledger, ledger.schemes[0]) as records:
        for record in records:
            if record["round"] > last_round:
                break
            extra = record.get("extra", ())
            probes = [each for each in extra if each["phase"] == Phase.PROBE]
            for each in (*probes, record, *extra[len(probes) :]):
                if each["problem"]:
                    problems.append(Problem.from_dict(each["problem"]))
                    cohorts.append(each["clients"])
    return equal_time.Rounds(problems, cohorts, Clock.of(stored_scenario(ledger), {}))


def _remarks(ledger: Ledger, terms: Terms, found: equal_time.Frontier | None) -> list[str]:
    accuracies = [row["accuracy"] for row in ledger.rows_of() if row["accuracy"] is not None]
    if not accuracies:
        return ["The run has no accuracy. Give it an evaluation, or name its accuracy_key."]
    if found is None and not terms.metric.name and terms.target > 1 >= max(accuracies):
        return [f"The accuracy is a fraction. For per cent, give {terms.target / 100:g}."]
    if found is None and ledger.settings["status_code"] == Status.TARGET:
        return [
            f"The run stopped at its own target, before it had reached {terms}. Let it go on "
            f"with that target and hold={terms.hold}, or compare with its own --hold."
        ]
    remarks = []
    if found and found.shortest_s:
        remarks.append(f"The rounds to the target take at least {found.shortest_s:.3g} s.")
    if found and ledger.schemes[0].method != "newton":
        remarks.append(f"The joules at equal time are newton's, not {ledger.schemes[0].method}'s.")
    return remarks
