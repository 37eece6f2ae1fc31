"""A run's per-client record of work, sizes, losses and spent energy, kept between rounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fl_mmimo.cell.idle_energy import Memories
from fl_mmimo.cell.population import World
from fl_mmimo.physics.energy import freeze_arrays
from fl_mmimo.physics.problem import Floats, Ints, Mask
from fl_mmimo.rounds.messages import Download, Reply, Source
from fl_mmimo.rounds.turns import HEARD, LEFT_OUT, USED, Exchange, Outcome, Phase, Turn

RECENT_ROUNDS = 10


class Known(NamedTuple):
    """What some clients' turns have shown, with an entry for each and NaN where nothing has."""

    # Its last download, over the model and the config of that round, which may change as it goes.
    # Coded sizes are scaled up to what they would be without coding, as rates change too.
    download_share: Floats
    parameter_share: Floats
    epoch_share: Floats
    # Its last reply.
    samples: Floats  # that it holds
    upload_bits: Floats
    upload_share: Floats  # of its download
    loss: Floats
    loss_rms: Floats
    cycles_per_sample: Floats  # as measured, over one pass
    activations_per_flop: Floats
    updates_per_flop: Floats  # of parameters
    timed: Floats  # 1 if that was by the clock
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
    """What all rounds have shown. Only clients that were asked have a column, for speed."""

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
        if "samples_trained" in arrays:  # format 2 began without the next sample
            arrays = {"next_sample": arrays["samples_trained"], **arrays}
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

    def among(self, clients: Ints) -> Known:
        """What is known of these clients, which ascend and include all that have been asked."""
        return Known(*self._widened(clients))

    def any(self, name: str) -> bool:
        """Whether some client has a value above zero in this field of `Known`."""
        return bool((self.table[_ROW[name]] > 0).any())

    def asked_or(self, clients: Iterable[int]) -> Ints:
        """The clients that have been asked, and these."""
        return np.array(sorted({*self.asked.tolist(), *clients}), dtype=np.int64)

    def after(self, exchange: Exchange, round_: int, model: Download) -> "History":
        """The history with one more exchange behind it."""
        asked = self.asked_or(turn.client for turn in exchange.turns)
        table, flat, recent = self._widened(asked), self.flat.copy(), self.recent
        places = asked.searchsorted([turn.client for turn in exchange.turns])
        for turn, place in zip(exchange.turns, places.tolist(), strict=True):
            entries = dict(zip(_ROW, table[:, place].tolist(), strict=True))
            entries["spent_j"] += turn.device_j
            if turn.outcome is Outcome.EXHAUSTED:
                flat[turn.client] = True
            if exchange.phase is Phase.TRAIN:
                shown = _download(turn, model) | _reply(turn, model) | _counts(turn, entries)
                entries |= {name: value for name, value in shown.items() if value is not None}
                entries["last_round"] = round_
            table[:, place] = list(entries.values())
        if exchange.phase is Phase.TRAIN and exchange.turns:
            recent = (*recent, _precedent(exchange))[-RECENT_ROUNDS:]
        return replace(self, asked=asked, table=table, flat=flat, recent=recent)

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

    def _widened(self, clients: Ints) -> Floats:
        table = _AT_FIRST.repeat(clients.size, axis=1)
        table[:, clients.searchsorted(self.asked)] = self.table
        return table


def per_sample(reply: Reply, passes: float, samples: float) -> float | None:
    """A reply's measured cycles per sample and pass, which carry over to other turns."""
    return reply.cycles / (passes * samples) if reply.cycles is not None and samples else None


def _download(turn: Turn, model: Download) -> dict[str, float | None]:
    offered = turn.offered
    coded_bits = model.bits * model.shrinkage(turn.order.downlink_bits_per_value)
    return {
        # A model that is still empty is no measure of anything.
        "download_share": offered.bits / coded_bits if model.parameters else None,
        "parameter_share": offered.parameters / model.parameters if model.parameters else None,
        "epoch_share": offered.epochs and offered.epochs / (model.epochs or 1),
    }


def _reply(turn: Turn, model: Download) -> dict[str, float | None]:
    if turn.reply is None or turn.outcome not in HEARD:
        return {}
    downlink_bits = turn.done.downlink_bits / model.shrinkage(turn.order.downlink_bits_per_value)
    uplink_bits = turn.done.uplink_bits / model.shrinkage(turn.order.uplink_bits_per_value)
    trained, held, obeyed = turn.effort
    stated_epochs = trained and held and not obeyed and trained / held / (model.epochs or 1)
    return {
        **({"epoch_share": stated_epochs} if stated_epochs else {}),
        "samples": held,
        "ignores_orders": not obeyed if turn.order.samples and held != 0 else None,
        "upload_bits": uplink_bits,
        "upload_share": uplink_bits / downlink_bits,
        "loss": turn.reply.loss,
        "loss_rms": turn.reply.loss_rms or turn.reply.loss,
        "cycles_per_sample": per_sample(turn.reply, turn.done.passes, turn.done.samples),
        "activations_per_flop": _per_flop(turn.reply.activations, turn),
        "updates_per_flop": _per_flop(turn.reply.parameter_updates, turn),
        "timed": turn.reply.cycles_source is Source.CPU_TIME,
    }


def _per_flop(count: float | None, turn: Turn) -> float | None:
    """A count of a turn's work per FLOP, or None for a turn without samples."""
    if count is None or not (turn.done.samples and turn.done.flops):
        return None
    return count / turn.done.flops


def _counts(turn: Turn, before: Mapping[str, float]) -> dict[str, float | None]:
    if turn.outcome in LEFT_OUT:
        return {"refusals": before["refusals"] + (turn.outcome is Outcome.BATTERY)}
    if turn.outcome not in USED:
        return {"refusals": 0}
    trained = turn.done.samples * turn.done.passes
    # Should a client that obeys be taken for one that doesn't, it still gets through its data.
    advance = turn.effort.trained_samples or turn.order.samples or trained
    return {
        "refusals": 0,
        "times_trained": before["times_trained"] + 1,
        "samples_trained": before["samples_trained"] + trained,
        "next_sample": before["next_sample"] + advance,
    }


def _precedent(exchange: Exchange) -> Precedent:
    orders = [turn.order for turn in exchange.turns]
    lead = next(iter(exchange.allocations.values()), None)
    return Precedent(
        min(filter(None, (each.samples for each in orders)), default=None),
        any(each.samples is None for each in orders),
        min(filter(None, (each.downlink_bits_per_value for each in orders)), default=None),
        min(filter(None, (each.uplink_bits_per_value for each in orders)), default=None),
        len(exchange.cohort),
        lead.latency_s if lead else 0.0,
    )
