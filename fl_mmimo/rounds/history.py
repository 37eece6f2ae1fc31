"""The server's record of each client from earlier rounds, and the present round's situation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import Design
from fl_mmimo.cell.devices import FLOPS_PER_CYCLE
from fl_mmimo.cell.idle_energy import Clock, Memories
from fl_mmimo.cell.population import World
from fl_mmimo.compression.costs import Rates
from fl_mmimo.physics.energy import freeze_arrays
from fl_mmimo.physics.problem import Floats, Ints, Mask
from fl_mmimo.rounds.analog import AnalogSum
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.turns import HEARD, LEFT_OUT, USED, Exchange, Outcome, Phase, Source, Turn

RECENT_ROUNDS = 10
Changes = dict[str, float | None]  # by field of `Known`; None leaves a field as it is


class Known(NamedTuple):
    """Sizes, work and losses from some clients' earlier turns. NaN stands for not yet seen."""

    # Its last download, over the model and the config of that round, which may change as it goes.
    # Coded sizes are scaled up to what they would be without coding, as rates change too.
    download_share: Floats
    parameter_share: Floats
    epoch_share: Floats
    # Its last reply.
    samples: Floats  # that it holds
    received_share: Floats  # all that it has received, over its download of the model
    upload_bits: Floats
    upload_share: Floats  # of its download
    loss: Floats
    loss_rms: Floats
    flops: Floats
    asked_samples: Floats
    cycles_per_sample: Floats  # of its FLOPs alone
    activations_per_flop: Floats
    updates_per_flop: Floats  # of parameters
    timed: Floats  # 1 if its work was CPU time
    ignores_orders: Floats  # 1 if it did other work than the samples last ordered
    # These start at zero.
    last_round: Floats  # in which it was chosen
    times_trained: Floats
    samples_trained: Floats  # in those updates, with repeats
    next_sample: Floats  # at which its next ordered turn begins
    spent_j: Floats
    refusals: Floats  # its latest turns in a row that its battery couldn't pay for


_ROW = {name: row for row, name in enumerate(Known._fields)}
_AT_FIRST = np.where(np.arange(len(_ROW)) < _ROW["last_round"], np.nan, 0.0)[:, None]
_OF_THE_POOL = {"flat": bool, "joined": bool, "gain_sum_db": float, "gains_seen": float}


class Precedent(NamedTuple):
    """The fewest samples and bits that one round ordered. They decide which batteries are flat."""

    fewest_samples: int | None  # of its orders, if any named samples
    had_usual_turn: bool  # whether some client had no such order
    fewest_downlink_bits: float | None  # a value, under compression
    fewest_uplink_bits: float | None
    cohort_size: int
    latency_s: float


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """Each client's record over all rounds. For speed, only those ever asked have a column."""

    asked: Ints  # in ascending order
    table: Floats  # [field of Known, asked client]
    recent: tuple[Precedent, ...] = ()
    lasting: tuple[Memories, ...] = ()  # of each scheme's clock, once a lasting cost is charged
    # These have an entry for every client of the pool.
    flat: Mask  # whose battery has given out
    joined: Mask  # who has connected; partitions may leave gaps in the numbers
    gain_sum_db: Floats
    gains_seen: Floats

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def count(self) -> int:
        """The size of the pool."""
        return self.flat.size

    @classmethod
    def of(
        cls,
        count: int,
        arrays: Mapping[str, Floats],
        recent: Iterable[Precedent] = (),
        lasting: Iterable[Memories] = (),
    ) -> "History":
        """A pool of this size, from some or all of what `arrays()` gave for its first clients."""
        table = _AT_FIRST.repeat(count, axis=1)
        pool = {name: np.zeros(count, kind) for name, kind in _OF_THE_POOL.items()}
        for name, values in (dict(zip(_ROW, table, strict=True)) | pool).items():
            if name in arrays:
                values[: arrays[name].size] = arrays[name]
        asked = np.flatnonzero((table[_ROW["last_round"]] > 0) | (table[_ROW["spent_j"]] > 0))
        return cls(
            asked=asked, table=table[:, asked], recent=tuple(recent), lasting=tuple(lasting), **pool
        )

    def arrays(self) -> dict[str, Floats]:
        """All that is kept per client, for the whole pool. Checkpoints use these names."""
        of_the_pool = {name: getattr(self, name).astype(float) for name in _OF_THE_POOL}
        return {name: self.column(name) for name in _ROW} | of_the_pool

    def column(self, name: str) -> Floats:
        """One field of `Known`, for the whole pool."""
        values = np.full(self.count, _AT_FIRST.item(_ROW[name]))
        values[self.asked] = self.table[_ROW[name]]
        return values

    def of_client(self, client: int) -> dict[str, float]:
        """Every field of `Known`, for one client."""
        at = int(self.asked.searchsorted(client))
        is_there = at < self.asked.size and self.asked[at] == client
        return dict(
            zip(_ROW, (self.table[:, at] if is_there else _AT_FIRST[:, 0]).tolist(), strict=True)
        )

    def among(self, clients: Ints) -> Known:
        """What is known of these clients, which ascend and include all that have been asked."""
        return Known(*self._widened(clients))

    def any(self, name: str) -> bool:
        """Whether some client has a value above zero in this field of `Known`."""
        return bool((self.table[_ROW[name]] > 0).any())

    @cached_property
    def most_ignore_orders(self) -> bool:
        """Whether most of the clients that have answered an order did other work."""
        ignores = self.table[_ROW["ignores_orders"]]
        return bool(np.count_nonzero(ignores == 1) > np.count_nonzero(ignores == 0))

    def asked_or(self, clients: Iterable[int]) -> Ints:
        """The clients that have been asked, and these."""
        is_listed = np.zeros(self.count, dtype=bool)
        is_listed[self.asked] = is_listed[list(clients)] = True
        return np.flatnonzero(is_listed)

    def after(self, exchange: Exchange, round_: int, model: Download) -> "History":
        """The history with one more exchange behind it."""
        training, device_j = exchange.phase is Phase.TRAIN, exchange.device_j

        def changes(turn: Turn, before: Mapping[str, float]) -> Changes:
            paid: Changes = {"spent_j": before["spent_j"] + device_j.get(turn.client, 0.0)}
            if not training:
                return paid
            return paid | {"last_round": round_} | _shown_by(turn, model) | _counts(turn, before)

        flat, recent = self.flat, self.recent
        if exhausted := [t.client for t in exchange.turns if t.outcome is Outcome.EXHAUSTED]:
            flat = flat | np.isin(np.arange(self.count), exhausted)
        if training and exchange.turns:
            recent = (*recent, _precedent(exchange))[-RECENT_ROUNDS:]
        asked, table = self._table_after(exchange.turns, changes)
        return replace(self, asked=asked, table=table, flat=flat, recent=recent)

    def knowing(self, turns: Sequence[Turn], model: Download) -> "History":
        """The history with what these turns' replies show, before their round is settled."""
        asked, table = self._table_after(turns, lambda turn, _: _shown_by(turn, model))
        return replace(self, asked=asked, table=table)

    def after_round(self, world: World, flat: Mask) -> "History":
        """The history with a round's gains, and the batteries that it has left flat."""
        after = replace(self, flat=self.flat | flat, joined=self.joined | world.connected)
        if not world.has_batteries:  # only they are judged by the mean gain
            return after
        return replace(
            after,
            gain_sum_db=self.gain_sum_db + np.nan_to_num(world.gain_db),
            gains_seen=self.gains_seen + np.isfinite(world.gain_db),
        )

    def _table_after(
        self, turns: Sequence[Turn], changes: Callable[[Turn, Mapping[str, float]], Changes]
    ) -> tuple[Ints, Floats]:
        """The asked clients and their table, with what each turn changes in its client's record."""
        clients = [turn.client for turn in turns]
        table = self._widened(asked := self.asked_or(clients))
        for turn, at in zip(turns, asked.searchsorted(clients).tolist(), strict=True):
            before = dict(zip(_ROW, table[:, at].tolist(), strict=True))
            for name, value in changes(turn, before).items():
                if value is not None:
                    table[_ROW[name], at] = value
        return asked, table

    def _widened(self, clients: Ints) -> Floats:
        if clients.size == self.asked.size:
            return self.table.copy()
        table = _AT_FIRST.repeat(clients.size, axis=1)
        table[:, clients.searchsorted(self.asked)] = self.table
        return table


def _shown_by(turn: Turn, model: Download) -> Changes:
    """What a turn of training shows of its client's messages, work and loss."""
    offered, order, reply = turn.offered, turn.order, turn.reply
    if offered is None or order is None:
        return {}
    downlink_bits = offered.bits / model.shrinkage(order.downlink_bits_per_value)
    shown = {
        # A model that is still empty is no measure of anything.
        "download_share": downlink_bits / model.bits if model.parameters else None,
        "parameter_share": offered.parameters / model.parameters if model.parameters else None,
        "epoch_share": offered.epochs and offered.epochs / (model.epochs or 1),
    }
    if reply is None or turn.outcome not in HEARD:
        return shown
    work, trained, held = reply.work, reply.trained_samples, reply.held_samples
    uplink_bits = work.uplink_bits / model.shrinkage(order.uplink_bits_per_value)
    if trained and held and not reply.obeyed and work.samples != held:  # it has stated them
        shown["epoch_share"] = trained / held / (model.epochs or 1)
    if trained and work.flops:
        shown |= {
            "flops": work.flops,
            "asked_samples": reply.asked_samples or np.nan,
            "cycles_per_sample": work.flops / FLOPS_PER_CYCLE / trained,
            "activations_per_flop": work.activations / work.flops,
            "updates_per_flop": work.parameter_updates / work.flops,
            "ignores_orders": None if reply.obeyed is None else not reply.obeyed,
        }
    return shown | {
        "samples": held,
        "received_share": work.downlink_bits / offered.bits if offered.bits else None,
        "upload_bits": uplink_bits,
        "upload_share": max(uplink_bits, 1) / max(downlink_bits, 1),
        "loss": reply.loss,
        "loss_rms": reply.loss_rms or reply.loss,
        "timed": work.cycles_source is Source.CPU_TIME,
    }


def _counts(turn: Turn, before: Mapping[str, float]) -> Changes:
    if turn.outcome in LEFT_OUT:
        return {"refusals": before["refusals"] + (turn.outcome is Outcome.BATTERY)}
    if turn.outcome not in USED:
        return {"refusals": 0}
    trained = turn.reply.trained_samples if turn.reply else 0.0
    # Should a client that obeys be taken for one that doesn't, it still gets through its data.
    is_stated = turn.work.samples_source is Source.REPORTED and turn.work.samples == trained
    advance = trained if is_stated else (turn.order and turn.order.samples) or trained
    return {
        "refusals": 0,
        "times_trained": before["times_trained"] + 1,
        "samples_trained": before["samples_trained"] + trained,
        "next_sample": before["next_sample"] + advance,
    }


def _precedent(exchange: Exchange) -> Precedent:
    orders = [turn.order for turn in exchange.turns if turn.order]
    return Precedent(
        min(filter(None, (each.samples for each in orders)), default=None),
        any(each.samples is None for each in orders),
        min(filter(None, (each.downlink_bits_per_value for each in orders)), default=None),
        min(filter(None, (each.uplink_bits_per_value for each in orders)), default=None),
        len(exchange.cohort),
        exchange.latency_s,
    )


@dataclass(frozen=True, eq=False)
class Situation:
    """The round's channels, the history so far, the server's model and the policy's orders."""

    world: World
    history: History
    model: Download
    design: Design  # the leading one
    rates: Rates | None = None  # the run's bits a value; None without compression
    orders: Mapping[int, Order] = field(default_factory=dict)
    analog: AnalogSum | None = None  # what an analog uplink sums
    samples_for_all: int | None = None  # a supposed order, for clients without one of their own

    def order_of(self, client: int) -> Order:
        """A client's order, with the run's own bits where the policy has named none."""
        return (self.orders.get(client) or Order(client)).under(self.rates)

    def clock(self, place: int = 0) -> Clock:
        """The lasting costs of the scheme at this place in the run, by default the leading one."""
        lasting = self.history.lasting
        return Clock.of(self.world.scenario, lasting[place] if lasting else {})

    @cached_property
    def battery_j(self) -> Floats:
        """What is left in each battery; infinite for a client without one."""
        if not self.world.has_batteries:
            return self.world.capacity_j
        return np.maximum(self.world.capacity_j - self.history.column("spent_j"), 0)

    @cached_property
    def alive(self) -> Mask:
        """Whose battery hasn't given out."""
        return ~self.history.flat & (self.battery_j > 0)
