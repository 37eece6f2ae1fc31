"""`Run`: charge a training loop of your own to the cell."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from os import PathLike
from types import TracebackType
from typing import Any, Self, SupportsIndex

from fl_mmimo.allocation.custom import Allocator
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common import checks
from fl_mmimo.common.errors import FlMmimoError, FlMmimoWarning, InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.engine import resuming
from fl_mmimo.engine.coding import Offer
from fl_mmimo.engine.engine import Engine
from fl_mmimo.engine.options import options_from, with_run_arguments
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.reading import TableSource
from fl_mmimo.loop import closing, saving
from fl_mmimo.loop.round import Evaluation, Round, checked_clients, evaluated
from fl_mmimo.loop.turn import NewMeter
from fl_mmimo.loop.weights import Models, OwnModels, Weights
from fl_mmimo.meter.metering import Meter
from fl_mmimo.records.checkpoint import Checkpoint
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.replies import Advice, Answer
from fl_mmimo.selection.schedulers import uniform
from fl_mmimo.selection.view import Policy

ADVICE = Advice(
    meter="the meter",
    measure=(
        "leave the run's meter on and train inside `for turn in this:`, or train inside "
        "`with fl_mmimo.Meter() as meter:` and give upload work=meter.work,"
    ),
    order="turn.samples",
    in_metrics=False,
)


@with_run_arguments
class Run:
    """Charges each round of your own training loop to a massive-MIMO cell, at the least energy.

    Example:
        >>> import numpy as np
        >>> weights = [np.zeros(1000, np.float32)]
        >>> with Run(20, design="sb") as run:
        ...     for _ in range(3):
        ...         this = run.round(weights, cohort_size=5)
        ...         for turn in this:
        ...             turn.upload([turn.model[0] + 1], samples=600, flops=4e8)
        ...         weights = this.next_model
        >>> print(f"{run.ledger.energy_j:.2g} J in {run.rounds} rounds")
        0.0017 J in 3 rounds

    Args:
        num_clients: The size of the pool. Clients are numbered from 0.
        <arguments>
        meter: Whether to count each turn's work. Counting slows torch somewhat, so switch it off
            if you give `flops` or declare `cycles_per_sample`.
        resume: Whether to go on from what `save` left in `out`, if anything. Then call `restore`.

    Raises:
        InputError: If an argument is invalid, or `out` holds a run already.
    """

    def __init__(
        self,
        num_clients: int,
        design: str | Sequence[str] = "sb",
        *,
        method: str | Allocator = "newton",
        scenario: Scenario | str | PathLike[str] | None = None,
        selection: str | Policy | None = None,
        seed: int = 0,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        on_infeasible: str = "drop",
        clients: ClientTable | TableSource | None = None,
        samples: Sequence[float] | None = None,
        accuracy_key: str | None = None,
        lower_is_better: bool | None = None,
        loss_key: str | None = None,
        cpu_time: bool = False,
        charge_evaluation: bool = False,
        energy_budget_j: float | None = None,
        target_accuracy: float | None = None,
        hold: int = 1,
        compression: str | float | None = None,
        exact: Sequence[str | int] | None = None,
        server_step: str | None = None,
        on_round: Callable[[dict[str, Any]], object] | None = None,
        meter: bool = True,
        resume: bool = False,
    ) -> None:
        arguments = locals() | {"overwrite": overwrite or resume}
        self._pool = range(checks.whole("num_clients", num_clients))
        self._new_meter = _meters(checks.flag("meter", meter), cpu_time)
        if resume and (overwrite or out is None):
            raise InputError("resume goes on in a run's folder. Give out=, and no overwrite.")
        options = options_from(arguments, about={"num_clients": len(self._pool)})
        self._latest: Round | None = None  # which is falsy if its cohort is empty
        self._is_closed, self._engine = False, Engine(options, ADVICE)
        self._saved: Checkpoint | None = None
        self._engine.state.population.check_count(len(self._pool))
        if resume:
            self._engine, self._saved = resuming.resumed(options, ADVICE)

    def __repr__(self) -> str:
        ledger = self._engine.ledger
        spent = f"{len(ledger.rows_of())} rounds, {ledger.energy_j:.4g} J"
        return f"<Run of {len(self._pool)} clients: {spent}, {ledger.settings['status']}>"

    @property
    def ledger(self) -> Ledger:
        """The record of every round whose turns are over."""
        if self._latest is not None:
            self._latest._record()
        return self._engine.ledger

    @property
    def seed(self) -> int:
        """The run's seed, by which your loop should seed its own draws too."""
        return self._engine.options.seed

    @property
    def rounds(self) -> int:
        """The number of rounds that are over. A resumed run counts on from its last `save`."""
        rows, state = self.ledger.rounds, self._engine.state
        last = int(rows[-1]["round"]) if rows else 0
        return last if last <= state.round or self.stopped else state.round

    @property
    def stopped(self) -> bool:
        """Whether the target, the energy budget or the batteries have ended the run."""
        if not self.ledger.rounds:
            return False
        with self._engine.state.noting():
            return bool(self._engine.reason_to_stop())

    def round(
        self,
        model: Any,
        clients: Iterable[SupportsIndex] | None = None,
        *,
        cohort_size: int | None = None,
        models: OwnModels | None = None,
        probe: Evaluation | None = None,
    ) -> Round:
        """Begin the next round, and end the one before it.

        Args:
            model: What the server sends: a torch module or `state_dict`, a Keras model, or nested
                lists and dictionaries of numpy, torch, Keras or JAX arrays. Turns get it back in
                the same form; a module as its `state_dict`, and a Keras model as its weights.
            clients: The numbers of the clients that you have chosen, in the order of their turns.
            cohort_size: In place of `clients`, how many the run's `selection` may choose. Without
                a policy, they are drawn uniformly by the seed.
            models: What each client is sent in place of `model`, as in clustered or personalised
                learning: a mapping or a function from its number. Only that is charged to it.
            probe: For a policy that asks for fresh losses. It is called as `probe(client, model)`,
                and returns the loss; or the loss and the number of samples; or those and its FLOPs,
                where the meter can't count them. Probes are charged.

        Returns:
            The round. Iterate over it for the clients' turns, then read its `updates`.

        Raises:
            InputError: If the run has stopped or is closed, or the last round has turns left.
            InfeasibleError: If the deadline can't be met, and the run can't go on like that.
        """
        engine, cohort = self._engine, self._cohort(clients, cohort_size)
        weights = Weights(model)
        if not weights.arrays:
            raise InputError("The model holds no array. Give the weights that the server sends.")
        self._between_rounds("round")
        with engine.state.noting():
            if reason := engine.reason_to_stop():
                raise InputError(
                    f"The run has ended after round {self.rounds}: {reason.sentence}. Leave your "
                    "loop once run.stopped is true."
                )
            if models is None:
                _note_models_by_client(model, self._pool)
            sent_to = Models(weights, models)
            with engine.abandoning_on_error():
                engine.begin(engine.state.round + 1, self._pool, {}, weights.download)
                if isinstance(cohort, int):
                    cohort = self._choose(cohort, sent_to, probe)
                sent = engine.send(
                    {
                        k: Offer(sent_to[k].download, sent_to[k].codable, is_local=True)
                        for k in cohort
                    }
                )
        in_order = {k: (sent_to[k], sent[k]) for k in cohort if k in sent}
        self._latest = Round(engine, in_order, self._new_meter, weights if models is None else None)
        return self._latest

    def save(self, model: Any) -> None:
        """End the latest round, and store a checkpoint from which `resume=True` goes on.

        Args:
            model: All that your loop needs to go on: what `round` takes, optimisers or their
                `state_dict`, text, numbers and None, in any nest of lists and dictionaries.

        Raises:
            InputError: If it holds anything else, or the run has no folder, no round yet, or a
                round with turns left.
        """
        self._between_rounds("save")
        if not (self._engine.options.out and self.rounds):
            raise InputError("save needs a run folder and a finished round. Give the run out=.")
        resuming.save(self._engine, *saving.packed(model))

    def restore(self, model: Any) -> Any:
        """Get back what `save` stored, after `Run(..., resume=True)`.

        Args:
            model: The same kind of thing as was saved, as it is at the start of training.

        Returns:
            What was saved, or else a copy of `model`. Arrays take the kind and the device of those
            in `model`, and a module or an optimiser comes as its `state_dict`.

        Raises:
            InputError: If the checkpoint holds other arrays than `model`.
        """
        saved = self._saved
        arrays, layout = (saved.model, saved.layout) if saved else saving.packed(model)
        restored, self._saved = saving.unpacked(arrays, layout, model), None
        return restored

    def close(self) -> None:
        """End the run, and write its status and its plot. Leaving `with Run(...)` does this too."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._is_closed:
            return
        self._is_closed, engine = True, self._engine
        try:
            if self._latest is not None:
                with suppress(*((FlMmimoError, FlMmimoWarning) if error else ())):  # it comes first
                    self._latest._give_up()
        except BaseException as later:
            error = later
            raise
        finally:
            with engine.state.noting():
                has_ended = engine.reason_to_stop()
            closing.close(engine, None if has_ended else error)

    def _between_rounds(self, call: str) -> None:
        if self._is_closed:
            raise InputError(f"The run is closed, so it is too late for {call}. Create a new Run.")
        if self._saved is not None:
            raise InputError("The run has been resumed. First get its model from run.restore(...).")
        if self._latest is not None:
            self._latest._end()
            self._latest._check_step()

    def _cohort(self, clients: Iterable[SupportsIndex] | None, size: int | None) -> list[int] | int:
        """The user's own cohort, or the size of one that is to be chosen."""
        options = self._engine.options
        if (clients is None) == (size is None):
            raise InputError("Give a round either its clients=[...] or a cohort_size.")
        if clients is None:
            return min(checks.whole("cohort_size", size), len(self._pool))
        if options.policy:
            raise InputError(
                f"The policy {options.selection!r} chooses this run's clients. Give cohort_size "
                "in place of clients, or leave out selection."
            )
        return checked_clients(clients, len(self._pool))

    def _choose(self, size: int, sent_to: Models, probe: Evaluation | None) -> list[int]:
        engine, options = self._engine, self._engine.options

        def ask(clients: list[int]) -> Mapping[int, Answer]:
            if probe is None:
                raise InputError(
                    f"The policy {options.selection!r} asks clients for their losses. Give "
                    "run.round a function for that: probe=lambda client, model: loss."
                )
            return evaluated({k: sent_to[k] for k in clients}, probe, "loss", self._new_meter)

        if options.policy is None:
            engine.state.recorder.note(cohorts_drawn_by="random")
        return engine.choose(options.policy or uniform, size, ask)


def _note_models_by_client(model: Any, pool: range) -> None:
    if not (isinstance(model, Mapping) and len(model) > 1):
        return
    if all(isinstance(key, Integral) and key in pool for key in model):
        warn(
            "whole-mapping",
            "The model is a mapping with numbers as keys, and all of it is sent to each client. "
            "If it holds a model for each client, give it as models=.",
        )


def _meters(counts: bool, times: bool) -> NewMeter:
    """What starts the meter of each turn, if the run needs a count or the CPU time."""
    return lambda: Meter(counts) if counts or times else None
