"""Take a source's rounds through a run's state, with allocations made anew."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.devices import HARDWARE, WORK_COSTS, Hardware
from fl_mmimo.cell.population import World
from fl_mmimo.cell.scenario import hardware_of
from fl_mmimo.common.errors import FlMmimoError, InputError, naming_clients
from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Lots
from fl_mmimo.engine.options import Options
from fl_mmimo.engine.run_state import RunState
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds import warnings
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.turns import LEFT_OUT, Exchange, Phase, Timed
from fl_mmimo.rounds.workload import Workload, cycles_on
from fl_mmimo.studies.replay.changes import (
    Changes,
    changed_keys,
    is_unchanged,
    keeps_channels,
    options_for,
)
from fl_mmimo.studies.replay.script import Script, ScriptedRound, Step


class Replay:
    """One source on one set of terms. Creating it checks them, and writes nothing."""

    def __init__(self, script: Script, changes: Changes, out: Path | None, overwrite: bool) -> None:
        options = options_for(script, changes, out, overwrite)
        self._script, self._state = script, RunState(options)
        self._state.population.check_count(script.num_clients)
        self._rules = options.rules
        self._keeps_channels = keeps_channels(script, changes, options)
        self._changed = changed_keys(script, options.scenario)
        self._is_same_cell = is_unchanged(script, changes, options.scenario)
        stored_lead = script.settings.get("schemes", [None])[0]
        self._has_same_lead = stored_lead == options.schemes[0]._asdict()
        # A table's devices are known only from the run that used it.
        self._keeps_table = self._keeps_channels and bool(script.settings["client_table"])
        self._keeps_cycles = keeps_cycles(script, options, self._changed)
        if self._keeps_channels and "channel" not in self._changed:
            scenario = self._state.ledger.settings["scenario"]
            scenario["channel"] = script.settings["scenario"]["channel"]

    def run(self, after_round: Callable[[int], None] = lambda _: None) -> Ledger:
        """Charge every round, and write the run folder without its plot."""
        state = self._state
        with state.noting():
            try:
                for done, scripted in enumerate(self._script.rounds, start=1):
                    self._charge(scripted)
                    after_round(done)
            except FlMmimoError:
                state.recorder.set_status(Status.FAILED)
                state.recorder.release()
                raise
            state.recorder.note(accuracy_in_per_cent=metric_of(state.ledger).in_per_cent)
            state.recorder.set_status(Status.REPLAYED)
        state.recorder.release()
        return state.ledger

    def _charge(self, scripted: ScriptedRound) -> None:
        state, script = self._state, self._script
        first = next((t.work for step in scripted.steps for t in step.turns if t.work.cycles), None)
        model_bits = script.settings.get("model_bits", first.downlink_bits if first else 0)
        pool = range(script.num_clients)
        state.open_round(scripted.number, pool, script.names, Download(model_bits, 0))
        state.world = self._as_stored(state.world)
        for step in scripted.steps:
            if self._keeps_channels and (stored := step.by_access_point_db):
                by_point_db = state.world.by_access_point_db.copy()
                by_point_db.T[list(stored)] = list(stored.values())
                state.world = replace(state.world, by_access_point_db=by_point_db)
            state.book(exchange := self._exchange(step))
            if step.phase is Phase.TRAIN:
                warnings.on_extension(state.now, exchange)
        if (state.history.column("spent_j") > state.world.capacity_j * (1 + 1e-9)).any():
            warn(
                "replay",
                "Nobody is dropped in a replay, so some clients spend more than their batteries "
                "hold.",
                f"That begins in round {scripted.number}.",
            )
        figures = {key: getattr(scripted, key) for key in ("accuracy", "federated_accuracy")}
        if self._is_same_cell and self._has_same_lead:
            figures["alive"] = scripted.alive
        state.record_round(np.zeros(script.num_clients, dtype=bool), figures)

    def _as_stored(self, world: World) -> World:
        """The round's world, with what only the run folder knows of it."""
        if not (stored := self._script.stored) or not self._keeps_channels:
            return world
        channels = np.column_stack([world.gain_db, world.positions_m])
        for client, values in stored.channels[world.round].items():
            channels[client] = np.array(values, dtype=float)
        world = replace(world, gain_db=channels[:, 0], positions_m=channels[:, 1:])
        if not self._keeps_table:
            return world
        hardware = {key: values.copy() for key, values in world.hardware._asdict().items()}
        kept = set() if "devices" in self._changed else set(HARDWARE) - self._changed
        kept -= {"max_cpu_hz"} if "cpu_classes_hz" in self._changed else set()
        for key in kept:
            hardware[key][list(stored.hardware)] = [each[key] for each in stored.hardware.values()]
        capacity_j = world.capacity_j.copy()
        if "battery_j" not in self._changed:
            capacity_j[list(stored.capacity_j)] = list(stored.capacity_j.values())
        return replace(world, hardware=Hardware(**hardware), capacity_j=capacity_j)

    def _exchange(self, step: Step) -> Exchange:
        now = replace(self._state.now, analog=step.analog)
        works = {t.client: t.work for t in step.turns if t.outcome not in LEFT_OUT}
        if not works:
            return Exchange(step.phase, tuple(step.turns), {})
        if silent := [client for client in works if math.isnan(now.world.gain_db[client])]:
            raise InputError(
                f"Client {now.world.name(silent[0])!r} takes part in round {now.world.round}, but "
                "has no signal then. Give it a channel, or remove its turn."
            )
        workload = Workload.of(now, works)
        if self._keeps_cycles:
            stored = np.array([work.cycles for work in works.values()])
            workload = replace(workload, load=workload.load._replace(cycles=stored))
        cycles = dict(zip(works, workload.load.cycles.tolist(), strict=True))
        turns = (
            t._replace(work=t.work._replace(cycles=cycles.get(t.client, 0.0))) for t in step.turns
        )
        with naming_clients(list(works)):
            return Exchange(
                step.phase, tuple(turns), self._timed(step, workload.problem(list(works)))
            )

    def _timed(self, step: Step, problem: Problem) -> dict[Scheme, Timed]:
        """Each scheme's allocation. On the source's own cell, it gets the time that it had."""
        rules, found = self._rules, {}
        if rules.overtime_price_w is not None:
            return rules.timed(problem, {})
        if step.ran_late:  # it is as little late as it can be again
            rules = replace(rules, on_infeasible="drop")
        elif step.phase is Phase.EVALUATE or self._was_extended(step, problem):
            rules = replace(rules, on_infeasible="extend")
        for scheme in rules.schemes:
            given_s = step.given_s.get(scheme) if self._is_same_cell else None
            own = replace(problem, deadline_s=given_s or problem.deadline_s)
            found[scheme] = rules.time_of(rules.allocation(own, scheme), problem.deadline_s)
        return found

    def _was_extended(self, step: Step, problem: Problem) -> bool:
        """Whether the source gave its leading scheme more than the deadline, as a probe may get."""
        return self._is_same_cell and next(iter(step.given_s.values())) > problem.deadline_s


def keeps_cycles(script: Script, options: Options, changed_keys: set[str]) -> bool:
    """Whether a run folder's cycles stand. If not, the replay's devices must all be known."""
    if script.stored is None or options.table or "devices" in changed_keys:
        return False
    if not (changed := sorted(changed_keys.intersection(WORK_COSTS))):
        return True
    before = hardware_of(
        script.scenario, Lots(options.seed, options.lot_names), script.num_clients, None
    )
    turns = [
        t for each in script.rounds for step in each.steps for t in step.turns if t.work.cycles
    ]
    own = before.among([turn.client for turn in turns])
    if not np.allclose(
        cycles_on(own, [t.work for t in turns]), [t.work.cycles for t in turns], rtol=1e-9, atol=1
    ):
        raise InputError(
            f"The devices of {script.source} came from its client table, so they can't follow a "
            f"change of {', '.join(changed)}. Give --devices or --client-table too."
        )
    return False
