"""Take a source's rounds through a run's state, with allocations made anew."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fl_mmimo.cell.hardware import Hardware, hardware_of
from fl_mmimo.cell.population import World
from fl_mmimo.cell.presets import HARDWARE, WORK_COSTS
from fl_mmimo.common.errors import FlMmimoError, InputError, naming_clients
from fl_mmimo.common.notes import warn
from fl_mmimo.engine.options import Options
from fl_mmimo.engine.run_state import RunState
from fl_mmimo.records.ledger import Ledger, in_per_cent
from fl_mmimo.rounds import auto_deadline, remarks
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.efforts import Effort
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.turns import LEFT_OUT, Charge, Exchange, Phase, Turn, charges_by_client
from fl_mmimo.rounds.workload import Load, Workload
from fl_mmimo.studies.replay.changes import Changes, changed_keys, keeps_channels, options_for
from fl_mmimo.studies.replay.script import Part, Script, ScriptedRound, Step


class Replay:
    """One source on one set of terms. Creating it checks them, and writes nothing."""

    def __init__(self, script: Script, changes: Changes, out: Path | None, overwrite: bool) -> None:
        options = options_for(script, changes, out, overwrite)
        self._script, self._state = script, RunState(options)
        self._state.population.check_count(script.num_clients)
        self._rules = Rules(options.schemes, options.on_infeasible)
        self._picks_deadline = options.auto_deadline
        self._keeps_channels = keeps_channels(script, changes, options)
        self._changed = changed_keys(script, options.scenario)
        self._is_unchanged = (
            self._keeps_channels
            and not self._changed
            and options.schemes[0]._asdict() == script.settings["schemes"][0]
        )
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
                state.recorder.note(status="failed")
                raise
            per_cent = in_per_cent(row["accuracy"] for row in state.ledger.rounds)
            state.recorder.note(status="replayed", accuracy_in_per_cent=per_cent)
        return state.ledger

    def draw(self) -> None:
        """Write the run's plot into its folder."""
        self._state.draw()

    def _charge(self, scripted: ScriptedRound) -> None:
        state, script = self._state, self._script
        first = next((part.work for step in scripted.steps for part in step.parts), None)
        model_bits = script.settings.get("model_bits", first.downlink_bits if first else 0)
        pool = range(script.num_clients)
        state.open_round(scripted.number, pool, script.names, Download(model_bits, 0))
        state.world = self._as_stored(state.world)
        for step in scripted.steps:
            if not self._keeps_cycles:
                step = on_devices(step, state.world.hardware)
            state.book(exchange := self._exchange(step))
            if step.phase is Phase.TRAIN:
                remarks.on_extension(state.now, exchange)
        if (state.history.column("spent_j") > state.world.capacity_j * (1 + 1e-9)).any():
            warn(
                "Nobody is dropped in a replay, so some clients spend more than their batteries "
                "hold.",
                f"That begins in round {scripted.number}.",
            )
        figures = {key: getattr(scripted, key) for key in ("accuracy", "federated_accuracy")}
        if self._is_unchanged:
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
        rules, allocations = self._rules, {}
        cohort = [part.client for part in step.parts if part.outcome not in LEFT_OUT]
        if cohort and self._picks_deadline:
            self._pick_deadline(self._workload(step), cohort)
        deadline_s = (workload := self._workload(step)).deadline_s
        if cohort:
            problem = workload.problem(cohort)
            if self._is_unchanged and step.allowed_s:
                problem = replace(problem, deadline_s=step.allowed_s)
            # A round that ran late is as little late as it can be again. Any other is extended.
            own_rules = replace(rules, on_infeasible="drop") if step.ran_late else rules
            with naming_clients(cohort):
                lead = allocations[rules.lead] = own_rules.lead_allocation(problem)
                in_time = problem if step.ran_late else lead.problem
                allocations |= rules.further_allocations(in_time)
            deadline_s = in_time.deadline_s
        charges = charges_by_client(cohort, allocations)
        turns = (
            Turn(
                client=client,
                offered=Download(work.downlink_bits, 0),
                order=Order(client),
                effort=Effort(),
                done=work,
                reply=None,
                outcome=outcome,
                charges=charges.get(client) or dict.fromkeys(rules.schemes, Charge()),
            )
            for client, work, outcome in step.parts
        )
        return Exchange(
            phase=step.phase, turns=tuple(turns), deadline_s=deadline_s, allocations=allocations
        )

    def _workload(self, step: Step) -> Workload:
        world = self._state.world
        parts = [part for part in step.parts if part.outcome not in LEFT_OUT]
        clients = np.array([part.client for part in parts], dtype=np.int64)
        for client in clients[np.isnan(world.gain_db[clients])][:1].tolist():
            raise InputError(
                f"Client {world.name(client)!r} takes part in round {world.round}, but has no "
                "signal then. Give it a channel, or remove its turn."
            )
        load = Load(*(np.array([getattr(p.work, key) for p in parts]) for key in Load._fields))
        return Workload(
            scenario=world.scenario,
            design=self._state.now.design,
            cohort_size=clients.size,
            extends=True,
            clients=clients,
            gain_db=world.gain_db[clients],
            hardware=Hardware(*(each[clients] for each in world.hardware)),
            load=load,
            find_least=lambda: load,
        )

    def _pick_deadline(self, workload: Workload, cohort: list[int]) -> None:
        state, self._picks_deadline = self._state, False
        deadline_s = auto_deadline.picked_s(workload, self._rules, cohort, cohort, state.round)
        state.keep_deadline(deadline_s)
        scenario = replace(state.world.scenario, deadline_s=deadline_s)
        state.world = replace(state.world, scenario=scenario)


def keeps_cycles(script: Script, options: Options, changed_keys: set[str]) -> bool:
    """Whether a run folder's cycles stand. If not, the replay's devices must all be known."""
    if script.stored is None or options.table or "devices" in changed_keys:
        return False
    if not (changed := sorted(changed_keys.intersection(WORK_COSTS))):
        return True
    before = hardware_of(script.scenario, options.seed, script.num_clients, None)
    parts = (part for each in script.rounds for step in each.steps for part in step.parts)
    if not all(math.isclose(_cycles(p, before), p.work.cycles, abs_tol=1) for p in parts):
        raise InputError(
            f"The devices of {script.source} came from its client table, so they can't follow a "
            f"change of {', '.join(changed)}. Give --devices or --client-table too."
        )
    return False


def on_devices(step: Step, hardware: Hardware) -> Step:
    """The same exchange, with each turn's cycles worked out anew from its counts."""
    parts = [p._replace(work=p.work._replace(cycles=_cycles(p, hardware))) for p in step.parts]
    return step._replace(parts=parts)


def _cycles(part: Part, hardware: Hardware) -> float:
    client, work = part.client, part.work
    cycles = hardware.cycles_per_flop.item(client) * work.flops + work.coding_cycles
    cycles += hardware.cycles_per_activation.item(client) * work.activations
    cycles += hardware.cycles_per_parameter_update.item(client) * work.parameter_updates
    return max(cycles, 1.0)
