"""A round as a list of transfers that don't disturb each other, and of CPUs between them.

A transfer's *density* is its power over its share of the band. Its *airtime* is its duration times
that share. The density alone decides the airtime, and their product is the radiated energy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_mmimo.allocation.designs import Orthogonal
from fl_mmimo.common.errors import InfeasibleError, missed_deadline
from fl_mmimo.physics.energy import pilot_radiated_w
from fl_mmimo.physics.problem import Floats, Problem, client_arrays
from fl_mmimo.physics.radio import LoneLinks, rough_cheapest_nats

MARGIN = 1 + 1e-5  # puts a reported shortest deadline safely on the feasible side


@dataclass(frozen=True, eq=False)
class Transfers:
    """A round's transfers: each download, or one broadcast, and then each upload."""

    problem: Problem
    downloads: int
    nats: Floats  # the airtime at one nat a second and hertz
    snr_per_w: Floats  # with the SINR gap taken off
    leakage: Floats
    top_nats: float
    limit_w: Floats
    drawn_per_w: Floats  # what the amplifier draws on average, for each watt that it sends
    served_w: Floats  # circuits and pilots of the clients that take part

    @classmethod
    def of(cls, problem: Problem, design: Orthogonal) -> "Transfers":
        """The transfers of a problem.

        A broadcast carries the largest download, at a rate that the weakest client can take.
        """
        each, count = client_arrays(problem), problem.num_clients
        down, up = design.lone_links(problem, np.array(problem.gain_db))
        pilots_w = design.sends_pilots(problem) * pilot_radiated_w(problem)
        served_w = each.ue_circuit_w + pilots_w / each.ue_efficiency
        down_bits, down_served_w = each.downlink_bits, served_w
        if design.broadcasts(problem):
            down = LoneLinks(down.law, down.snr_per_w.min(keepdims=True), np.zeros(1))
            down_bits, down_served_w = down_bits.max(keepdims=True), served_w.sum(keepdims=True)
        sizes, join = (down_bits.size, count), np.concatenate
        down_per_w = np.full(sizes[0], down.law.duty / problem.bs_efficiency)
        return cls(
            problem=problem,
            downloads=sizes[0],
            nats=join([down_bits * down.law.nats_per_bit, each.uplink_bits * up.law.nats_per_bit]),
            snr_per_w=join([down.snr_per_w, up.snr_per_w]) / down.law.gap,
            leakage=join([down.leakage, up.leakage]),
            top_nats=down.law.top_nats,
            limit_w=join([np.full(sizes[0], problem.bs_power_w), each.ue_power_w]),
            drawn_per_w=join([down_per_w, up.law.duty / each.ue_efficiency]),
            served_w=join([down_served_w, served_w]),
        )

    @property
    def allowed_s(self) -> float:
        """The deadline without the access, which all other times here leave out too."""
        return self.problem.deadline_s - 2 * self.problem.access_s

    @property
    def latency_w(self) -> float:
        """What a second of the round adds to the objective."""
        return self.problem.bs_circuit_w + self.problem.time_price_w

    @cached_property
    def fastest_compute_s(self) -> Floats:
        """Each client's computing at its top frequency."""
        each = client_arrays(self.problem)
        return each.cycles / each.max_cpu_hz

    @cached_property
    def cheapest_compute_s(self) -> Floats:
        """Each client's computing at its cheapest frequency; endless if that is zero."""
        each = client_arrays(self.problem)
        return each.cycles / np.maximum(each.cpus.cheapest_hz, 1e-30)

    @cached_property
    def capped_density_w(self) -> Floats:
        """The density at which each transfer reaches the highest rate; huge if it never does."""
        return self.density_w(np.full(self.nats.size, min(self.top_nats, 50)))

    def as_deadline_s(self, latency_s: float) -> float:
        """A deadline that leaves a solver room for a round of this latency."""
        return latency_s * MARGIN + 2 * self.problem.access_s

    def fits(self, latency_s: float) -> bool:
        """Whether a round that can be so short meets the deadline."""
        return self.as_deadline_s(latency_s) <= self.problem.deadline_s

    def missed(self, design: str, latency_s: float) -> InfeasibleError:
        """The error for a round that can be no shorter."""
        return missed_deadline(design, self.problem.deadline_s, self.as_deadline_s(latency_s))

    def density_w(self, rate: Floats) -> Floats:
        """The density for a rate in nats; huge where a client's own leakage rules the rate out."""
        sinr = np.expm1(np.minimum(rate, 50))
        return sinr / np.maximum(self.snr_per_w - self.leakage * sinr, 1e-12 * self.snr_per_w)

    def airtime_s(self, density_w: Floats) -> Floats:
        """Each transfer's airtime at these densities, which mustn't be above the capped ones."""
        return self.nats / np.log1p(self.snr_per_w * density_w / (1 + self.leakage * density_w))

    def log_airtime(self, log_density: Floats) -> tuple[Floats, Floats, Floats]:
        """The airtime's logarithm, which is convex, with its first and second derivative."""
        density_w = np.exp(log_density)
        unleaked = 1 / (1 + self.leakage * density_w)
        sinr = self.snr_per_w * density_w * unleaked
        rate, flattening = np.log1p(sinr), unleaked / (1 + sinr)
        fall = sinr * flattening / rate
        return np.log(self.nats / rate), -fall, fall * (fall - flattening + 1 - unleaked)

    def compute_j(self, spare_s: Floats) -> Floats:
        """The least that each CPU costs if it has so much time, or else at its top frequency."""
        each = client_arrays(self.problem)
        busy_s: Floats = np.minimum(
            np.maximum(spare_s, self.fastest_compute_s), self.cheapest_compute_s
        )
        work_js2: Floats = each.alpha / 2 * each.cycles**3
        return work_js2 / (busy_s * busy_s) + each.cpu_static_w * busy_s

    def cheapest_density_w(self, second_w: Floats) -> Floats:
        """Roughly each transfer's cheapest density, if a second of its airtime has this price."""
        overhead = second_w * self.snr_per_w / self.drawn_per_w
        return self.density_w(rough_cheapest_nats(overhead))
