"""What the server receives of a round's updates: each of them, or only their noisy mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fl_mmimo.aggregation.mean import check_alike, like, widened
from fl_mmimo.allocation.designs import design_named
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.compression.client import Arrays, Place
from fl_mmimo.compression.costs import MOST_BITS
from fl_mmimo.compression.exact import positions_of
from fl_mmimo.engine.coding import Offer, Upload
from fl_mmimo.engine.options import Options
from fl_mmimo.rounds.analog import SIDE_BITS, AnalogSum
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.planning import Plan
from fl_mmimo.rounds.turns import USED, Exchange, Reply

_AVERAGING = (
    *("FedAvg", "FedProx", "FedAvgM", "FedOpt", "FedAdam", "FedYogi", "FedAdagrad"),
    *("FaultTolerantFedAvg", "Strategy"),
)


class Uplink:
    """The digital uplink, on which each update arrives by itself."""

    shows_updates = True

    def __init__(self, options: Options) -> None:
        self._options = options

    def coded_as(self, order: Order) -> Order:
        """The order by which a client's messages are coded."""
        return order

    def check_single_updates(self, wanted_by: str) -> None:
        """Refuse what needs each client's own update, if there is none to be had."""

    def check_strategy(self, kinds: Sequence[type]) -> None:
        """Refuse a Flower strategy of these classes, if it would go wrong."""

    def carried(
        self,
        plan: Plan,
        offers: Mapping[int, Offer],
        uploads: Mapping[int, Upload],
        replies: dict[int, Reply],
        decoded: Mapping[int, Arrays],
    ) -> tuple[Plan, dict[int, Reply]]:
        """The plan and the replies, with what the uplink really has to carry."""
        return plan, replies

    def delivered(
        self, plan: Plan, exchange: Exchange, decoded: Mapping[int, Arrays]
    ) -> Mapping[int, Arrays]:
        """The arrays that the server has in the place of each client's own."""
        return decoded


class AnalogUplink(Uplink):
    """The uplink of the design `air`. Every reply is given the one noisy mean."""

    shows_updates = False

    def coded_as(self, order: Order) -> Order:
        # The update reaches us all but unrounded, and is charged as analog values.
        return replace(order, uplink_bits_per_value=MOST_BITS)

    def check_single_updates(self, wanted_by: str) -> None:
        raise InputError(
            f"Under the design air the server hears only the updates' mean, so {wanted_by} would "
            "be wrong. Average, as this.next_model and FedAvg do, or choose a digital design."
        )

    def check_strategy(self, kinds: Sequence[type]) -> None:
        for kind in (base for each in kinds for base in each.__mro__):
            if kind.__module__.startswith("flwr.") and kind.__name__ not in _AVERAGING:
                self.check_single_updates(kind.__name__)
            if vars(kind).keys() & {"aggregate_train", "aggregate_fit"} and not (
                kind.__module__.startswith("flwr.")
            ):
                warn(
                    "summed-updates",
                    f"Under the design air, {kind.__name__} finds the one noisy mean in every "
                    "reply. That is right only if it averages them by their weights.",
                )

    def carried(
        self,
        plan: Plan,
        offers: Mapping[int, Offer],
        uploads: Mapping[int, Upload],
        replies: dict[int, Reply],
        decoded: Mapping[int, Arrays],
    ) -> tuple[Plan, dict[int, Reply]]:
        if not replies:
            return plan, replies
        if any(uploads[client].has_own_size for client in replies):
            self.check_single_updates("an upload's own bits")
        self._sent = sent = offers[min(replies)].arrays()
        for other in {id(offers[client].arrays): offers[client] for client in replies}.values():
            if (own := other.arrays()) is not sent and not _are_equal(own, sent):
                self.check_single_updates("a model for each client")
        self._new = {c: {**uploads[c].plain(), **decoded.get(c, {})} for c in replies}
        self._source = _sources(sent, self._new)
        exact = {list(sent)[at] for at in positions_of(self._options.exact, list(sent))}
        changed = [
            place
            for place, source in self._source.items()
            if any(not np.array_equal(new[place], sent[source]) for new in self._new.values())
        ]
        self._summed = [p for p in changed if self._source[p] not in exact and self._is_analog(p)]
        held = plan.now.world.samples
        counts = {c: held[c] if each.weight is None else each.weight for c, each in replies.items()}
        self._counts = {client: 1.0 if math.isnan(n) else n for client, n in counts.items()}
        total = sum(self._counts.values()) or 1.0
        weights = {c: count / total * self._spread(c) for c, count in self._counts.items()}
        values = sum(sent[self._source[place]].size for place in self._summed)
        digital_bits = SIDE_BITS + sum(
            8 * sent[self._source[place]].nbytes for place in changed if place not in self._summed
        )
        replies = {
            c: r._replace(work=r.work._replace(uplink_bits=digital_bits + uploads[c].other_bits))
            for c, r in replies.items()
        }
        return replace(plan, now=replace(plan.now, analog=AnalogSum(values, weights))), replies

    def delivered(
        self, plan: Plan, exchange: Exchange, decoded: Mapping[int, Arrays]
    ) -> Mapping[int, Arrays]:
        if not (heard := [turn.client for turn in exchange.turns if turn.outcome in USED]):
            return {}
        found = exchange.schemes[plan.rules.lead].allocation
        arrived = sum(self._counts[client] for client in heard)
        # The weights of a sum that lacks some updates are scaled up, and so is its noise.
        noise = math.sqrt((found.air_error or 0) * np.square(found.problem.air_weight).sum())
        noise *= sum(self._counts.values()) / arrived
        rng, mean = generator(self._options.seed, Stream.AIR, plan.now.world.round), {}
        for place in self._summed:
            old = widened(self._sent[self._source[place]])
            change = sum(self._counts[c] / arrived * (self._new[c][place] - old) for c in heard)
            noisy = old + change + noise * rng.standard_normal(old.shape)
            mean[place] = like(noisy, self._new[heard[0]][place])
        self._new = {}
        return {client: {**decoded.get(client, {}), **mean} for client in heard}

    def _is_analog(self, place: Place) -> bool:
        """Whether an array bears noise. Counters, variances and masks don't."""
        arrays = [new[place] for new in self._new.values()]
        if not all(each.dtype.kind == "f" and np.isfinite(each).all() for each in arrays):
            return False
        return bool(min(each.min() for each in arrays) < 0 < max(each.max() for each in arrays))

    def _spread(self, client: int) -> float:
        """The RMS of a client's summed values about their mean."""
        new, sent = self._new[client], self._sent
        changes = [(widened(new[p]) - sent[self._source[p]]).ravel() for p in self._summed]
        return float(np.concatenate(changes).std(dtype=float)) if changes else 0.0


def _are_equal(first: Arrays, second: Arrays) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[p], second[p]) for p in first)


def _sources(sent: Arrays, updates: Mapping[int, Arrays]) -> dict[Place, Place]:
    """For each array of the updates, that of the model. A reply may use another record's name."""
    first = next(iter(updates.values()))
    for update in updates.values():
        check_alike(*({place[1]: a for place, a in each.items()} for each in (sent, update)))
    by_key = {place[1]: place for place in sent}
    return {place: place if place in sent else by_key[place[1]] for place in first}


def uplink_for(options: Options) -> Uplink:
    """The uplink of a run's leading design."""
    return (AnalogUplink if design_named(options.schemes[0].design).sums else Uplink)(options)
