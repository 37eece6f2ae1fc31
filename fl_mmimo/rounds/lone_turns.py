"""Quick estimates of each client's joules and seconds for a turn, as if nobody interfered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.allocation.designs import Design
from fl_mmimo.cell.devices import Hardware
from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.physics.energy import pilot_radiated_w
from fl_mmimo.physics.problem import Floats, Ints, Problem
from fl_mmimo.physics.radio import LoneLinks
from fl_mmimo.rounds.prices import BitPrices, Units

EXTENSION = 1.25  # an extended round takes this many times its shortest deadline
BARELY = 1.001  # a late round's share of its shortest deadline; at 1 a solver has no room
LONGEST_ROUND_S = 86_400.0  # past a day, the input is wrong rather than the round slow
# The shares of a client's spare time that are tried for its radio; the CPU gets the rest.
_RADIO_SHARES = np.array([0.0, 0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95])[:, None]


@dataclass(frozen=True, eq=False)
class LoneTurns:
    """Estimates of each client's turn without interference.

    `cell` gives only the constants and the cohort's size.
    """

    cell: Problem
    design: Design
    gain_db: Floats
    hardware: Hardware
    cycles: Floats
    downlink_bits: Floats
    uplink_bits: Floats
    extends: bool
    overtime_price_w: float | None  # in a run without a stated deadline
    clients: Ints  # their numbers
    clock: Clock

    @cached_property
    def _links(self) -> tuple[LoneLinks, LoneLinks]:
        return self.design.lone_links(self.cell, self.gain_db)

    @cached_property
    def uplink_bps(self) -> Floats:
        """Each client's uplink rate at full power."""
        return self._links[1].rate_bps(self.hardware.ue_power_w)

    @cached_property
    def fastest_s(self) -> Floats:
        """Each client's seconds for a whole turn at full power and speed."""
        down_s = self.downlink_bits / self._links[0].rate_bps(self.cell.bs_power_w)
        compute_s = self.cycles / self.hardware.max_cpu_hz
        return down_s + self.uplink_bits / self.uplink_bps + compute_s + 2 * self.cell.access_s

    @cached_property
    def allowed_s(self) -> Floats:
        """The deadline or its extension; without one, the time that is worth its price."""
        if self.overtime_price_w is not None:
            cell = self.cell
            price_w = (
                cell.bs_circuit_w + cell.time_price_w + self.overtime_price_w
            ) / cell.num_clients
            _, unit_s, _ = self._units_when_awake(price_w)
            worth_s = unit_s.turn + unit_s.cycle * self.cycles
            worth_s += (
                unit_s.downlink_bit * self.downlink_bits + unit_s.uplink_bit * self.uplink_bits
            )
            return np.maximum(np.maximum(worth_s, BARELY * self.fastest_s), cell.deadline_s)
        extended = self.extends & (self.fastest_s >= self.cell.deadline_s)
        return np.where(
            extended & (self.fastest_s <= LONGEST_ROUND_S),
            EXTENSION * self.fastest_s,
            self.cell.deadline_s,
        )

    @property
    def energy_j(self) -> Floats:
        """Roughly each client's least joules, its downlink included; infinite if it is too slow."""
        return self._cheapest_j[0]

    @property
    def device_j(self) -> Floats:
        """The part of `energy_j` that each client's battery pays."""
        return self._cheapest_j[1]

    def lasting_j(self, compute_s: Floats | float) -> Floats | float:
        """What lasting costs add to each client's turn, if it computes for so long."""
        return self.clock.lone_turn_j(self.clients, compute_s) if self.clock else 0.0

    def units(self, client_price_w: float) -> tuple[Units, Units, Units]:
        """The least cost at this price of a second, the time that takes, and the shortest time."""
        cost, time, fastest = self._units_when_awake(client_price_w)
        if not self.clock:
            return cost, time, fastest
        # What computing adds to a lasting cost is spread evenly over the cycles of a usual turn.
        delay_s, reach_j = self.clock.delay_s(self.clients), self.lasting_j(0.0)
        cycle_j = cost.cycle + (self.lasting_j(self.cycles * time.cycle) - reach_j) / self.cycles
        cost = cost._replace(turn=cost.turn + reach_j + client_price_w * delay_s, cycle=cycle_j)
        return cost, time._replace(turn=time.turn + delay_s), fastest

    def _units_when_awake(self, client_price_w: float) -> tuple[Units, Units, Units]:
        own = self.hardware
        cpus = own.cpus._replace(cpu_static_w=own.cpu_static_w + client_price_w)
        cpu_hz = cpus.cheapest_hz
        cpu = cpus.energy_j(np.ones(cpu_hz.size), cpu_hz), 1 / cpu_hz, 1 / own.max_cpu_hz
        prices = BitPrices(self.cell, self.design, client_price_w)
        down, up = prices.of(self.gain_db, self._served_w, own.ue_efficiency, own.ue_power_w)
        access_s = np.full(cpu_hz.size, 2 * self.cell.access_s)
        turn = (self._served_w + client_price_w) * access_s, access_s, access_s
        cost, time, fastest = (Units(*parts) for parts in zip(turn, cpu, down, up, strict=True))
        return cost, time, fastest

    @cached_property
    def _served_w(self) -> Floats:
        own = self.hardware
        pilots_w = self.design.sends_pilots(self.cell) * pilot_radiated_w(self.cell)
        return own.ue_circuit_w + pilots_w / own.ue_efficiency

    @cached_property
    def _cheapest_j(self) -> tuple[Floats, Floats]:
        cell, spare_s = self.cell, np.maximum(self.allowed_s - self.fastest_s, 0)

        own, cpus, served_w = self.hardware, self.hardware.cpus, self._served_w

        def link(
            links: LoneLinks, bits: Floats, limit_w: Floats | float, efficiency: Floats | float
        ) -> tuple[Floats, Floats]:
            top_bps = links.rate_bps(limit_w)
            least_bps = np.minimum(links.cheapest_bps(served_w * efficiency), top_bps)
            time_s = bits / top_bps + _RADIO_SHARES * spare_s / 2
            time_s = np.minimum(time_s, bits / np.maximum(least_bps, 1e-100))
            return time_s, links.law.duty * time_s * links.power_w(bits / time_s)

        downlinks, uplinks = self._links
        down_s, down_j = link(downlinks, self.downlink_bits, cell.bs_power_w, cell.bs_efficiency)
        up_s, up_j = link(uplinks, self.uplink_bits, own.ue_power_w, own.ue_efficiency)
        compute_s = self.cycles / own.max_cpu_hz + (1 - _RADIO_SHARES) * spare_s
        cpu_hz = cpus.best_hz(self.cycles, compute_s)
        device_j = cpus.energy_j(self.cycles, cpu_hz)
        device_j += up_j / own.ue_efficiency + served_w * (down_s + up_s + 2 * cell.access_s)
        energy_j = device_j + down_j / cell.bs_efficiency
        best = energy_j.argmin(axis=0), np.arange(spare_s.size)
        lasting_j = np.nan_to_num(self.lasting_j(self.cycles / cpu_hz[best]))
        return (
            np.where(spare_s > 0, energy_j[best], np.inf) + lasting_j,
            np.where(spare_s > 0, device_j[best], np.inf) + lasting_j,
        )
