"""For policies that give orders: choose a turn's bits, and find who can take that turn."""

import math
from typing import NamedTuple

import numpy as np

from fl_mmimo.compression.costs import MOST_BITS, Rates
from fl_mmimo.physics.problem import Floats, Ints
from fl_mmimo.rounds.orders import Order
from fl_mmimo.rounds.prices import Linear, Tariff
from fl_mmimo.selection.view import SelectionView

HARM = Rates(downlink=1.0, uplink=0.05)  # rounding to b bits wastes HARM / 4^b of a turn
FEWEST = Rates(downlink=1.5, uplink=0.5)  # that law fails below these
ROOM = 0.8  # the share of the deadline that a client may need alone, as others will interfere


class TurnTerms(NamedTuple):
    """The samples of a turn, and each client's bits a value on both links."""

    samples: Floats | int
    downlink: Floats
    uplink: Floats

    def orders(self, cohort: list[int], with_bits: bool) -> list[Order]:
        """This turn for each of these clients. Without bits, they keep the run's own."""
        return [
            Order(
                client,
                samples=int(self.samples),
                downlink_bits_per_value=self.downlink[client] if with_bits else None,
                uplink_bits_per_value=self.uplink[client] if with_bits else None,
            )
            for client in cohort
        ]


def clients_with_data(view: SelectionView) -> Ints:
    """The available clients that hold samples, or else all, shuffled so that ties go by lot."""
    pool = np.flatnonzero(view.available & (view.samples > 0))
    return view.rng.permutation(pool if pool.size else view.candidates)


def of_median_client(each: Linear, pool: Ints) -> Linear:
    """The median of each part of a tariff, over these clients."""
    whole = pool.size == each.turn.size
    return Linear(*(np.array([np.median(part if whole else part[pool])]) for part in each))


def terms_for(view: SelectionView, cost_j: Linear, samples: Floats | int, free: bool) -> TurnTerms:
    """A turn of so many samples: with the cheapest bits a value if `free`, or else the run's."""
    down, up = (np.full(cost_j.turn.size, rate) for rate in view.bits_per_value or (0.0, 0.0))
    for _ in range(2 * free):  # the turn's cost depends on the bits, but weakly
        turn_j = cost_j.of(samples, down, up)
        down = _best_bits(turn_j / cost_j.downlink, HARM.downlink, FEWEST.downlink)
        up = _best_bits(turn_j / cost_j.uplink, HARM.uplink, FEWEST.uplink)
    return TurnTerms(samples, down, up)


def _best_bits(turn_over_bit: Floats, harm: float, fewest: float) -> Floats:
    """The bits a value at which one more bit's cost equals the progress that it saves."""
    return np.clip(np.log2(math.log(4) * harm * turn_over_bit) / 2, fewest, MOST_BITS)


def able(view: SelectionView, pool: Ints, tariff: Tariff, size: int, turn: TurnTerms) -> Ints:
    """The clients with the time and the battery for this turn, or else the quickest alone."""
    cost_j, time_s, fastest_s = (each.of(*turn) for each in tariff)
    can = cost_j - view.time_price_w / size * time_s < view.battery_j
    room = np.where(tariff.fastest_s.sample > 0, ROOM, 1)  # some turns can't be shortened
    can &= view.extends | (fastest_s <= room * view.deadline_s)
    return pool[can[pool]] if can[pool].any() else pool[[fastest_s[pool].argmin()]]
