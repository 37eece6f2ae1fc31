"""A problem as the arrays that the kernels take."""

from dataclasses import dataclass

import numpy as np

from fl_mmimo.allocation.newton.kernels import barrier as at
from fl_mmimo.model import radio
from fl_mmimo.model.energy import pilot_draw_w
from fl_mmimo.model.problem import Floats, Ints, Problem, client_arrays


@dataclass(frozen=True, slots=True)
class Tables:
    """The clients are sorted by their values, so their order in the problem changes nothing."""

    clients: Floats
    cell: Floats
    source: Ints  # each column's client in the problem

    @property
    def count(self) -> int:
        """K."""
        return self.source.size

    def with_deadline(self, deadline_s: float) -> "Tables":
        """The same round with another deadline."""
        cell = self.cell.copy()
        cell[at.CAP_S] = deadline_s
        return Tables(self.clients, cell, self.source)


def make_tables(problem: Problem) -> Tables:
    """The rows and entries are those named in barrier.py."""
    arrays = client_arrays(problem)
    estimate, error = radio.channel_estimates(problem)
    nats_per_bit = radio.LN2 / radio.data_bandwidth_hz(problem)
    clients = np.empty((6, problem.num_clients))
    clients[at.UNIT_W], clients[at.ERROR] = 1 / estimate, error
    clients[at.DOWN_NATS] = arrays.downlink_bits * nats_per_bit
    clients[at.UP_NATS] = arrays.uplink_bits * nats_per_bit
    clients[at.WORK_JS2] = problem.alpha / 2 * arrays.cycles**3
    clients[at.FASTEST_S] = arrays.cycles / arrays.max_cpu_hz
    cell = np.array(
        [
            problem.antennas,
            problem.bs_power_w,
            problem.ue_power_w,
            1 / problem.bs_efficiency,
            1 / problem.ue_efficiency,
            1.0,
            problem.ue_circuit_w + pilot_draw_w(problem),
            problem.bs_circuit_w,
            problem.deadline_s,
        ]
    )
    source = np.lexsort(clients[::-1])
    return Tables(clients.take(source, axis=1), cell, source)
