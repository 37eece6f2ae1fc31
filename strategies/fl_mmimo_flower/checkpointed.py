"""A wrapper whose run can be resumed. It suits FedAvgM, and strategies that keep no state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid

from fl_mmimo.common.notes import Note
from fl_mmimo.engine import resuming
from fl_mmimo.engine.engine import Engine
from fl_mmimo_flower.message import EnergyAware, Evaluate

_MOMENTUM = "mmimo-server-momentum-"  # begins the names of its arrays, beside the model's


class Checkpointed(EnergyAware):
    """`EnergyAware` with a checkpoint after each round.

    Flower's loop counts from 1 after a resume too, so this adds the rounds done before.
    """

    _done_before = 0

    def prepare(
        self,
        about: Mapping[str, Any],
        notes: Sequence[Note],
        cycles_per_sample: float | None,
        after_round: Callable[[], None],
    ) -> None:
        """Add what the app knows to the run, and a function to call after each round."""
        options = self._engine.options
        self._engine = Engine(
            replace(
                options,
                about={**options.about, **about},
                notes=tuple(dict.fromkeys([*notes, *options.notes])),
                known_cycles_per_sample=cycles_per_sample,
                accuracy_is_fraction=True,
            ),
            self._engine.advice,
        )
        self._after_round = after_round

    def check_rounds(self, rounds: int) -> None:
        """Refuse more rounds than the client table's trace has."""
        self._engine.state.population.check_rounds(rounds)

    def resume(self) -> ArrayRecord | None:
        """Take up the run in `out`. Returns its model, or None if no round had finished."""
        self._engine, saved = resuming.resumed(self._engine.options, self._engine.advice)
        self._done_before = self._engine.state.round
        if saved is None:
            return None
        model = saved.model
        if momentum := [model.pop(key) for key in list(model) if key.startswith(_MOMENTUM)]:
            self._strategy.momentum_vector = momentum
        return ArrayRecord({key: Array(values) for key, values in model.items()})

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return super().configure_train(server_round + self._done_before, arrays, config, grid)

    def _watched(self, evaluate_fn: Evaluate) -> Evaluate:
        watched = super()._watched(evaluate_fn)

        def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            if server_round == 0:
                return None
            metrics = watched(server_round + self._done_before, arrays)
            self._engine.end()
            saved = {key: array.numpy() for key, array in arrays.items()}
            momentum = getattr(self._strategy, "momentum_vector", None) or ()
            saved |= {f"{_MOMENTUM}{at}": each for at, each in enumerate(momentum)}
            resuming.save(self._engine, saved)
            self._after_round()
            return metrics

        return evaluate
