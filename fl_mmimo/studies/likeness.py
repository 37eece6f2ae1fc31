"""Which runs are seeds of one contender, and what else differs between runs that are compared."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.model.notes import some
from fl_mmimo.records.ledger import Ledger

# A contender may choose these. Any other key of the scenario makes another cell.
_OF_CONTENDERS = ("deadline_s", "time_price_w", "clients_per_round", "local_epochs")
_NAMES_A_CONTENDER = ("selection", "compression", "source_digests", "schemes", "strategy")


def grouped(runs: Mapping[str, Ledger]) -> dict[str, list[str]]:
    """Runs by a label. Folders whose names differ only in a closing seed are one contender."""
    paths = {run: Path(run).absolute() for run in runs}
    common = _common_parts([path.parent for path in paths.values()])
    groups: dict[tuple[str, str], list[str]] = {}
    for run, ledger in runs.items():
        settings, name = ledger.settings, str(Path(*paths[run].parts[len(common) :]))
        stem = re.sub(rf"[-_./\\]?(seed[-_=]?|s)?0*(?<![1-9]){settings['seed']}$", "", name)
        what = [settings.get(key) for key in _NAMES_A_CONTENDER]
        groups.setdefault((stem, repr(what)), []).append(run)
    labelled: dict[str, list[str]] = {}
    unique = len({path.name for path in paths.values()}) == len(paths)
    for (stem, _), members in groups.items():
        seeds = {runs[run].settings["seed"] for run in members}
        label = stem or Path(*common).name
        if 1 < len(seeds) == len(members) and label not in labelled:
            labelled[label] = members
        else:
            labelled |= {paths[run].name if unique else run: [run] for run in members}
    return labelled


def _common_parts(folders: Sequence[PurePath]) -> list[str]:
    """The beginning that these paths share. On Windows, two drives share none."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]


def differences(runs: Mapping[str, Ledger]) -> list[str]:
    """A note for each of data, cell and model in which the runs aren't alike."""
    facts, notes = {run: _facts(ledger) for run, ledger in runs.items()}, []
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
    training = {"dataset": "mnist"} | settings["training"] if "training" in settings else {}
    data = {key: settings.get(key) for key in ("data", "data_digest", "accuracy_key")}
    data |= {key: training.pop(key, None) for key in ("dataset", "partition", "clients")}
    cell = Scenario().to_dict() | settings["scenario"]
    cell = {key: value for key, value in cell.items() if key not in _OF_CONTENDERS}
    cell |= {key: settings.get(key) for key in ("client_table", "num_clients", "charge_evaluation")}
    # Its size is all that a user's own app says of its model. Format 1 has it only as sent.
    sent = next((row["downlink_bits"] for row in ledger.clients if row["energy_j"]), None)
    size = {"its size in bits": settings.get("model_bits", sent)}
    return {"data": data, "cell": cell, "model": training or size}


def seeds_note(seeds: Mapping[str, Sequence[int]]) -> list[str]:
    """The seed draws the cell and the partition, so contenders should share theirs."""
    if len({frozenset(each) for each in seeds.values()}) < 2:
        return []
    listed = some([f"{label} has {some(sorted(each))}" for label, each in seeds.items()], 4)
    return [f"The contenders differ in their seeds, and so in their cell's draw: {listed}."]
