"""The steps of a round: channel, cohort, send, receive, record. `Run` and Flower call these."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.aggregation.mean import Model
from fl_mmimo.aggregation.step import Memory, ServerStep
from fl_mmimo.allocation.allocate import check_size
from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import collecting, warn
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.compression.client import Arrays
from fl_mmimo.compression.wire import PayloadError
from fl_mmimo.engine.coding import CodedModel, Coder, Decoded, Offer, Upload
from fl_mmimo.engine.evaluating import Ask, Evaluator
from fl_mmimo.engine.options import Options
from fl_mmimo.engine.run_state import RunState
from fl_mmimo.engine.uplinks import uplink_for
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds import batteries, warnings
from fl_mmimo.rounds.estimates import Estimates
from fl_mmimo.rounds.history import Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.planning import Plan, make_plan
from fl_mmimo.rounds.replies import Advice, Answer, Reader, ReplyRules
from fl_mmimo.rounds.settling import missed_deadline, settle
from fl_mmimo.rounds.turns import USED, Exchange, Outcome, Phase, Reply
from fl_mmimo.selection.registry import reads_updates
from fl_mmimo.selection.updates import Arrival, Observation
from fl_mmimo.selection.view import Policy, SelectionView, checked_choice, checked_state

MAX_IDLE_ROUNDS = 10
# These end by themselves, or are the strategy's own decision.
_NO_FAULT = (Outcome.BATTERY, Outcome.EXHAUSTED, Outcome.DISCARDED)


class Dispatch(NamedTuple):
    """A client's instructions for one turn of training, and its model if that is compressed."""

    samples: int | None  # that a policy has ordered
    first_sample: int  # at which such a turn begins
    batch: int | None  # likewise
    coded: CodedModel | None  # under compression


class Receipt(NamedTuple):
    """How a client's turn ended."""

    outcome: Outcome
    decoded: Arrays  # in the place of its update's payloads


class Engine:
    """Takes a run through its rounds.

    Its `state`, `policy_state`, `observation` and `memory` are all that a round leaves to the next.
    """

    def __init__(self, options: Options, advice: Advice) -> None:
        self.options, self.state, self.rules = options, RunState(options), options.rules
        self.advice = advice  # a wrapper changes it once it knows the launcher
        self.evaluator = Evaluator(self.state, self.rules, self.read)
        self.uplink = uplink_for(options)
        self.policy_state: dict[str, Any] = {}
        self.observation = Observation()
        self.step, self.memory = ServerStep.named(options.server_step), Memory()
        self.announced = 0  # the last round that on_round has had
        self._coder = Coder(self.state) if options.compression else None
        self._orders: dict[int, Order] = {}
        self._offers: Mapping[int, Offer] = {}
        self._plan: Plan | None = None
        self._unaggregated: Exchange | None = None
        self._before = self.policy_state, self.observation, self.memory, self.state.frozen

    @property
    def ledger(self) -> Ledger:
        """The rounds that have been recorded."""
        return self.state.ledger

    def begin(
        self, round_: int, connected: Sequence[int], names: Mapping[int, str], model: Download
    ) -> None:
        """Step 1: move the channels on to this round."""
        if round_ <= self.state.round:
            raise InputError("This wrapper has already run. Create a new one for each run.")
        warnings.on_model(self.state.model, model)
        self._orders, self._plan = {}, None
        self._before = self.policy_state, self.observation, self.memory, self.state.frozen
        self.state.open_round(round_, connected, names, model)

    def choose(
        self, policy: Policy, cohort_size: int, ask: Ask, allowed: Sequence[int] | None = None
    ) -> list[int]:
        """Step 2: the policy's cohort out of the `allowed`, or nobody if nobody is available."""
        self._check_size(cohort_size)
        self._orders, name, now = {}, str(self.options.selection), self.state.now
        available = now.world.reachable & now.alive
        if allowed is not None:
            available &= np.isin(np.arange(now.world.count), allowed)
        if not (cohort_size and available.any()):
            return []
        available.setflags(write=False)
        view = SelectionView(
            cohort_size=cohort_size,
            available=available,
            rng=generator(self.options.seed, Stream.SELECTION, self.state.round),
            state=checked_state(name, self.policy_state),  # a copy, should the round be abandoned
            _updates=self.observation.updates or self.observation.absent_because,
            _now=now,
            _rules=self.rules,
            _probe=lambda clients: self.evaluator.probe(clients, ask),
            _advice=self.advice,
            server_step=self.step.kind,
        )
        cohort, orders = checked_choice(name, policy(view), view)
        self._orders = {client: order.under(now.rates) for client, order in orders.items()}
        self.policy_state = checked_state(name, view.state)
        return cohort

    def send(self, offers: Mapping[int, Offer]) -> dict[int, Dispatch]:
        """Step 3: code and plan the downloads. Returns those of the clients that are to train."""
        now, coded, self._offers = self._now, dict[int, CodedModel](), offers
        self._check_size(sum(now.alive[c] and now.world.reachable[c] for c in offers))
        downloads = {client: offer.download for client, offer in offers.items()}
        if self._coder:
            self._coder.forget()
            for client, offer in offers.items():
                order = self.uplink.coded_as(now.order_of(client))
                coded[client], downloads[client] = self._coder.encode(order, offer)
        plan = self._plan = make_plan(now, self.rules, Phase.TRAIN, downloads)
        next_sample = now.history.column("next_sample")
        return {
            c: Dispatch(
                now.order_of(c).samples, int(next_sample[c]), now.order_of(c).batch, coded.get(c)
            )
            for c in plan.cohort
        }

    def planned(self) -> dict[int, dict[str, float]]:
        """Each client's gain, powers, times, frequency, SINR and rate, as planned by `send`."""
        return self._plan.shares if self._plan and self._plan.cohort else {}

    def read(self, client: int, answer: Answer, plan: Plan | None = None) -> Reply:
        """A client's reply to a plan, by default that of training.

        Raises:
            InputError: If nothing tells the turn's work.
        """
        options, plan = self.options, plan or self._plan
        assert plan is not None
        rules = ReplyRules(
            self.advice, options.loss_key, options.cpu_time, options.stored_cycles_per_sample
        )
        return Reader(plan.now, rules, plan.phase, client, plan.offers[client], answer).reply()

    def receive(
        self,
        uploads: Mapping[int, Upload],
        summed: bool = False,
        on_unread: Callable[[list[int]], None] = lambda _: None,
    ) -> dict[int, Receipt]:
        """Step 4: decode the updates, and charge the round for what really happened.

        `summed` says that the updates came as one sum. If the run is compressed and no coded array
        could be read, `on_unread` gets the clients at fault before they are charged as failures.
        """
        plan, self._plan = self._plan, None
        if plan is None:
            return {}
        uploads = {client: uploads[client] for client in plan.cohort if client in uploads}
        with self.abandoning_on_error():
            if summed:
                self.uplink.check_single_updates("secure aggregation")
            replies, decoded = self._replies(plan, uploads, on_unread)
            plan, replies = self.uplink.carried(plan, self._offers, uploads, replies, decoded)
            exchange = self._unaggregated = settle(plan, replies, summed)
        if error := missed_deadline(plan, exchange):
            self.abort()
            raise error
        warnings.on_training(plan.now, exchange, summed)
        self._observe(exchange, uploads, decoded, summed or not self.uplink.shows_updates)
        arrays = self.uplink.delivered(plan, exchange, decoded)
        return {
            turn.client: Receipt(turn.outcome, arrays.get(turn.client, {}))
            for turn in exchange.turns
        }

    def aggregated(self, used: bool) -> None:
        """Say whether the server made use of the updates."""
        exchange, self._unaggregated = self._unaggregated, None
        if exchange:
            self.state.book(exchange if used else exchange.discarded())

    def stepped(self, model: Model, mean: Model) -> Model:
        """The next model, by the server's step from the round's model and its updates' mean."""
        if self.step.kind and not self.memory.rounds:
            self.state.recorder.note(server_step_flops=self.step.flops(model))
        following, self.memory = self.step.taken(model, mean, self.memory)
        return following

    def record(self) -> bool:
        """Step 5: write the round into the ledger. Returns whether there was one to write."""
        self.receive({})  # if no reply has come at all
        if not (state := self.state).is_open:
            return False
        self.aggregated(used=False)  # if aggregation raised
        self.evaluator.settle({})
        training = [each for each in state.exchanges if each.phase is Phase.TRAIN]
        if "work" not in state.ledger.settings and state.history.any("upload_share"):
            state.recorder.note(work=Estimates(state.now).typical_work())
        state.record_round(batteries.gone_flat(state.now, self.rules, training))
        _check_progress(state.ledger)
        return True

    def end(self) -> bool:
        """Record the round if it is still open, once no more of its accuracy is to come."""
        recorded = self.record()
        self.state.accuracy.remark()
        row = self.ledger.rounds[-len(self.options.schemes)] if self.ledger.rounds else None
        if row and self.options.on_round and self.announced < row["round"] <= self.state.round:
            self.announced = row["round"]
            self.options.on_round(dict(row))
        return recorded

    def abort(self) -> None:
        """Before an error leaves the run: record a round whose training has spent its energy."""
        booked = any(exchange.phase is Phase.TRAIN for exchange in self.state.exchanges)
        # Neither a full disk nor a note that the user has made an error may hide the cause.
        with suppress(FlMmimoError), collecting([], quiet=True):
            try:
                if self._unaggregated or (booked and self.state.is_open):
                    self.record()
            finally:
                self.state.recorder.set_status(Status.FAILED)

    def abandon(self) -> None:
        """Forget a round that has begun, but that its clients will never finish."""
        self._plan = self._unaggregated = None
        if self.state.abandon_round():
            self.policy_state, self.observation, self.memory, self.state.frozen = self._before

    @contextmanager
    def abandoning_on_error(self) -> Iterator[None]:
        """If this block fails or is interrupted, its round leaves no row."""
        try:
            yield
        except BaseException:
            self.abandon()
            raise

    def reason_to_stop(self) -> Status | None:
        """Why no further round should run, if there is a reason."""
        options, ledger = self.options, self.state.ledger
        if not ledger.rounds:
            return None
        if options.target_accuracy and self.state.accuracy.has_reached(options.target_accuracy):
            return Status.TARGET
        if options.energy_budget_j and ledger.energy_j >= options.energy_budget_j:
            return Status.BUDGET
        return None if ledger.rounds[-1]["alive"] else Status.BATTERIES

    def note_status(self, otherwise: Status) -> None:
        """Put the reason to stop, or else this status, into run.json."""
        self.state.recorder.set_status(self.reason_to_stop() or otherwise)

    def metrics(self) -> dict[str, float]:
        """The leading scheme's figures for the open round so far."""
        exchanges = self.state.exchanges if self.state.is_open else []
        energy_j = sum(each.energy_j(self.rules.lead) for each in exchanges) + 0.0
        return {
            "energy_j": energy_j,
            "cumulative_energy_j": self.state.ledger.energy_j + energy_j,
            "latency_s": sum(each.latency_s for each in exchanges) + 0.0,
        }

    @property
    def _now(self) -> Situation:
        return replace(self.state.now, orders=self._orders)

    def _replies(
        self, plan: Plan, uploads: Mapping[int, Upload], on_unread: Callable[[list[int]], None]
    ) -> tuple[dict[int, Reply], dict[int, Arrays]]:
        """The replies that can be read, and the arrays of those that were coded."""
        cohort = plan.cohort

        def reply(client: int) -> Reply:
            return uploads[client].reply or self.read(client, uploads[client].answer, plan)

        if self._coder is None:
            if plain := [client for client, each in uploads.items() if not each.has_own_size]:
                warnings.on_upload(uploads[plain[0]].plain().values(), plan.offers[plain[0]])
            return {client: reply(client) for client in uploads}, {}
        found = self._coder.decode(uploads)
        decoded = {client: each for client, each in found.items() if isinstance(each, Decoded)}
        if cohort and not any(each.arrays for each in decoded.values()):
            on_unread([client for client in cohort if client not in decoded])
        for client, fault in found.items():
            if isinstance(fault, PayloadError):
                warn(
                    "unreadable-update",
                    "A coded update couldn't be read, so its client counts as failed.",
                    f"Of client {client} in round {self.state.round}: {fault}.",
                )
        return (
            {c: reply(c)._replace(coded_values=d.rounded_values) for c, d in decoded.items()},
            {client: each.arrays for client, each in decoded.items()},
        )

    def _observe(
        self,
        exchange: Exchange,
        uploads: Mapping[int, Upload],
        decoded: Mapping[int, Arrays],
        summed: bool,
    ) -> None:
        """Measure the updates that arrived, if the policy reads them. This forgets the offers."""
        offers, self._offers = self._offers, {}
        if not reads_updates(self.options.policy):
            return

        def arrival(client: int) -> Arrival:
            received = {**uploads[client].plain(), **decoded.get(client, {})}
            return Arrival(offers[client].arrays(), received, uploads[client].answer)

        clients = sorted(turn.client for turn in exchange.turns if turn.outcome in USED)
        self.observation = self.observation.after(self.state.round, clients, arrival, summed)

    def _check_size(self, clients: int) -> None:
        for scheme in self.options.schemes:
            check_size(clients, self.options.scenario, *scheme)


def _check_progress(ledger: Ledger) -> None:
    """Tell of a round in which nobody trained, and refuse to go on like that."""
    last = ledger.rounds[-1]
    if last["trained"]:
        return
    why = _outcomes_since(ledger, last["round"])
    warn("idle-round", "Nobody trained in at least one round.", _in_words(why, last["round"]))
    recent = ledger.rounds[-MAX_IDLE_ROUNDS * len(ledger.schemes) :]
    idle = {row["round"] for row in recent if not row["trained"]}
    if len(idle) < MAX_IDLE_ROUNDS or not last["alive"]:
        return
    if _outcomes_since(ledger, min(idle)).keys().isdisjoint(_NO_FAULT):
        raise FlMmimoError(
            f"Nobody has trained for {MAX_IDLE_ROUNDS} rounds. {_in_words(why, last['round'])} "
            "See the ledger, then lengthen deadline_s or repair the clients."
        )


def _outcomes_since(ledger: Ledger, round_: int) -> Counter[str]:
    outcomes, lead = Counter[str](), ledger.schemes[0]
    for row in reversed(ledger.clients):
        if row["round"] < round_:
            break
        if (row["design"], row["method"], row["phase"]) == (*lead, Phase.TRAIN):
            outcomes[row["outcome"]] += 1
    return outcomes


def _in_words(outcomes: Counter[str], round_: int) -> str:
    counts = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
    return f"In round {round_}: {counts or 'nobody was chosen'}."
