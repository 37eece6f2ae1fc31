"""The terms on which a source is charged anew: its own, with the user's changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.allocation.allocate import method_named
from fl_mmimo.allocation.custom import METHODS, Allocator
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.schemes import Scheme, parse_schemes
from fl_mmimo.cell.scenario import Scenario, has_paper_cpu
from fl_mmimo.cell.scenario_checks import PAPER_CPU
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting, warn
from fl_mmimo.engine.options import Options
from fl_mmimo.inputs import scenario_file
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.rounds.warnings import is_real_work
from fl_mmimo.studies.replay.script import Script
from fl_mmimo.studies.replay.stored import has_channel_function

# Keys of a scenario, by what they decide.
OF_TRAINING = (
    *("clients_per_round", "cycles_per_sample", "samples", "local_epochs", "downlink_bits"),
    *("uplink_bits", "availability", "dropout"),
)
OF_CHANNELS = (
    *("side_m", "min_distance_m", "channel", "shadowing_db", "shadowing_correlation", "speed_m_s"),
    *("carrier_ghz", "bs_height_m", "ue_height_m", "round_interval_s", "decorrelation_m"),
    "reference_power_dbm",
    *("lowest_gain_db", "access_points", "ap_shadowing_correlation"),
)
# Entries of run.json that describe the training, and so hold for its replay too.
_KEPT = (
    *("selection", "compression", "accuracy_key", "loss_key", "charge_evaluation", "hold"),
    *("target_accuracy", "usual_target", "data", "data_digest", "training", "strategy", "rounds"),
    *("model_bits", "work", "accuracy_source", "accuracy_in_per_cent", "cohorts_drawn_by"),
    *(
        "server_step",
        "server_step_flops",
        "study",
        "exact",
        "distortion",
        "lower_is_better",
        "cpu_time",
    ),
)
# The codes of notes on a source's rounds that a replay works out anew.
_OUTDATED = ("picked-deadline", "far-extended", "gain-floor", "estimated-counts", "replay")


@dataclass(frozen=True, kw_only=True)
class Changes:
    """What the user has asked for. None keeps the source's own."""

    designs: Sequence[str] = ()
    method: str | Allocator | None = None
    seed: int | None = None
    scenario: Scenario | str | PathLike[str] | None = None
    keys: Mapping[str, Any] = field(default_factory=dict)  # of the scenario
    table: ClientTable | None = None
    target_accuracy: float | None = None
    hold: int | None = None


def options_for(script: Script, changes: Changes, out: Path | None, overwrite: bool) -> Options:
    """The settings of a replay, unless the changes can't apply to this source."""
    settings, table = script.settings, changes.table or script.table
    earlier = [note for note in script.notes if note.code not in _OUTDATED]
    with collecting(earlier) as notes:
        scenario = _scenario(script, changes)
        _check_cpus(script, scenario)
        schemes = _schemes(script, changes)
        _check_uplink(script, scenario, schemes[0])
    about = {key: settings[key] for key in _KEPT if key in settings}
    about |= {key: value for key in ("target_accuracy", "hold") if (value := getattr(changes, key))}
    about |= {"replay_of": script.source, "drawn_by_name": script.drawn_by_name}
    digests = {"selection": None} | settings.get("source_digests", {})
    about["source_digests"] = digests | {"method": getattr(schemes[0].method, "digest", None)}
    if script.stored and not table:
        about["client_table"] = settings["client_table"]
    is_same_cell = is_unchanged(script, changes, scenario)
    return Options(
        schemes=schemes,
        scenario=scenario,
        seed=settings.get("seed", 0) if changes.seed is None else changes.seed,
        on_infeasible=settings["on_infeasible"] if is_same_cell else "extend",
        table=table,
        out=out,
        overwrite=overwrite,
        about=about,
        lot_names=[script.names[at] for at in sorted(script.names) if script.drawn_by_name],
        notes=notes,
    )


def is_unchanged(script: Script, changes: Changes, scenario: Scenario) -> bool:
    """Whether a run folder is replayed on its own cell, under whichever schemes."""
    if script.stored is None or changes.table or "channel" in changes.keys:
        return False
    return changes.seed in (None, script.settings["seed"]) and not changed_keys(script, scenario)


def changed_keys(script: Script, scenario: Scenario) -> set[str]:
    """The keys in which a replay's scenario differs from its source's."""
    before = script.scenario.to_dict()
    return {key for key, value in scenario.to_dict().items() if value != before[key]}


def keeps_channels(script: Script, changes: Changes, options: Options) -> bool:
    """Whether the gains in a run folder stand. If not, it must be possible to redraw them."""
    if script.stored is None or options.table:
        return False
    cell, changed = options.scenario, changed_keys(script, options.scenario)
    moved = cell.speed_m_s and not cell.round_interval_s
    causes = sorted(changed & {*OF_CHANNELS, *(["deadline_s"] if moved else [])})
    if options.seed != script.settings["seed"]:
        causes.append("the seed")
    if script.settings["client_table"]:
        origin, remedy = f"the table {script.settings['client_table']}", "give --client-table"
    elif has_channel_function(script.settings) and "channel" not in changes.keys:
        origin, remedy = "a function that it doesn't store", "name a model with --set channel=..."
    else:
        return not causes and "channel" not in changes.keys
    if causes:
        raise InputError(
            f"The gains of {script.source} came from {origin}, so they can't follow a change of "
            f"{', '.join(causes)}. Leave that out, or {remedy}."
        )
    return True


def _scenario(script: Script, changes: Changes) -> Scenario:
    if key := next((each for each in changes.keys if each in OF_TRAINING), None):
        raise InputError(
            f"A replay keeps the source's cohorts, work and bytes, so it can't change {key}. Leave "
            "that out, or train again."
        )
    own = script.scenario
    if changes.scenario is None:
        return own.replace(**changes.keys)
    if isinstance(given := changes.scenario, Scenario):
        usual = Scenario().to_dict()
        in_file = {
            key: getattr(given, key) for key, v in given.to_dict().items() if v != usual[key]
        }
    else:
        in_file = scenario_file.read(given)
    kept = {key: getattr(own, key) for key in OF_TRAINING}
    kept |= {
        key: getattr(own, key)
        for key in ("deadline_s", "devices", "air_error")
        if key not in in_file
    }
    if idle := [k for k in OF_TRAINING[1:] if in_file.get(k, kept[k]) != kept[k]]:
        warn(
            "replay",
            f"This replay keeps its source's turns, whatever the scenario's {', '.join(idle)}.",
        )
    changed = kept | dict(changes.keys)
    return (
        given.replace(**changed) if isinstance(given, Scenario) else Scenario.load(given, **changed)
    )


def _check_cpus(script: Script, scenario: Scenario) -> None:
    if has_paper_cpu(scenario) == has_paper_cpu(script.scenario):
        return
    steps = (step for each in script.rounds for step in each.steps)
    real = any(is_real_work(turn.work) for step in steps for turn in step.turns)
    if has_paper_cpu(scenario) and real:
        raise InputError(PAPER_CPU)
    if not real and not has_paper_cpu(scenario):
        warn(
            "replay",
            "This replay charges the paper's few cycles a sample to real devices, so computing is "
            "far too low. Train again with those devices.",
        )


def _check_uplink(script: Script, scenario: Scenario, lead: Scheme) -> None:
    stored = script.settings.get("schemes", [{"design": "sb"}])[0]["design"]
    sums = {design_named(each).sums for each in (stored, lead.design)}
    if len(sums) > 1 or (sums == {True} and scenario.air_error != script.scenario.air_error):
        raise InputError(
            "The error of the design air changes what is learnt, so a replay can't go to it, from "
            "it or to another air_error. Train again."
        )


def _schemes(script: Script, changes: Changes) -> tuple[Scheme, ...]:
    stored = [Scheme(**each) for each in script.settings.get("schemes", ())]
    lead = stored[0] if stored else Scheme("sb", "newton")
    if changes.method is None and lead.is_own:
        if ":" not in lead.method:
            raise InputError(
                f"{script.source} was allocated by the function {lead.method}, which it doesn't "
                f"store. Give --method: {', '.join(METHODS)}, or file.py:function."
            )
        digest = script.settings.get("source_digests", {}).get("method")
        if digest not in (None, getattr(method_named(lead.method), "digest", None)):
            warn("replay", f"This replay's allocator {lead.method} has been edited since the run.")
    method = changes.method or lead.method
    if changes.designs or not stored:
        return parse_schemes(changes.designs or lead.design, method)
    led = parse_schemes([each.design for each in stored if each.method == lead.method], method)
    return tuple(dict.fromkeys([*led, *(each for each in stored if each.method != lead.method)]))
