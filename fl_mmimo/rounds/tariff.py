"""What a sample and a bit cost each client of a pool, once a second has a price."""

from typing import NamedTuple

from fl_mmimo.compression.costs import DECODING, ENCODING, Rates
from fl_mmimo.model.problem import Floats
from fl_mmimo.rounds.own_cost import Units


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
