"""The state of a run: the open round's world and exchanges, the history, and the ledger."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from operator import itemgetter

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.cell.population import Population
from fl_mmimo.common.errors import FlMmimoError
from fl_mmimo.common.notes import collecting
from fl_mmimo.common.streams import Lots
from fl_mmimo.compression.costs import rates_of
from fl_mmimo.engine.accuracy import Accuracy
from fl_mmimo.engine.options import Options
from fl_mmimo.physics.problem import Mask
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.recorder import Recorder
from fl_mmimo.records.rows import Status
from fl_mmimo.rounds import warnings
from fl_mmimo.rounds.analog import AnalogSum
from fl_mmimo.rounds.history import History, Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.turns import Exchange


class RunState:
    """Holds a run's ledger, its history and the open round's exchanges. Clients count from 0."""

    def __init__(self, options: Options) -> None:
        self.options, self.notes = options, list(options.notes)
        self.recorder = Recorder(options.settings(), options.out, options.overwrite)
        self.population = Population(
            options.scenario,
            Lots(options.seed, options.lot_names),
            options.table,
            options.samples,
            options.cycles_per_sample,
        )
        self.accuracy = Accuracy(options, self.recorder)
        self.round, self.history = 0, History.of(0, {})
        self._before = self.round, self.history
        self.is_open, self.model = False, Download(0, 0)
        self.frozen = frozenset[str]()  # the arrays that the latest training left unchanged
        self.exchanges: list[Exchange] = []

    @property
    def ledger(self) -> Ledger:
        """The rounds that have been recorded."""
        return self.recorder.ledger

    @property
    def now(self) -> Situation:
        """The latest round as it stands, without a policy's orders."""
        design = design_named(self.options.schemes[0].design)
        rates = rates_of(self.options.compression)
        analog = AnalogSum(int(self.model.parameters)) if design.sums else None
        return Situation(self.world, self.history, self.model, design, rates, analog=analog)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Store the notes of this block with the run."""
        try:
            with collecting(self.notes):
                yield
        except BaseException:
            with suppress(FlMmimoError):  # a full disk must not hide the cause
                self.recorder.keep_notes(self.notes)
            raise
        self.recorder.keep_notes(self.notes)

    def open_round(
        self, round_: int, connected: Sequence[int], names: Mapping[int, str], model: Download
    ) -> None:
        """Move the channels on to this round. The first one creates the run folder."""
        if self.ledger.folder and self.recorder.opened and not self.recorder.is_writing:
            self.forget_later_rounds()
            self.recorder.set_status(Status.UNFINISHED)
        self._before = self.round, self.history
        self.round, self.model = round_, model
        self.connect(connected, names)
        if not self.ledger.rounds:
            self.recorder.note(model_bits=model.bits)
        self.recorder.open()
        self.accuracy.new_round()
        self.is_open, self.exchanges = True, []

    def forget_later_rounds(self) -> None:
        """Drop what a resumed run's ledger has from after its checkpoint. The folder keeps it."""
        for rows in (self.ledger.rounds, self.ledger.clients):
            del rows[bisect_right(rows, self.round, key=itemgetter("round")) :]

    def connect(self, connected: Sequence[int], names: Mapping[int, str]) -> None:
        """Say anew who is connected in the open round."""
        history = self.history
        self.world = self.population.world(self.round, connected, history.count, names)
        if self.world.count > history.count:
            arrays = history.arrays()
            self.history = History.of(self.world.count, arrays, history.recent, history.lasting)

    def book(self, exchange: Exchange) -> None:
        """Add a settled exchange to the open round, and run each scheme's clock through it."""
        now = self.now
        warnings.on_estimates(now, exchange)
        if exchange.schemes and now.clock():
            steps = [
                now.clock(place).advanced(exchange.cohort, timed.allocation)
                for place, timed in enumerate(exchange.schemes.values())
            ]
            surcharges, clocks = zip(*steps, strict=True)
            exchange = replace(
                exchange, surcharges=dict(zip(exchange.schemes, surcharges, strict=True))
            )
            self.history = replace(self.history, lasting=tuple(each.memories for each in clocks))
        self.history = self.history.after(exchange, self.round, self.model)
        self.exchanges.append(exchange)

    def record_round(self, flat: Mask, known: Mapping[str, float | None] | None = None) -> None:
        """Write the open round into the ledger. It has left these batteries flat.

        `known` are columns of rounds.csv that a replay takes from its source.
        """
        self.is_open, self.history = False, self.history.after_round(self.world, flat)
        self.recorder.note(num_clients=self.world.count)
        self.recorder.record(self.now, self.exchanges, known or self.accuracy.scores())

    def abandon_round(self) -> bool:
        """Forget a round that hasn't been recorded, as if it had never begun. Says if it did."""
        if self.ledger.rounds and self.ledger.rounds[-1]["round"] >= self.round:
            return False
        self.is_open, (self.round, self.history) = False, self._before
        return True
