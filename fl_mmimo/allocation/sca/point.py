"""A point of the paper's algorithms, in physical units, and what follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fl_mmimo.allocation.designs import Spatial
from fl_mmimo.allocation.schedule import fastest_round_s
from fl_mmimo.physics import radio
from fl_mmimo.physics.problem import Floats, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws


@dataclass(frozen=True, eq=False)
class Point:
    """One iterate. Arrays are [link, session, client], with the uplink's sessions from the last.

    `assigned` is the paper's a and b. It is None in the designs with one session, where each
    client's time follows from its rate.
    """

    problem: Problem
    design: Spatial
    power_w: Floats
    assigned: Floats | None = None
    length_s: Floats | None = None  # [link, session]

    @cached_property
    def sinr(self) -> Floats:
        """Each client's SINR in each session."""
        served = self.problem.num_clients - np.arange(self.power_w.shape[1], dtype=float)
        downlink = radio.downlink_sinr(self.problem, self.power_w[0], served)
        return np.array([downlink, radio.uplink_sinr(self.problem, self.power_w[1], served)])

    @cached_property
    def payloads_per_s(self) -> Floats:
        """The rates, as shares of each client's payload."""
        clients = client_arrays(self.problem)
        both = np.array([clients.downlink_bits, clients.uplink_bits])
        law, _ = rate_laws(self.problem)  # the paper's model has one law for both links
        return law.rate_bps(self.sinr) / both[:, None, :]

    @cached_property
    def duration_s(self) -> Floats:
        """Each client's time in each session."""
        if self.assigned is None or self.length_s is None:
            return 1 / self.payloads_per_s
        return self.assigned * self.length_s[:, :, None]

    @cached_property
    def shortest_s(self) -> float:
        """The latency with every CPU at its top frequency."""
        return fastest_round_s(self.problem, self.design, self.duration_s.sum(axis=1))

    @property
    def in_time(self) -> bool:
        """Whether the deadline is met, up to the accuracy of the convex solver."""
        return self.shortest_s <= self.problem.deadline_s * (1 + 2e-7)

    @cached_property
    def compute_s(self) -> Floats:
        """Each client's time to compute: what its links leave of the deadline.

        If the deadline is missed, it is what they leave of the shortest latency.
        """
        latency_s = max(self.problem.deadline_s, self.shortest_s)
        return latency_s - self.design.time_on_links_s(self.duration_s.sum(axis=1))

    @cached_property
    def compute_j(self) -> Floats:
        """Each client's joules of computing."""
        clients = client_arrays(self.problem)
        return clients.cpus.energy_j(clients.cycles, clients.cycles / self.compute_s)

    @property
    def energy_j(self) -> float:
        """The paper's energy."""
        return float((self.power_w * self.duration_s).sum() + self.compute_j.sum())

    def repaired(self) -> "Point":
        """This point, put within the power limits and with every bit delivered."""
        power_w = self.power_w.copy()
        power_w[0] /= np.maximum(power_w[0].sum(axis=1) / self.problem.bs_power_w, 1)[:, None]
        power_w[1] = np.minimum(power_w[1], self.problem.ue_power_w)
        point = replace(self, power_w=power_w)
        if point.length_s is None:
            return point
        least = (point.payloads_per_s * point.duration_s).sum(axis=1).min(axis=1)
        return replace(point, length_s=point.length_s / least[:, None])


def random_point(problem: Problem, design: Spatial, rng: np.random.Generator) -> Point:
    """Powers scattered about the inverse of the gains, and for `sb` fractional assignments."""
    count = problem.num_clients
    sessions = design.sessions(count)
    shares = rng.uniform(0.7, 1, (2, sessions, count)) / client_arrays(problem).gain_per_w
    power_w = np.array([problem.bs_power_w, problem.ue_power_w])[:, None, None] * shares
    power_w[0] /= shares[0].sum(axis=1)[:, None]
    power_w[1] /= shares[1].max(axis=1)[:, None]
    if not design.has_orders:
        return Point(problem, design, power_w)
    # A blend of the uniform assignment with a random order meets every linear constraint.
    places = np.array([rng.permutation(count), rng.permutation(count)])
    in_order = places[:, None, :] >= np.arange(count)[:, None]
    assigned = 0.9 * (1 - np.arange(count) / count)[:, None] + 0.1 * in_order
    length_s = np.tile([1.0] + [1 / count] * (count - 1), (2, 1))
    return Point(problem, design, power_w * assigned, assigned, length_s).repaired()


def rounded(point: Point) -> Point:
    """The binary assignment nearest to a relaxed one: clients leave in the order of their sums."""
    assert point.assigned is not None
    places = point.assigned.sum(axis=1).argsort(axis=1, kind="stable").argsort(axis=1)
    assigned = 1.0 * (places[:, None, :] >= np.arange(places.shape[1])[:, None])
    return replace(point, power_w=point.power_w * assigned, assigned=assigned).repaired()
