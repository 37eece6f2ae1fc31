"""The steps of a round: channel, cohort, plan, settle, record. Adapters only translate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fl_mmimo.allocation.allocate import check_size, size_limits
from fl_mmimo.cell.population import Population
from fl_mmimo.cell.presets import CYCLES_PER_PARAMETER
from fl_mmimo.compression.costs import rates_of
from fl_mmimo.model.errors import FlMmimoError, InputError
from fl_mmimo.model.notes import collecting, warn
from fl_mmimo.model.problem import Floats, check_cohort_size, largest_cohort
from fl_mmimo.model.streams import Stream, generator
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.rounds import auto_deadline, batteries, remarks
from fl_mmimo.rounds.beliefs import Beliefs, Situation
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.history import History
from fl_mmimo.rounds.messages import Download, Reply
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.planning import Plan, make_plan
from fl_mmimo.rounds.settling import missed_deadline, settle
from fl_mmimo.rounds.turns import USED, Exchange, Outcome, Phase, charges_of
from fl_mmimo.rounds.view import checked_choice, checked_state, make_view
from fl_mmimo.wiring import ending
from fl_mmimo.wiring.accuracy import Accuracy
from fl_mmimo.wiring.options import Options

Ask = Callable[[list[int]], Mapping[int, Reply]]  # has these clients evaluate the current model

EVALUATION_BATCH = 20
_TOLD = ("cpu_hz", "downlink_power_w", "uplink_power_w", "downlink_s", "compute_s", "uplink_s")


class Run:
    """One training run in one cell. Clients are numbers from 0.

    `round`, `history` and `policy_state` are all that one round leaves to the next.
    """

    def __init__(self, options: Options) -> None:
        self.options, self.notes = options, list(options.notes)
        self.recorder = Recorder(options.settings(), options.out, options.overwrite)
        self.population = Population(
            options.scenario,
            options.seed,
            options.table,
            options.samples,
            options.cycles_per_sample,
        )
        self.accuracy = Accuracy(options)
        self._rules = Rules(options.schemes, options.on_infeasible)
        self.round, self.history, self.policy_state = 0, History.of(0, {}), dict[str, Any]()
        self._open, self._picking = False, options.auto_deadline
        self._model, self._orders = Download(0, 0), dict[int, Order]()
        self._exchanges: list[Exchange] = []
        self._plan: Plan | None = None
        self._unaggregated: Exchange | None = None
        self._evaluations: list[Plan] = []

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Store the notes of this block with the run."""
        try:
            with collecting(self.notes):
                yield
        except BaseException:
            with suppress(FlMmimoError):  # a full disk must not hide the cause
                self.recorder.note(notes=list(self.notes))
            raise
        self.recorder.note(notes=list(self.notes))

    def begin(
        self, round_: int, connected: Sequence[int], names: Mapping[int, str], model: Download
    ) -> None:
        """Step 1: move the channels on to this round."""
        if round_ <= self.round:
            raise InputError("This wrapper has already run. Create a new one for each run.")
        remarks.on_model(self._model, model)
        self.round, self._model = round_, model
        self.connect(connected, names)
        if not self.recorder.ledger.rounds:
            self.recorder.note(model_bits=model.bits)
        self.recorder.open()
        self.accuracy.new_round()
        self._open, self._exchanges = True, []

    def connect(self, connected: Sequence[int], names: Mapping[int, str]) -> None:
        """Say anew who is connected, as a strategy may have waited for more."""
        self._world = self.population.world(self.round, connected, self.history.count, names)
        if self._world.count > self.history.count:
            self.history = History.of(self._world.count, vars(self.history))

    def is_connected(self, client: int) -> bool:
        """As far as this round knows."""
        return client < self._world.count and bool(self._world.connected[client])

    def keep_deadline(self, deadline_s: float) -> None:
        """Settle on the deadline of a run whose user has chosen none."""
        self._picking = False
        self.population.set_deadline(deadline_s)
        self.recorder.note(scenario=self.options.scenario.to_dict() | {"deadline_s": deadline_s})

    def _rules_for(self, offers: Mapping[int, Download]) -> Rules:
        if not self._picking:
            return self._rules
        return auto_deadline.until_picked(self._rules, Beliefs(self._now, Phase.TRAIN, offers, {}))

    @property
    def _now(self) -> Situation:
        rates = rates_of(self.options.compression)
        return Situation(self._world, self.history, self._model, rates, self._orders)

    def order_of(self, client: int) -> Order:
        """A client's work and bits in this round."""
        return self._now.order_of(client)

    def choose(self, cohort_size: int, ask: Ask, allowed: Sequence[int] | None = None) -> list[int]:
        """Step 2, with a policy: its cohort, or nobody if nobody is available."""
        options, name = self.options, str(self.options.selection)
        assert options.policy is not None
        self._check_size(cohort_size)
        self._orders = {}
        view = make_view(
            self._now,
            self._rules_for({}),
            cohort_size,
            allowed,
            generator(options.seed, Stream.SELECTION, self.round),
            self.policy_state,
            lambda clients: self._probe(clients, ask),
        )
        if not (cohort_size and view.available.any()):
            return []
        cohort, orders = checked_choice(name, options.policy(view), view)
        self._orders = {client: order.under(self._now.rates) for client, order in orders.items()}
        self.policy_state = checked_state(name, view.state)
        return cohort

    def plan(self, offers: Mapping[int, Download]) -> dict[int, dict[str, float]]:
        """Step 3: the clients that are to train, each with its share of the plan."""
        now = self._now
        self._check_size(int((now.alive & now.world.reachable)[list(offers)].sum()))
        self.recorder.note(num_clients=now.world.count)
        plan = self._plan = make_plan(now, self._rules_for(offers), Phase.TRAIN, offers)
        charges = charges_of(plan.allocation) if plan.allocation else []
        return {
            client: {"mmimo-client": client}
            | self._ordered_samples(client)
            | {
                f"mmimo-{key.replace('_', '-')}": getattr(share, key)
                for key in (*_TOLD, "energy_j")
            }
            for client, share in zip(plan.cohort, charges, strict=True)
        }

    def settle(self, replies: Mapping[int, Reply], summed: bool = False) -> dict[int, Outcome]:
        """Step 4: charge the round for what really happened. Returns each client's outcome."""
        plan, self._plan = self._plan, None
        if plan is None:
            return {}
        replies = {client: replies[client] for client in plan.cohort if client in replies}
        if self._picking and replies:
            plan = self._with_picked_deadline(plan, replies)
        exchange = self._unaggregated = settle(plan, replies, summed)
        self.recorder.note(work=_assumptions(plan.beliefs))
        if error := missed_deadline(plan, exchange):
            self.abort()
            raise error
        remarks.on_training(self._now, exchange, summed)
        return {turn.client: turn.outcome for turn in exchange.turns}

    def aggregated(self, used: bool) -> None:
        """Say whether the strategy made use of the updates."""
        exchange, self._unaggregated = self._unaggregated, None
        if exchange:
            self._book(exchange if used else exchange.discarded())

    def metrics(self) -> dict[str, float]:
        """The leading scheme's figures for this round so far, for Flower's own metrics."""
        exchanges = self._exchanges if self._open else []
        charged = [each.allocations[self._rules.lead] for each in exchanges if each.allocations]
        energy_j = sum(allocation.energy_j for allocation in charged) + 0.0
        return {
            "energy_j": energy_j,
            "cumulative_energy_j": self.recorder.ledger.energy_j + energy_j,
            "latency_s": sum(allocation.latency_s for allocation in charged) + 0.0,
        }

    @property
    def charges_evaluation(self) -> bool:
        """Whether federated evaluation is part of the open round."""
        return self.options.charge_evaluation and self._open

    def plan_evaluation(self, offers: Mapping[int, Download]) -> set[int]:
        """The clients that can be reached and can pay. Nobody is dropped for the deadline."""
        rules = replace(self._rules, on_infeasible="extend")
        self._evaluations = list(self._in_batches(rules, Phase.EVALUATE, offers))
        return {client for plan in self._evaluations for client in plan.cohort}

    def settle_evaluation(self, replies: Mapping[int, Reply]) -> dict[int, Outcome]:
        """Charge what `plan_evaluation` planned."""
        exchanges, self._evaluations = [settle(each, replies) for each in self._evaluations], []
        for exchange in exchanges:
            self._book(exchange)
        return {turn.client: turn.outcome for each in exchanges for turn in each.turns}

    def report_accuracy(self, source: str, metrics: Mapping[str, Any] | None) -> None:
        """Take this round's accuracy from "central" or "federated" metrics, if they hold one."""
        self.accuracy.report(source, metrics, self.recorder)

    def end(self) -> bool:
        """Step 5: record the round. Returns whether there was one to record."""
        self.settle({})  # if no reply has come at all
        if not self._open:
            return False
        self.aggregated(used=False)  # if the strategy raised
        self.settle_evaluation({})
        self._open, self._orders = False, {}
        weak = batteries.too_weak(self._now, self._rules)
        self.history = self.history.after_round(self._world, weak)
        scores = self.accuracy.of_round(self.recorder.ledger.settings)
        self.recorder.record(self._now, self._exchanges, scores)
        ending.check_progress(self.recorder.ledger)
        return True

    def abort(self) -> None:
        """Before an error leaves the run: record a round whose training has spent its energy."""
        booked = any(exchange.phase is Phase.TRAIN for exchange in self._exchanges)
        # Neither a full disk nor a note that the user has made an error may hide the cause.
        with suppress(FlMmimoError), collecting([], quiet=True):
            try:
                if booked or self._unaggregated:
                    self.end()
            finally:
                self.recorder.note(status="failed")

    def reason_to_stop(self) -> str | None:
        """Why no further round should run, if there is a reason."""
        ledger = self.recorder.ledger
        return ending.reason_to_stop(self.options, ledger, self.accuracy.awaits_central)

    def status(self, otherwise: str) -> str:
        """For run.json, should the run end here."""
        return ending.qualified(self.reason_to_stop() or otherwise, self.recorder.ledger)

    def _ordered_samples(self, client: int) -> dict[str, float]:
        if (samples := self.order_of(client).samples) is None:
            return {}
        first = int(self.history.samples_trained[client])
        return {"mmimo-samples": samples, "mmimo-first-sample": first}

    def _with_picked_deadline(self, plan: Plan, replies: Mapping[int, Reply]) -> Plan:
        deadline_s = default_s = plan.workload.deadline_s
        if picked_s := auto_deadline.picked_s(plan, replies):
            deadline_s = picked_s
            warn(
                f"No deadline was chosen, and a typical client can't meet the default of "
                f"{default_s:g} s. This run keeps {picked_s:g} s, from the work of round "
                f"{self.round}. Energy depends strongly on it: set deadline_s to compare runs."
            )
        self.keep_deadline(deadline_s)
        plan = auto_deadline.under(plan, self._rules, deadline_s)
        self._world = plan.beliefs.now.world
        return plan

    def _probe(self, clients: Sequence[int], ask: Ask) -> Floats:
        offers = {client: self._model for client in clients if 0 <= client < self._world.count}
        losses: dict[int, float | None] = {}
        for plan in self._in_batches(self._rules_for({}), Phase.PROBE, offers):
            self._book(exchange := settle(plan, ask(list(plan.cohort)) if plan.cohort else {}))
            for turn in exchange.turns:
                if turn.reply and turn.outcome in USED:
                    losses[turn.client] = turn.reply.loss
        return np.array([losses.get(client) for client in clients], dtype=float)

    def _in_batches(
        self, rules: Rules, phase: Phase, offers: Mapping[int, Download]
    ) -> Iterator[Plan]:
        """Plans for an exchange that trains nothing, in batches that the cell can serve."""
        limits = size_limits(rules.lead.method).values()
        size = min(EVALUATION_BATCH, (largest_cohort(self.options.scenario) + 1) // 2, *limits)
        able = self._now.alive & self._world.reachable
        clients = sorted(offers, key=lambda client: (not able[client], client))
        for first in range(0, len(clients), size):
            batch = {client: offers[client] for client in clients[first : first + size]}
            yield make_plan(self._now, rules, phase, batch)

    def _book(self, exchange: Exchange) -> None:
        self.history = self.history.after(exchange, self.round, self._model)
        self._exchanges.append(exchange)

    def _check_size(self, clients: int) -> None:
        cell = self.options.scenario
        check_cohort_size(clients, cell)
        for scheme in self.options.schemes:
            check_size(clients, *scheme)


def _assumptions(beliefs: Beliefs) -> dict[str, float]:
    """The figures behind the cycle counts, typical of the pool, for run.json."""
    world, dense = beliefs.now.world, CYCLES_PER_PARAMETER * beliefs.now.model.parameters
    return {
        "local_epochs": float(beliefs.passes().mean()),
        "cycles_per_sample": float(np.nan_to_num(world.cycles_per_sample, nan=dense).mean()),
        "alpha": float(np.median(world.hardware.alpha)),
    }
