"""Which runs are seeds of one contender, and what else differs between runs that are compared."""

import re
import statistics
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from fl_mmimo.cell.devices import FLOPS_PER_CYCLE
from fl_mmimo.cell.scenario import COVERAGE_DB, Scenario
from fl_mmimo.cell.scenario_checks import AUTO
from fl_mmimo.common.notes import some
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.turns import USED, Phase, Source

# A contender may choose these. Any other key of the scenario makes another cell.
_OF_CONTENDERS = (
    "deadline_s",
    "time_price_w",
    "overtime_price_w",
    "clients_per_round",
    "local_epochs",
)
_NAMES_A_CONTENDER = (
    *("selection", "compression", "exact", "source_digests", "schemes", "strategy", "training"),
    *("on_infeasible", "server_step", "study"),
)
_MORE_WORK = 1.08  # times the FLOPs a sample, which batches of uneven size don't explain
_OLDER_TRAINING = {"dataset": "mnist", "momentum": 0.0, "server_momentum": 0.0}  # once implied


class _Recipe(NamedTuple):
    settings: list[Any]
    flops_per_sample: float


def grouped(runs: Mapping[str, Ledger]) -> dict[str, list[str]]:
    """Runs by a label. Those alike in all but their seed, and named so, are one contender."""
    paths = {run: Path(run).absolute() for run in runs}
    common = _common_parts([path.parent for path in paths.values()])
    seeds = {run: ledger.settings["seed"] for run, ledger in runs.items()}
    names = {run: str(Path(*path.parts[len(common) :])) for run, path in paths.items()}
    names |= {run: policy_of(ledger) for run, ledger in runs.items() if ledger.folder is None}
    stems = {run: _without_seed(name, seeds[run]) for run, name in names.items()}
    recipe = cache(lambda run: _recipe(runs[run]))
    groups: list[tuple[str, list[str]]] = []
    for run in sorted(runs, key=lambda run: stems[run] == names[run]):  # named seeds come first
        for stem, members in groups:
            is_new_seed = all(seeds[each] != seeds[run] for each in members)
            if stem == stems[run] and is_new_seed and _alike(recipe(members[0]), recipe(run)):
                members.append(run)
                break
        else:
            groups.append((stems[run], [run]))
    labelled: dict[str, list[str]] = {}
    own_names = short_names(runs)
    endings = [Path(stem).name for stem in {stem for stem, _ in groups}]
    for stem, members in sorted(groups, key=lambda group: min(map(list(runs).index, group[1]))):
        alone = own_names[members[0]] if runs[members[0]].folder else stem
        short = Path(stem).name if endings.count(Path(stem).name) == 1 else stem
        label = (short or Path(*common).name) if len(members) > 1 else alone
        while label in labelled:
            label += f" (seed{'s' * (len(members) > 1)} {some([seeds[run] for run in members])})"
        labelled[label] = members
    return labelled


def short_names(runs: Mapping[str, Ledger]) -> dict[str, str]:
    """Each run by as much of its path's end as tells all apart, since results are passed on."""
    parts = {run: Path(run).absolute().parts for run, ledger in runs.items() if ledger.folder}
    depth = 1
    while len({each[-depth:] for each in parts.values()}) < len(set(parts.values())):
        depth += 1
    return {run: str(Path(*parts[run][-depth:])) if run in parts else run for run in runs}


def by_policy(runs: Mapping[str, Ledger]) -> dict[str, list[Ledger]]:
    """Each contender's runs under its policy, with their name too where two share a policy."""
    groups = {label: [runs[run] for run in own] for label, own in grouped(runs).items()}
    policies = [policy_of(own[0]) for own in groups.values()]
    return {
        policy if policies.count(policy) == 1 else f"{policy} ({label})": own
        for policy, (label, own) in zip(policies, groups.items(), strict=True)
    }


def policy_of(ledger: Ledger) -> str:
    """A run's selection policy, or what stands for one."""
    settings = ledger.settings
    return str(settings["selection"] or settings.get("cohorts_drawn_by") or "own cohorts")


def _without_seed(name: str, seed: int) -> str:
    """A path without its seed: one that is called so, or else a number that ends a part of it."""
    for called in ("seed[-_=]?", "(?<![a-z])s", "(?=\\d+$)", ""):
        ending = r"(?!\d)" if called.startswith("seed") else r"(?=$|[/\\])"
        pattern = rf"[-_./\\]?{called}(?<!\d)0*{seed}{ending}"
        if (stem := re.sub(pattern, "", name, count=1, flags=re.IGNORECASE)) != name:
            return stem.strip("-_/\\")
    return name


def _alike(first: _Recipe, second: _Recipe) -> bool:
    """Whether two runs can be seeds of one contender."""
    least, most = sorted((first.flops_per_sample, second.flops_per_sample))
    return first.settings == second.settings and most <= _MORE_WORK * least


def _recipe(ledger: Ledger) -> _Recipe:
    """A run's settings, and its FLOPs a sample. The ledger tells what run.json doesn't."""
    settings, cell = ledger.settings, Scenario().to_dict() | ledger.settings["scenario"]
    if settings.get("auto_deadline"):  # before format 4, each seed picked its own
        del cell["deadline_s"]
    known = [cell, *(settings.get(key) for key in _NAMES_A_CONTENDER)]
    if settings["selection"] in (None, "random"):
        known.append(max(row["trained"] + row["dropped"] + row["failed"] for row in ledger.rounds))
    each = [
        (row["flops"] or FLOPS_PER_CYCLE * (row["cycles"] - row["coding_cycles"])) / row["samples"]
        for row in ledger.clients
        if row["outcome"] in USED and row["phase"] == Phase.TRAIN and row["samples"]
        if row["cycles_source"] != Source.CPU_TIME
    ]
    return _Recipe(known, statistics.median(each or [0]))


def _common_parts(folders: Sequence[PurePath]) -> list[str]:
    """The beginning that these paths share. On Windows, two drives share none."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]


def differences(runs: Mapping[str, Ledger]) -> list[str]:
    """A note for each of data, cell and model in which the runs aren't alike."""
    facts, notes = {name: _facts(runs[run]) for run, name in short_names(runs).items()}, []
    for kind in ("data", "cell", "model"):
        found = []
        for key in dict.fromkeys(key for each in facts.values() for key in each[kind]):
            example = {repr(each[kind].get(key)): run for run, each in list(facts.items())[::-1]}
            if len(example) > 1:
                values = [f"{value} in {run}" for value, run in example.items()]
                found.append(f"{key} is {some(values, 3)}")
        if found:
            notes.append(
                f"The runs differ in their {kind}, so this isn't like for like: {'; '.join(found)}."
            )
    return notes


def _facts(ledger: Ledger) -> dict[str, dict[str, Any]]:
    settings = ledger.settings
    training = _OLDER_TRAINING | settings["training"] if "training" in settings else {}
    data = {key: settings.get(key) for key in ("data", "data_digest", "accuracy_key")}
    data |= {key: training.pop(key, None) for key in ("dataset", "partition", "clients")}
    cell = Scenario().to_dict() | settings["scenario"]
    cell = {key: value for key, value in cell.items() if key not in _OF_CONTENDERS}
    cell |= {key: settings.get(key) for key in ("client_table", "num_clients", "charge_evaluation")}
    # Its size is all that a user's own app says of its model. Format 1 has it only as sent.
    sent = next((row["downlink_bits"] for row in ledger.clients if row["energy_j"]), None)
    size = {"its size in bits": settings.get("model_bits", sent)}
    if (
        not settings.get("client_table")
        and cell["lowest_gain_db"] is None
        and settings["scenario"]["deadline_s"] == AUTO
    ):
        cell["lowest_gain_db"] = COVERAGE_DB
    return {"data": data, "cell": cell, "model": training or size}


def seeds_note(seeds: Mapping[str, Sequence[int]]) -> list[str]:
    """A note if the contenders' seeds differ, as a seed draws the cell and the partition."""
    if len({frozenset(each) for each in seeds.values()}) < 2:
        return []
    listed = some([f"{label} has {some(sorted(each))}" for label, each in seeds.items()], 4)
    return [f"The contenders differ in their seeds, and so in their cell's draw: {listed}."]
