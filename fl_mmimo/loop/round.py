"""One round of the user's own loop: its turns, their updates, and its accuracy."""

import math
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, SupportsIndex

from fl_mmimo.aggregation.mean import Model, weighted_mean
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.engine.engine import Dispatch, Engine
from fl_mmimo.loop.turn import NewMeter, Sent, Turn, Update, number
from fl_mmimo.loop.weights import Weights
from fl_mmimo.meter.metering import Meter
from fl_mmimo.meter.static_flops.flops import Flops
from fl_mmimo.rounds.replies import STATED, Answer
from fl_mmimo.rounds.turns import USED

# From a client's number and a model to a figure, alone or with the samples and FLOPs behind it.
Evaluation = Callable[[int, Any], float | tuple[float, ...]]


class Round:
    """A round that `Run.round` has begun. Iterate over it for the turns, then read `updates`.

    Attributes:
        number: The round's number, from 1.
        clients: Those that train, in the order of their turns. A client that is unavailable, too
            slow for the deadline or short of battery has been left out.
    """

    def __init__(
        self,
        engine: Engine,
        dispatches: Mapping[int, tuple[Weights, Dispatch]],
        new_meter: NewMeter,
        model: Weights | None,
    ) -> None:
        self._model = model  # None if each client is sent its own
        self._next: Model | None = None
        self._averaged: Model | None = None
        self.number, self.clients = engine.state.round, tuple(dispatches)
        self._engine, self._new_meter = engine, new_meter
        self._waiting = deque(dispatches.items())
        self._sent: dict[int, Sent] = {}
        self._open: list[Turn] = []  # until their uploads have been collected
        self._looping = self._looped = self._at_once = self._is_over = False
        self._was_read = self._is_altered = False  # by coding or by losses
        self._updates: list[Update] | None = None

    def __repr__(self) -> str:
        return f"Round(number={self.number}, clients={self.clients})"

    def __len__(self) -> int:
        return len(self.clients)

    def __iter__(self) -> Iterator[Turn]:
        self._check_unused()
        return self._one_by_one()

    @property
    def turns(self) -> list[Turn]:
        """All turns, open at once and without a meter, for threads, processes or Ray tasks.

        Count each one's work with a `Meter`, and give that to its `upload`, in any order.

        Raises:
            InputError: If the round's turns have been taken one by one.
        """
        if not (self._at_once and self._open):
            self._check_unused()
            self._at_once = True
            self._open += [self._next_turn(None) for _ in range(len(self._waiting))]
        return list(self._open)

    @property
    def updates(self) -> list[Update]:
        """The updates that reached the server, in the order of the turns. This settles the round.

        The list lacks clients that uploaded nothing or whose update was lost, and may be empty.

        Raises:
            InputError: If the turns haven't been taken yet.
            InfeasibleError: If the round missed its deadline, and the run can't go on like that.
        """
        self._engine.uplink.check_single_updates("this.updates")
        self._was_read = True
        return list(self._settled("updates"))

    @property
    def next_model(self) -> Any:
        """The updates' mean, weighted by their `samples`, after the run's `server_step` if any.

        It is the round's own model if nothing arrived. This settles the round.

        Raises:
            InputError: If the updates aren't new versions of one model.
        """
        model, following = self._stepped("next_model")
        return model.copied_from(following)

    @property
    def averaged_model(self) -> Any:
        """A running mean of each round's `next_model`, to test and to ship. It costs no joules."""
        model, following = self._stepped("averaged_model")
        return model.copied_from(self._averaged or following)

    def _stepped(self, call: str) -> tuple[Weights, Model]:
        if self._model is None:
            raise InputError(f"With models=, there is no one {call}. Aggregate this.updates.")
        updates, engine, self._was_read = self._settled(call), self._engine, True
        if self._next is None:
            if engine.state.round != self.number:
                raise InputError(f"Read round {self.number}'s {call} before the next one begins.")
            counts = [each.samples for each in updates]
            if None in counts and any(counts):
                raise InputError("Some updates have samples and some don't. Give all their weight.")
            weights = [1.0 if each is None else each for each in counts]
            model = self._next = self._model.by_name()
            if any(weights):
                arrived = [Weights(each.model).by_name() for each in updates]
                self._next = engine.stepped(model, weighted_mean(model, arrived, weights))
            self._averaged = engine.memory.averaged(self._next)
        return self._model, self._next

    def report(self, accuracy: float | None = None, **metrics: float) -> None:
        """Record how good the aggregated model is. This is optional, and ends the round.

        Args:
            accuracy: The test accuracy, as a fraction or in per cent.
            **metrics: Another measure of quality, under the name that is the run's `accuracy_key`.

        Raises:
            InputError: If the turns haven't been taken, or the round has ended.
        """
        given = metrics | ({} if accuracy is None else {"accuracy": accuracy})
        figures = {name: number(name, value) for name, value in given.items()}
        self._settled("report", needs_open=True)
        with self._engine.state.noting():
            self._engine.state.accuracy.report("central", figures or None)
        self._end()

    def evaluate(
        self, model: Any, test: Evaluation, clients: Iterable[SupportsIndex] | None = None
    ) -> float | None:
        """Have clients test a model on their own data. Under `charge_evaluation`, they pay for it.

        Args:
            model: The model to test, in any form that `Run.round` takes.
            test: Called as `test(client, model)`. It returns the accuracy; or the accuracy and
                the number of samples tested; or those and its FLOPs, where the meter can't count
                them.
            clients: Who is asked. The default is the round's clients.

        Returns:
            The mean accuracy, weighted by the samples, or None if nobody could answer. The ledger
            has it as `federated_accuracy`.

        Raises:
            InputError: If the turns haven't been taken, or the round has ended.
        """
        engine, state, weights = self._engine, self._engine.state, Weights(model)
        asked = self.clients if clients is None else checked_clients(clients, state.world.count)
        self._settled("evaluate", needs_open=True)
        if engine.options.charge_evaluation and not state.is_open:
            raise InputError(
                f"Round {self.number} went into the ledger when run.ledger or run.stopped was "
                "read. Call evaluate before that."
            )
        key, charged = state.accuracy.keys[0], engine.evaluator.charges
        with state.noting():
            if charged:
                able = engine.evaluator.plan(dict.fromkeys(asked, weights.download))
                asked = [client for client in asked if client in able]
            answers = evaluated(
                dict.fromkeys(asked, weights),
                test,
                key,
                self._new_meter if charged else lambda: None,
            )
            if charged:
                ends = engine.evaluator.settle(answers)
                answers = {c: answer for c, answer in answers.items() if ends[c] in USED}
            return state.accuracy.report_mean(answers.values())

    def _check_unused(self) -> None:
        has_begun = self._looped or self._at_once
        used_up = self._updates is not None or self._is_over or (has_begun and not self._waiting)
        if self._looping or (used_up and self.clients):
            raise InputError(
                f"Round {self.number} gives each turn once. Loop over it once or take its `turns`, "
                "before `updates`; run.round(...) begins the next."
            )

    def _next_turn(self, meter: Meter | None) -> Turn:
        client, (weights, dispatch) = self._waiting.popleft()
        return Turn(client, weights, dispatch, meter, self._engine)

    def _one_by_one(self) -> Iterator[Turn]:
        self._looping = self._looped = True
        try:
            self._collect()
            while self._waiting and self._updates is None and not self._is_over:
                self._open = [self._next_turn(self._new_meter())]
                yield self._open[0]
                self._collect()
        finally:  # Python closes the generator when an exception or a break leaves the loop
            self._looping = False
            for turn in self._open:
                turn._stop_meter()

    def _collect(self) -> None:
        turns, self._open = self._open, []
        for turn in turns:
            turn._end()
            self._sent |= {turn.client: turn._sent} if turn._sent else {}

    @property
    def _all_turns_taken(self) -> bool:
        return not self._waiting and all(turn._is_over for turn in self._open)

    def _settled(self, call: str, needs_open: bool = False) -> list[Update]:
        if self._is_over and (needs_open or self._updates is None):
            raise InputError(
                f"Round {self.number} has ended, so it is too late for {call}. A round ends with "
                "its report, the next round, or the run's save or close."
            )
        if self._updates is not None:
            return self._updates
        if not self._all_turns_taken and (self._looping or not (self._looped or self._at_once)):
            raise InputError(
                f"Round {self.number} has turns left, so it is too early for {call}. Finish "
                "`for turn in this:` first."
            )
        self._collect()
        engine = self._engine
        with engine.state.noting():
            try:
                self._updates = self._received()
                engine.aggregated(used=True)
                if not engine.options.charge_evaluation:  # nothing more can be spent in this round
                    engine.record()
            except BaseException as error:
                self._is_over = True
                if isinstance(error, Exception):
                    engine.abort()
                engine.abandon()
                raise
        return self._updates

    def _received(self) -> list[Update]:
        sent, self._sent, declared = self._sent, {}, self._engine.state.world.samples
        if self._waiting:
            warn(
                "loop-left-early",
                "The loop over a round's turns was left early, so the remaining clients count as "
                "failed, and are charged.",
                f"Client {self._waiting[0][0]} in round {self.number} was the first.",
            )
        uploads = {client: each.upload for client, each in sent.items()}
        receipts, updates = self._engine.receive(uploads), []
        for client, (upload, weights) in sent.items():
            if receipts[client].outcome in USED:
                samples = upload.answer.weight
                if samples is None and math.isfinite(declared[client]):
                    samples = declared.item(client)
                updates.append(Update(client, weights.given_up(receipts[client].decoded), samples))
        self._is_altered = len(updates) < len(sent) or any(r.decoded for r in receipts.values())
        return updates

    def _check_step(self) -> None:
        """Before the next round: refuse a run that records a step which its loop doesn't take."""
        if self._engine.step.kind and self._updates and self._next is None:
            raise InputError(
                f"The run has a server_step, but round {self.number}'s next_model was never read. "
                "Go on with this.next_model, or leave out server_step."
            )

    def _record(self) -> None:
        """Put the round into the ledger if its turns are over. Its report may still come."""
        if self._all_turns_taken and not (self._is_over or self._looping):
            self._settled("the ledger")
        if self._updates is not None:
            with self._engine.state.noting():
                self._engine.record()

    def _end(self) -> None:
        """End a round whose turns are over."""
        if self._is_over:
            return
        if self._updates is None and not self._all_turns_taken:
            raise InputError(
                f"Round {self.number} has turns left. Finish `for turn in this:` first, or read "
                "this.updates to count them as failed."
            )
        self._settled("the next round")
        self._is_over = True
        with self._engine.state.noting():
            if self._is_altered and not self._was_read:
                warn(
                    "updates-unread",
                    "A round's updates were compressed or lost, but this.updates was never read. "
                    "Aggregate that list, or the accuracy doesn't belong to the joules.",
                )
            self._engine.end()

    def _give_up(self) -> None:
        """End a round in any state. One whose turns weren't all taken isn't charged."""
        if self._is_over or self._updates is not None or self._all_turns_taken:
            self._end()
            return
        self._collect()
        self._is_over = True
        self._engine.abandon()
        with self._engine.state.noting():
            warn(
                "loop-left-early",
                f"Round {self.number} was left before its last turn, and isn't in the ledger.",
            )


def evaluated(
    models: Mapping[int, Weights], function: Evaluation, key: str, new_meter: NewMeter
) -> dict[int, Answer]:
    """Have each client apply a user's function to its model. Its figure is the metric `key`."""
    answers = {}
    names = [(key, key), (STATED["trained_samples"], "samples"), (STATED["flops"], "FLOPs")]
    for client, weights in models.items():
        model = weights.copied()
        with new_meter() or nullcontext() as meter:
            result = function(client, model)
        figures = result if isinstance(result, tuple) and len(result) in (2, 3) else (result,)
        metrics = {
            name: number(f"Client {client}'s {title}", figure)
            for (name, title), figure in zip(names, figures, strict=False)
            if figure is not None or name == key
        }
        if isinstance(figures[-1], Flops):
            metrics |= figures[-1].metrics
        samples = metrics.get(STATED["trained_samples"])
        answers[client] = Answer(0.0, 0, samples, metrics, meter and meter.work, weights.framework)
    return answers


def checked_clients(clients: Iterable[SupportsIndex], pool: int) -> list[int]:
    """A user's client numbers, unless one is repeated or outside the pool."""
    try:
        entries = list(clients)
        numbers = [operator.index(each) for each in entries]
    except TypeError:
        raise InputError(
            f"clients must be whole numbers, such as [0, 3, 7], not {clients!r:.60}."
        ) from None
    if any("bool" in str(getattr(each, "dtype", type(each))) for each in entries):
        raise InputError("clients is a mask. Give the clients' numbers, as numpy.flatnonzero does.")
    if outside := [client for client in numbers if not 0 <= client < pool]:
        raise InputError(f"There is no client {outside[0]}: the pool has clients 0 to {pool - 1}.")
    if len(set(numbers)) < len(numbers):
        raise InputError(
            "clients lists a client twice, but a client has one turn a round. For a cohort drawn "
            "with replacement, give clients=(draws := collections.Counter(chosen)), and weight "
            "each update by its draws: turn.upload(new, samples=draws[turn.client])."
        )
    return numbers
