"""What a bit, a cycle and a sample cost each client of a pool, once a second has a price."""

from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import Design
from fl_mmimo.compression.costs import DECODING, ENCODING, Rates
from fl_mmimo.physics.problem import Floats, Problem

# A client's own leakage lowers its cheapest power to one of these shares.
_POWER_SHARES = 0.75 ** np.arange(10)[:, None]
# Where more clients than this share a modem, their prices are interpolated between so many gains.
TABLE_GAINS = 2048
_MOST_TABLES = 8


class Units(NamedTuple):
    """The joules or seconds of a turn, a cycle and a bit on each link, with an entry per client."""

    turn: Floats  # whatever its work and its bits
    cycle: Floats
    downlink_bit: Floats
    uplink_bit: Floats


class BitPrices(NamedTuple):
    """A bit's cost in a round like `cell`, if a client pays `client_price_w` for its seconds."""

    cell: Problem
    design: Design
    client_price_w: float

    def of(self, gain_db: Floats, served_w: Floats, efficiency: Floats, top_w: Floats) -> Floats:
        """A bit's joules, its seconds, and its seconds at full power: [link, those three, client].

        `served_w` is what each client draws beside its signal while it is served, and `efficiency`
        is that of its amplifier.
        """
        prices, left = np.empty((2, 3, gain_db.size)), np.isfinite(gain_db)
        prices[..., ~left] = np.nan
        for _ in range(_MOST_TABLES if gain_db.size > TABLE_GAINS else 0):
            first = int(left.argmax())
            modem = served_w[first], efficiency[first], top_w[first]
            alike = left & (served_w == modem[0]) & (efficiency == modem[1]) & (top_w == modem[2])
            if np.count_nonzero(alike) <= TABLE_GAINS:
                break
            if alike.all():
                return self._interpolated(gain_db, *modem)
            prices[..., alike] = self._interpolated(gain_db[alike], *modem)
            left &= ~alike
        prices[..., left] = self._exact(
            gain_db[left], served_w[left], efficiency[left], top_w[left]
        )
        return prices

    def _exact(
        self, gain_db: Floats, served_w: Floats, efficiency: Floats, top_w: Floats
    ) -> Floats:
        cell, prices = self.cell, []
        amplifiers: list[Floats | float] = [cell.bs_efficiency, efficiency]
        for links, sharers, limit_w, amplifier in zip(
            self.design.lone_links(cell, gain_db),
            self.design.sharers(cell),
            (np.array(cell.bs_power_w), top_w),
            amplifiers,
            strict=True,
        ):
            # Where clients divide a link, each one's seconds on it hold up all of them.
            busy_w = served_w + sharers * self.client_price_w
            unleaked_w = links.power_w(links.cheapest_bps(busy_w * amplifier))
            power_w = np.minimum(_POWER_SHARES * unleaked_w, limit_w)
            bit_s = 1 / links.rate_bps(power_w)
            bit_j = (links.law.duty * power_w / amplifier + busy_w) * bit_s
            best = bit_j.argmin(axis=0), np.arange(gain_db.size)
            prices.append([bit_j[best], sharers * bit_s[best], sharers / links.rate_bps(limit_w)])
        return np.array(prices)

    def _interpolated(
        self, gain_db: Floats, served_w: float, efficiency: float, top_w: float
    ) -> Floats:
        lowest_db, span_db = gain_db.min(), max(np.ptp(gain_db), 1e-9)
        grid_db = np.linspace(lowest_db, lowest_db + span_db, TABLE_GAINS)
        each = np.ones(TABLE_GAINS)
        table = self._exact(grid_db, each * served_w, each * efficiency, each * top_w)
        place = (gain_db - lowest_db) * ((TABLE_GAINS - 1) / span_db)
        below = np.minimum(place.astype(np.intp), TABLE_GAINS - 2)
        place -= below
        prices = np.empty((2, 3, gain_db.size))
        for at in np.ndindex(2, 3):  # row by row, which stays in the processor's cache
            row = np.diff(table[at]).take(below, mode="clip", out=prices[at])
            row *= place
            row += table[at].take(below, mode="clip")
        return prices


class Sizes(NamedTuple):
    """Each client's work and message sizes, from which an order is priced."""

    cycles_per_sample: Floats  # 0 for a client that ignores orders,
    fixed_cycles: Floats  # which does this work whatever it is told
    values: Floats  # of its model
    downlink_bits: Floats
    uplink_bits: Floats
    rates: Rates | None  # at which those hold


class Linear(NamedTuple):
    """Joules or seconds of an order, with an entry per client."""

    turn: Floats  # whatever the order
    sample: Floats
    downlink: Floats  # for each bit a value
    uplink: Floats

    def of(
        self, samples: Floats | float, downlink: Floats | float, uplink: Floats | float
    ) -> Floats:
        """The joules or seconds of so many samples, with so many bits a value on each link."""
        return self.turn + self.sample * samples + self.downlink * downlink + self.uplink * uplink


class Tariff(NamedTuple):
    """Each client's joules and seconds for any order, at its cheapest pace and undisturbed."""

    cost_j: Linear  # its energy, and the price of its time
    time_s: Linear
    fastest_s: Linear  # at full power and speed


def linear(units: Units, sizes: Sizes) -> Linear:
    """The cost of an order, from that of a cycle and a bit. Uncoded messages have a fixed size."""
    sample = units.cycle * sizes.cycles_per_sample
    fixed = units.turn + units.cycle * sizes.fixed_cycles
    down, up = units.downlink_bit * sizes.downlink_bits, units.uplink_bit * sizes.uplink_bits
    if sizes.rates is None:
        return Linear(fixed + down + up, sample, 0 * down, 0 * up)
    down += units.cycle * DECODING.per_bit * sizes.downlink_bits
    up += units.cycle * ENCODING.per_bit * sizes.uplink_bits
    coding = units.cycle * (DECODING.per_value + ENCODING.per_value) * sizes.values
    return Linear(fixed + coding, sample, down / sizes.rates.downlink, up / sizes.rates.uplink)
