"""Take a source's rounds through a run's books, with allocations made anew."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fl_mmimo.cell.hardware import Hardware
from fl_mmimo.cell.population import World
from fl_mmimo.cell.presets import HARDWARE
from fl_mmimo.engine.books import Books
from fl_mmimo.model.errors import FlMmimoError, InputError, naming_clients
from fl_mmimo.model.notes import warn
from fl_mmimo.records.ledger import Ledger, in_per_cent
from fl_mmimo.replay import devices, terms
from fl_mmimo.replay.script import Script, ScriptedRound, Step
from fl_mmimo.replay.terms import Changes
from fl_mmimo.rounds import auto_deadline, remarks
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.efforts import Effort
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.turns import LEFT_OUT, Charge, Exchange, Phase, Turn, charges_by_client
from fl_mmimo.rounds.workload import Load, Workload


class Replay:
    """One source on one set of terms. Creating it checks them, and writes nothing."""

    def __init__(self, script: Script, changes: Changes, out: Path | None, overwrite: bool) -> None:
        options = terms.options_for(script, changes, out, overwrite)
        self._script, self._books = script, Books(options)
        self._books.population.check_count(script.num_clients)
        self._rules = Rules(options.schemes, options.on_infeasible)
        self._picks_deadline = options.auto_deadline
        self._keeps_channels = terms.keeps_channels(script, changes, options)
        self._changed = terms.changed_keys(script, options.scenario)
        self._is_unchanged = (
            self._keeps_channels
            and not self._changed
            and options.schemes[0]._asdict() == script.settings["schemes"][0]
        )
        # A table's devices are known only from the run that used it.
        self._keeps_table = self._keeps_channels and bool(script.settings["client_table"])
        self._keeps_cycles = devices.keeps_cycles(script, options, self._changed)
        if self._keeps_channels and "channel" not in self._changed:
            scenario = self._books.ledger.settings["scenario"]
            scenario["channel"] = script.settings["scenario"]["channel"]

    def run(self, after_round: Callable[[int], None] = lambda _: None) -> Ledger:
        """Charge every round, and write the run folder without its plot."""
        books = self._books
        with books.noting():
            try:
                for done, scripted in enumerate(self._script.rounds, start=1):
                    self._charge(scripted)
                    after_round(done)
            except FlMmimoError:
                books.recorder.note(status="failed")
                raise
            per_cent = in_per_cent(row["accuracy"] for row in books.ledger.rounds)
            books.recorder.note(status="replayed", accuracy_in_per_cent=per_cent)
        return books.ledger

    def draw(self) -> None:
        """Write the run's plot into its folder."""
        self._books.draw()

    def _charge(self, scripted: ScriptedRound) -> None:
        books, script = self._books, self._script
        first = next((part.work for step in scripted.steps for part in step.parts), None)
        model_bits = script.settings.get("model_bits", first.downlink_bits if first else 0)
        pool = range(script.num_clients)
        books.open_round(scripted.number, pool, script.names, Download(model_bits, 0))
        books.world = self._as_stored(books.world)
        for step in scripted.steps:
            if not self._keeps_cycles:
                step = devices.on_devices(step, books.world.hardware)
            books.book(exchange := self._exchange(step))
            if step.phase is Phase.TRAIN:
                remarks.on_extension(books.now, exchange)
        if (books.history.column("spent_j") > books.world.capacity_j * (1 + 1e-9)).any():
            warn(
                "Nobody is dropped in a replay, so some clients spend more than their batteries "
                "hold.",
                f"That begins in round {scripted.number}.",
            )
        figures = {key: getattr(scripted, key) for key in ("accuracy", "federated_accuracy")}
        if self._is_unchanged:
            figures["alive"] = scripted.alive
        books.record_round(np.zeros(script.num_clients, dtype=bool), figures)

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
        world = self._books.world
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
            design=self._books.now.design,
            cohort_size=clients.size,
            extends=True,
            clients=clients,
            gain_db=world.gain_db[clients],
            hardware=Hardware(*(each[clients] for each in world.hardware)),
            load=load,
            find_least=lambda: load,
        )

    def _pick_deadline(self, workload: Workload, cohort: list[int]) -> None:
        books, self._picks_deadline = self._books, False
        deadline_s = auto_deadline.picked_s(workload, self._rules, cohort, cohort, books.round)
        books.keep_deadline(deadline_s)
        scenario = replace(books.world.scenario, deadline_s=deadline_s)
        books.world = replace(books.world, scenario=scenario)
