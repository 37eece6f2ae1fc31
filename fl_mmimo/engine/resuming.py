"""Save a run after a round, and take it up again."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_mmimo.cell.scenario import Scenario, states_deadline
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting, warn
from fl_mmimo.engine.engine import Engine
from fl_mmimo.engine.options import Options
from fl_mmimo.records import checkpoint, folder
from fl_mmimo.records.checkpoint import Checkpoint, Model
from fl_mmimo.records.claim import Claim
from fl_mmimo.records.ledger import Ledger, load_run
from fl_mmimo.records.rows import Status
from fl_mmimo.records.writing import replace_file
from fl_mmimo.rounds.replies import Advice
from fl_mmimo.rounds.turns import Source
from fl_mmimo.selection.updates import Observation

# These change how long or where a run goes on, not what its rounds have been.
MAY_CHANGE = ("energy_budget_j", "target_accuracy", "hold", "rounds", "launch", "cpu_time")
_NO_SETTINGS = (
    "status",
    "status_code",
    "format",
    "versions",
    "notes",
    "note_codes",
    "usual_target",
)


def save(engine: Engine, model: Model, layout: Any = None) -> None:
    """Store the run as it is after its latest recorded round, with the model that this gave."""
    state, seen = engine.state, engine.observation
    if state.ledger.rounds[-1]["round"] > state.round:
        return  # a finished run that was only opened; its checkpoint is of this round already
    out = state.recorder.own_folder()
    assert out is not None
    kept = state.round, state.history, engine.policy_state, model, layout, state.frozen
    saved = Checkpoint(*kept, seen.updates, seen.mean, engine.memory)
    replace_file(out / folder.CHECKPOINT, saved.content())
    state.recorder.note(has_checkpoint=True)


def resumed(options: Options, advice: Advice) -> tuple[Engine, Checkpoint | None]:
    """The engine in the state of the run's folder, with its checkpoint, or else at the start."""
    assert options.out is not None
    claim = Claim(options.out)
    try:
        return _taken_up(options.out, claim, options, advice)
    except BaseException:
        claim.release()
        raise


def _taken_up(
    out: Path, claim: Claim, options: Options, advice: Advice
) -> tuple[Engine, Checkpoint | None]:
    if not (out / folder.CHECKPOINT).exists():
        _check_restart(out, options)
        engine = Engine(options, advice)
        engine.state.recorder.hold(claim)
        return engine, None
    ledger, saved = load_run(out), checkpoint.read(out)
    stored, last_round = ledger.settings, ledger.rounds[-1]["round"] if ledger.rounds else 0
    engine = Engine(as_begun(options, ledger), advice)
    state, wanted = engine.state, engine.state.ledger.settings
    with collecting(state.notes):
        refuse_changes(stored, wanted)
    if last_round < saved.round:
        raise InputError(f"{out / folder.ROUNDS} ends before round {saved.round}. Restore it.")
    state.round, state.history, engine.policy_state = saved.round, saved.history, saved.policy_state
    state.frozen, engine.observation = saved.frozen, Observation(saved.updates, saved.mean_update)
    engine.memory, engine.announced = saved.memory, saved.round
    state.recorder.hold(claim, ledger)
    state.notes[:] = dict.fromkeys([*stored["notes"], *state.notes])
    if not Status(stored["status_code"]).has_ended:
        if last_round == saved.round:  # nothing is cut, and the run may have only its end to write
            state.recorder.own_folder()
        state.forget_later_rounds()
    elif last_round > saved.round:
        warn(
            "finished",
            f"The run in {out} is finished, after {last_round} rounds. It was last saved after "
            f"round {saved.round}: restore gives that state, and further rounds go on from there.",
        )
    with state.noting():
        state.recorder.note(**{key: wanted[key] for key in MAY_CHANGE if key in wanted})
        if stored.get("first_format") == 1 and "older-release" not in stored["note_codes"]:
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
    return engine, saved


def _check_restart(out: Path, options: Options) -> None:
    """Refuse a folder without a checkpoint, unless its run broke off before its first save."""
    if not folder.has_rounds(out):
        return
    ledger = load_run(out)
    stored = ledger.settings
    refuse_changes(stored, as_begun(options, ledger).settings())
    had_one = stored.get("has_checkpoint") or ("launch" in stored and len(ledger.rows_of()) > 1)
    if had_one or Status(stored["status_code"]).has_ended:
        raise InputError(
            f"{out / folder.CHECKPOINT} is missing, so this run ({stored['status']}) "
            "can't go on. Read it with load_run, or start a new one in another folder."
        )


def as_begun(options: Options, ledger: Ledger) -> Options:
    """The options with which a stored run goes on.

    One that an earlier release began keeps the deadline and the work that it has stored, where
    those weren't stated, so that all its rounds are charged alike.
    """
    if "first_format" not in (stored := ledger.settings):
        return options
    scenario = options.scenario
    if not states_deadline(scenario):
        scenario = scenario.replace(deadline_s=stored["scenario"]["deadline_s"])
    was_timed = any(row["cycles_source"] == Source.CPU_TIME for row in ledger.clients)
    return replace(
        options,
        scenario=scenario,
        cpu_time=options.cpu_time or was_timed,
        stored_cycles_per_sample=stored.get("work", {}).get("cycles_per_sample"),
    )


def refuse_changes(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Name every setting that differs from the stored run's, and mustn't."""
    free = {*MAY_CHANGE, *_NO_SETTINGS, *({"samples_digest"} - stored.keys())}
    fixed = {key: value for key, value in wanted.items() if key not in free}
    _refuse_other_source(stored, fixed.pop("source_digests", {}))
    # Keys that were added since had their defaults, or else no effect on a digital uplink.
    added = Scenario().to_dict() | {"air_share": wanted["scenario"]["air_share"]}
    stored = {**stored, "scenario": added | stored["scenario"]}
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
            yield (
                "samples differ"
                if key == "samples_digest"
                else f"{key} was {stored.get(key)!r} and is now {value!r}"
            )
