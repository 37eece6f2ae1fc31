"""Score run folders by the energy to a held accuracy, as run and at equal time."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path

from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import some
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records.ledger import Ledger, load_run, metric_of, stored_rounds
from fl_mmimo.records.metric import Metric, held_accuracies
from fl_mmimo.records.rows import Status
from fl_mmimo.report import labels
from fl_mmimo.report.result import Comparison
from fl_mmimo.report.scores import Contender, Score, Terms, jain_index
from fl_mmimo.report.tables import usual_target
from fl_mmimo.rounds.turns import Phase
from fl_mmimo.studies import equal_time, seed_groups
from fl_mmimo.studies.replay.stored import stored_scenario

HOLD = 5
Source = Ledger | str | PathLike[str]
Entries = Mapping[str, Mapping[int, Ledger | None]]  # by label and seed; None if it left nothing


def compare(
    runs: Sequence[Source] | Mapping[str, Sequence[Source]],
    target_accuracy: float | None = None,
    hold: int | None = None,
    time_budget_s: float | None = None,
    equal_time: bool = True,
) -> Comparison:
    """Score runs by their joules to a held accuracy: as they ran, and in the same time for all.

    Example:
        >>> from fl_mmimo import replay
        >>> log = {"round": [1], "client": [0], "flops": [1e9], "accuracy": [0.9]}
        >>> log |= {"downlink_bits": [6e6], "uplink_bits": [6e6]}
        >>> runs = {"few": [replay(log, antennas=8)], "many": [replay(log, antennas=64)]}
        >>> compare(runs, hold=1).gain("many", over="few")[0] > 1
        True

    Args:
        runs: Run folders or ledgers, as a mapping from each contender's name to its runs. In a
            plain list, runs that are alike and named alike but for their seed are one contender.
        target_accuracy: None stands for the runs' own, or else a usual one that all reach.
        hold: The number of evaluations in a row whose mean must reach the target. None stands
            for that of runs which stopped at their target, or else 5.
        time_budget_s: The time that all get. None stands for what the slowest took.
        equal_time: Whether to plan the rounds anew within that time, which takes their folders.
            Otherwise gains go by the joules as run.

    Returns:
        The comparison. Gains are over the first contender.

    Raises:
        InputError: If a run can't be opened, or a contender has a seed twice.
    """
    entries: dict[str, dict[int, Ledger | None]] = {}
    if not isinstance(runs, Mapping):
        listed = [runs] if isinstance(runs, Ledger | str | PathLike) else runs
        named = {str(each.folder or at): each for at, each in enumerate(map(_ledger, listed))}
        runs = {k: [named[run] for run in own] for k, own in seed_groups.grouped(named).items()}
    for label, own in runs.items():
        ledgers = list(map(_ledger, [own] if isinstance(own, Ledger | str | PathLike) else own))
        entries[str(label)] = {each.settings["seed"]: each for each in ledgers}
        if not ledgers or len(entries[str(label)]) < len(ledgers):
            raise InputError(f"{label} needs runs, each with a seed of its own. Give Run seed=.")
    if not entries:
        raise InputError("There is no run to compare. Give their folders or their ledgers.")
    return scored(entries, target_accuracy, hold, time_budget_s, equal_time)


def opened(runs: Iterable[Source]) -> list[Ledger]:
    """These runs' ledgers, unless one has no round."""
    return list(map(_ledger, runs))


def _ledger(source: Source) -> Ledger:
    if not (ledger := source if isinstance(source, Ledger) else load_run(source)).rounds:
        name = ledger.folder or "A run"
        raise InputError(f"{name} has no finished round. Let it run longer, or leave it out.")
    return ledger


def scored(
    entries: Entries, target: float | None, hold: int | None, budget_s: float | None, equal: bool
) -> Comparison:
    """Score contenders' runs. Without a budget, all get the time that the slowest took."""
    names = {
        (label, seed): str(ledger.folder or f"{label}, seed {seed}")
        for label, own in entries.items()
        for seed, ledger in own.items()
        if ledger and ledger.rounds
    }
    runs = {name: each for (label, seed), name in names.items() if (each := entries[label][seed])}
    notes = seed_groups.differences(runs)
    notes += seed_groups.seeds_note({label: list(seeds) for label, seeds in entries.items()})
    stopped = [e.settings for e in runs.values() if e.settings["status_code"] == Status.TARGET]
    if hold is None and (hold := min((s.get("hold", 1) for s in stopped), default=HOLD)) != HOLD:
        notes.append(f"Runs stopped at their target with hold={hold}, so all are scored by that.")
    terms = _terms(list(runs.values()), target, checks.whole("hold", hold), budget_s)
    if not (equal and all(each.folder for each in runs.values())):
        if budget_s:
            raise InputError("A time budget needs equal time, and runs that have a folder.")
        terms = terms._replace(budget_s=None)
    concerned: dict[str, list[str]] = {}
    scores = {}
    for run, name in seed_groups.short_names(runs).items():
        scores[run], remarks = _score(run, ledger := runs[run], terms)
        for note in (*remarks, *labels.caveats(ledger), *ledger.settings["notes"]):
            concerned.setdefault(note, []).append(name)
    for note, own in concerned.items():
        notes.append(note if len(own) == len(runs) else f"{note} ({some(own, 4)})")
    contenders = [
        Contender(label, {seed: scores.get(names.get((label, seed), "")) for seed in seeds})
        for label, seeds in entries.items()
    ]
    return Comparison(terms, contenders, notes)


def write_page(
    runs: Sequence[Source],
    out: Path,
    target: float | None = None,
    hold: int | None = None,
    budget_s: float | None = None,
) -> None:
    """Score these runs and write their page. A single run keeps its own `hold`."""
    first, *others = map(_ledger, runs)
    own = None if others else first.settings.get("hold", 1)
    compare([first, *others], target, hold or own, budget_s).report(out)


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
    last = reached or rows[-1]
    energy_j = equal_time_j = last["cumulative_energy_j"]
    if terms.budget_s and held:
        rounds, design = _rounds_until(ledger, last["round"]), ledger.schemes[0].design
        found = equal_time.frontier(rounds, design, terms.budget_s, energy_j)
        equal_time_j = (found.within or found.curve[0]).energy_j
    within = found.within if found and reached else None
    score = Score(
        run=run,
        ledger=ledger,
        reached=bool(reached),
        too_slow=bool(found and not found.within),
        energy_j=energy_j,
        time_s=last["cumulative_time_s"],
        rounds=last["round"],
        equal_time_j=equal_time_j if within else max(equal_time_j, energy_j),
        time_price_w=within.price_w if within else None,
        curve=[(point.time_s, point.energy_j) for point in found.curve]
        if found and reached
        else [],
        accuracy=held[-1] if held else None,
        jain=jain_index(ledger.participation(last["round"])),
        cohort=statistics.fmean(row["trained"] for row in rows if row["round"] <= last["round"]),
        alive=last["alive"],
    )
    return score, _remarks(ledger, terms, bool(reached), found if reached else None)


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


def _remarks(
    ledger: Ledger, terms: Terms, reached: bool, found: equal_time.Frontier | None
) -> list[str]:
    accuracies = [row["accuracy"] for row in ledger.rows_of() if row["accuracy"] is not None]
    if not accuracies:
        return ["The run has no accuracy. Give it an evaluation, or name its accuracy_key."]
    if not reached and not terms.metric.name and terms.target > 1 >= max(accuracies):
        return [f"The accuracy is a fraction. For per cent, give {terms.target / 100:g}."]
    if not reached and ledger.settings["status_code"] == Status.TARGET:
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
