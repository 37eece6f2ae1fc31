"""Save a run after a round, and take it up again."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fl_mmimo.cell.scenario import Scenario, states_deadline
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting, warn
from fl_mmimo.engine.engine import Engine
from fl_mmimo.engine.options import Options
from fl_mmimo.records import checkpoint, folder, upgrade
from fl_mmimo.records.checkpoint import Checkpoint, Model
from fl_mmimo.records.ledger import load_run
from fl_mmimo.records.writing import latest, replace_file, writing
from fl_mmimo.rounds.replies import Advice
from fl_mmimo.rounds.turns import Source
from fl_mmimo.selection.updates import Observation

# These change how long or where a run goes on, not what its rounds have been.
MAY_CHANGE = (
    *("status", "status_code", "energy_budget_j", "target_accuracy", "hold", "rounds", "launch"),
    "cpu_time",
)
_NO_SETTINGS = ("format", "versions", "notes", "note_codes", "usual_target")


def save(engine: Engine, model: Model) -> None:
    """Store the run as it is after its latest recorded round, with the model that this gave."""
    state, out = engine.state, engine.options.out
    assert out is not None
    with writing(out):
        sizes = {name: latest(out / name).stat().st_size for name in folder.LOGS}
    saved = Checkpoint(state.round, state.history, engine.policy_state, model, sizes, state.frozen)
    saved = saved._replace(updates=engine.observation.updates, mean_update=engine.observation.mean)
    replace_file(out / folder.CHECKPOINT, saved.content())


def resumed(options: Options, advice: Advice) -> tuple[Engine, Model | None]:
    """The engine in the state of the run's folder, and its model unless no round has finished."""
    out = options.out
    assert out is not None
    upgrade.finish(out)
    stored = folder.read_settings(out)
    engine = Engine(as_begun(options, stored), advice)
    state, wanted = engine.state, engine.state.ledger.settings
    with collecting(state.notes):
        refuse_changes(stored, wanted)
    if not (path := out / folder.CHECKPOINT).exists():
        if len(load_run(out).rows_of()) > 1:
            raise InputError(f"{path} is missing, so the run can't go on. Start a new one.")
        return Engine(options, advice), None
    saved = checkpoint.read(out)
    checkpoint.rewind_logs(out, saved)
    if stored["format"] < folder.FORMAT:
        upgrade.upgrade(out, saved)
    state.round, state.history, engine.policy_state = saved.round, saved.history, saved.policy_state
    state.frozen, engine.observation = saved.frozen, Observation(saved.updates, saved.mean_update)
    state.recorder.take_up(load_run(out))
    state.notes[:] = dict.fromkeys([*stored["notes"], *state.notes])
    with state.noting():
        state.recorder.note(**{key: wanted[key] for key in MAY_CHANGE if key in wanted})
        if stored["format"] == 1:
            warn(
                "older-release",
                f"Rounds up to {saved.round} were charged by the first release, in which the "
                "slowest scheme decided the cohort. They stay as they are.",
            )
        elif stored["versions"] != wanted["versions"]:
            warn(
                "other-versions",
                "Package versions differ from those that began this run, so digits may too.",
            )
    return engine, saved.model


def as_begun(options: Options, stored: Mapping[str, Any]) -> Options:
    """The options with which a stored run goes on.

    One that an earlier release began keeps the deadline and the work that it has stored, where
    those weren't stated, so that all its rounds are charged alike.
    """
    if "first_format" not in stored:
        return options
    assert options.out is not None
    scenario = options.scenario
    if not states_deadline(scenario):
        scenario = scenario.replace(deadline_s=stored["scenario"]["deadline_s"])
    was_timed = any(
        row["cycles_source"] == Source.CPU_TIME for row in load_run(options.out).clients
    )
    return replace(
        options,
        scenario=scenario,
        cpu_time=options.cpu_time or was_timed,
        stored_cycles_per_sample=stored.get("work", {}).get("cycles_per_sample"),
    )


def refuse_changes(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Name every setting that differs from the stored run's, and mustn't."""
    free = {*MAY_CHANGE, *_NO_SETTINGS}
    fixed = {key: value for key, value in wanted.items() if key not in free}
    _refuse_other_source(stored, fixed.pop("source_digests", {}))
    stored = {**stored, "scenario": Scenario().to_dict() | stored["scenario"]}  # keys added since
    if changes := list(_differences(stored, json.loads(json.dumps(fixed)))):
        raise InputError(
            f"The run can't go on with other settings: {'; '.join(changes)}. Leave these as "
            "they were, or start a new run in another folder."
        )


def _refuse_other_source(stored: Mapping[str, Any], digests: Mapping[str, str | None]) -> None:
    names = {"selection": stored["selection"], "method": stored["schemes"][0]["method"]}
    for key, digest in digests.items():
        earlier = stored.get("source_digests", {}).get(key)
        if digest and earlier and digest != earlier:
            raise InputError(
                f"The run was made with {names[key]} as it was then (digest {earlier}), and this "
                f"{key} has other source ({digest}). Restore that, or start a new run."
            )
        if digest and "source_digests" not in stored:
            warn(
                "edited-code",
                f"The run holds no digest of {names[key]}, so an edit since would go unnoticed.",
            )


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(stored.get(key), dict):
            # It may lack keys added since. A number among those was zero then.
            then = {name: 0 if type(each) is float else each for name, each in value.items()}
            yield from _differences(then | stored[key], value)
        elif stored.get(key) != value:
            yield f"{key} was {stored.get(key)!r} and is now {value!r}"
