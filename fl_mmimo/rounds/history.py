"""What the turns so far add up to. Nothing else changes from one round to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from fl_mmimo.cell.population import World
from fl_mmimo.model.energy import freeze_arrays
from fl_mmimo.model.problem import Floats, Mask
from fl_mmimo.rounds.messages import Download, Reply, Source
from fl_mmimo.rounds.turns import HEARD, USED, Exchange, Outcome, Phase, Turn

_FROM_ZERO = (
    "last_round",
    "times_trained",
    "samples_trained",
    "ignores_orders",
    "spent_j",
    "flat",
    "joined",
    "gain_sum_db",
    "gains_seen",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """Arrays with an entry per client, NaN where nothing is known. Checkpoints use these names."""

    # Its last message, over the model and the config of that round, which may change as it goes.
    # Coded sizes are scaled up to what they would be without coding, as rates change too.
    download_share: Floats
    parameter_share: Floats
    epoch_share: Floats
    # Its last reply.
    samples: Floats
    upload_bits: Floats
    upload_share: Floats  # of its download
    loss: Floats
    loss_rms: Floats
    cycles_per_sample: Floats  # as measured, over one pass
    timed: Floats  # 1 if that was by the clock
    ignores_orders: Floats  # 1 if it did other work than the samples last ordered

    last_round: Floats  # in which it was chosen
    times_trained: Floats
    samples_trained: Floats  # in those updates, with repeats
    spent_j: Floats
    flat: Floats  # 1 once its battery has given out
    joined: Floats  # 1 once it has connected; partitions may leave gaps in the numbers
    gain_sum_db: Floats
    gains_seen: Floats

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def count(self) -> int:
        """The size of the pool."""
        return self.spent_j.size

    @classmethod
    def of(cls, count: int, known: Mapping[str, Floats]) -> "History":
        """A pool of this size. `known` holds some of the arrays, for its first clients."""
        arrays = {}
        for name in (each.name for each in fields(cls)):
            arrays[name] = np.full(count, 0.0 if name in _FROM_ZERO else np.nan)
            if name in known:
                arrays[name][: known[name].size] = known[name]
        return cls(**arrays)

    def _changed(self, entries: Mapping[int, Mapping[str, float | None]]) -> "History":
        """With these values, by client and name. None leaves a value as it is."""
        arrays: dict[str, Floats] = {}
        for client, values in entries.items():
            for name, value in values.items():
                if value is not None:
                    if name not in arrays:
                        arrays[name] = getattr(self, name).copy()
                    arrays[name][client] = value
        return replace(self, **arrays)

    def after(self, exchange: Exchange, round_: int, model: Download) -> "History":
        """With one more exchange behind it."""
        entries = {}
        for turn in exchange.turns:
            entries[turn.client] = {"spent_j": self.spent_j[turn.client] + turn.device_j}
            if turn.outcome is Outcome.EXHAUSTED:
                entries[turn.client]["flat"] = 1
            if exchange.phase is Phase.TRAIN:
                trained = self.times_trained[turn.client] + (turn.outcome in USED)
                entries[turn.client] |= {"last_round": round_, "times_trained": trained}
                entries[turn.client] |= _message(turn, model) | _reply(turn, model)
                if turn.outcome in USED:
                    seen = self.samples_trained[turn.client] + turn.done.samples * turn.done.passes
                    entries[turn.client]["samples_trained"] = seen
        return self._changed(entries)

    def after_round(self, world: World, flat: Mask) -> "History":
        """With the round's gains, and the batteries that it has left too weak for another."""
        return replace(
            self,
            flat=np.maximum(self.flat, flat),
            joined=np.maximum(self.joined, world.connected),
            gain_sum_db=self.gain_sum_db + np.nan_to_num(world.gain_db),
            gains_seen=self.gains_seen + np.isfinite(world.gain_db),
        )


def per_sample(reply: Reply, passes: float, samples: float) -> float | None:
    """A reply's measured cycles in a form that carries over to other orders and other clients."""
    return reply.cycles / (passes * samples) if reply.cycles is not None and samples else None


def _message(turn: Turn, model: Download) -> dict[str, float | None]:
    offered, coded_bits = (
        turn.offered,
        model.bits * model.shrinkage(turn.order.downlink_bits_per_value),
    )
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
    return {
        "samples": None if turn.obeyed else turn.reply.samples,  # or it counts only its order
        "ignores_orders": not turn.obeyed if turn.order.samples else None,
        "upload_bits": uplink_bits,
        "upload_share": uplink_bits / downlink_bits,
        "loss": turn.reply.loss,
        "loss_rms": turn.reply.loss_rms or turn.reply.loss,
        "cycles_per_sample": per_sample(turn.reply, turn.done.passes, turn.done.samples),
        "timed": turn.reply.cycles_source is Source.CPU_TIME,
    }
