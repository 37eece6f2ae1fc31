"""tuned.json, from which a later contest takes the targets and settings that an earlier found."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fl_mmimo import InputError, Scenario
from fl_mmimo.common import checks
from fl_mmimo.inputs import text_file
from fl_mmimo.records import folder
from fl_mmimo.records.writing import replace_file
from fl_mmimo_mnist import data
from fl_mmimo_mnist.contest.rules import Contender
from fl_mmimo_mnist.contest.running import Contest, Standing, TunedTask
from fl_mmimo_mnist.contest.tuning import Score, Tuned

NAME, FORMAT = "tuned.json", 1


def write(path: Path, contest: Contest, standings: Sequence[Standing]) -> None:
    """Store each task's target and tuned contenders, with the conditions of their tuning."""
    tasks: dict[str, Any] = {}
    for task, name, target, tuned, _ in standings:
        own = {"target": target, "conditions": _conditions(contest, task), "contenders": {}}
        tasks.setdefault(task, own)["contenders"][name] = {
            "settings": dict(tuned.settings),
            "energy_j": tuned.score.energy_j if tuned.score.energy_j < math.inf else None,
        }
    replace_file(path, folder.settings_bytes({"format": FORMAT, "tasks": tasks}))


def read(path: Path, contest: Contest) -> dict[str, TunedTask]:
    """What the file has on this contest's tasks and contenders. Other conditions are refused."""
    with folder.reading(path):
        stored = json.loads(text_file.decode(path.read_bytes(), path))
        if stored["format"] != FORMAT:
            raise InputError(f"{path} isn't a {NAME} of format {FORMAT}. Check the path.")
        found = {}
        for task in (task for task in contest.bases if task in stored["tasks"]):
            own = stored["tasks"][task]
            _refuse_others(path, dict(own["conditions"]), _conditions(contest, task))
            tuned = {
                name: _tuned(own["contenders"][name], contender)
                for name, contender in contest.contenders.items()
                if name in own["contenders"]
            }
            found[task] = TunedTask(checks.efficiency("target", own["target"]), tuned)
    return found


def _tuned(stored: Mapping[str, Any], contender: Contender) -> Tuned:
    settings, energy_j = dict(stored["settings"]), stored["energy_j"]
    for key in settings:
        checks.one_of(contender.start, "tuned setting", key)
    score = Score(math.inf if energy_j is None else checks.positive("energy_j", energy_j), 0)
    return Tuned(settings, score, score)


def _conditions(contest: Contest, task: str) -> dict[str, Any]:
    """All that a task's tuning depends on. Scenario keys are left out at their defaults."""
    job, usual = contest.bases[task], Scenario().to_dict()
    conditions = {
        "data": data.load(job.data_dir, job.training.dataset).digest,
        "clients": job.training.clients,
        "design": job.design,
        "method": job.method,
        "rounds": job.rounds,
        "target_accuracy": contest.target,
        "tuning_seeds": list(contest.tuning_seeds),
    }
    conditions |= {k: value for k, value in job.scenario.to_dict().items() if value != usual[k]}
    return dict(json.loads(json.dumps(conditions)))


def _refuse_others(path: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    usual = Scenario().to_dict()
    then, now = usual | dict(stored), usual | dict(wanted)
    if changed := [key for key in then | now if then.get(key) != now.get(key)]:
        said = "; ".join(f"{key} was {then.get(key)}, not {now.get(key)}" for key in changed[:5])
        raise InputError(
            f"{path} was tuned under other conditions: {said}. Use those, or leave out --tuned."
        )
