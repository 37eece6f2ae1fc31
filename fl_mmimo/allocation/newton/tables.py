"""A problem as the records that the kernels take."""

from dataclasses import dataclass

import numpy as np

from fl_mmimo.allocation.newton.kernels.intake import Radio, take_in
from fl_mmimo.allocation.newton.kernels.solver_inputs import Cell, Client
from fl_mmimo.common.structs import Structs, blank, one
from fl_mmimo.physics.energy import pilot_radiated_w
from fl_mmimo.physics.precoders import PRECODERS
from fl_mmimo.physics.problem import Floats, Ints, Problem, client_records
from fl_mmimo.physics.radio import rate_laws

NO_TIME_S = 1e-300  # a deadline that nothing meets, at which a solver finds the shortest round


@dataclass(frozen=True, slots=True)
class Tables:
    """A round for the solvers, which know nothing of the access: their times leave it out.

    The clients are sorted by their values, so their order in the problem changes nothing.
    """

    clients: Structs[Client]
    cell: Structs[Cell]
    deadline_s: float
    source: Ints  # each client's place in the problem

    @property
    def count(self) -> int:
        """The number of clients, K."""
        return self.source.size

    @property
    def nats(self) -> Floats:
        """The payloads, as [link, client]."""
        return np.array([self.clients["down_nats"], self.clients["up_nats"]])

    @property
    def differ_only_in_gain(self) -> bool:
        """Whether all clients have the same bits, work and device."""
        others = [name for name in Client.__annotations__ if name not in ("unit_w", "leakage")]
        return all(np.ptp(np.nan_to_num(self.clients[name])) == 0 for name in others)

    def with_deadline(self, deadline_s: float) -> "Tables":
        """The same round with another deadline."""
        cell = self.cell.copy()
        cell["deadline_s"] = deadline_s
        return Tables(self.clients, cell, deadline_s, self.source)


def make_tables(problem: Problem) -> Tables:
    """Turn a problem into the records that the kernels take."""
    count = problem.num_clients
    precoder = PRECODERS[problem.precoder]
    down, up = rate_laws(problem)
    clients, source = blank(Client, count), np.zeros(count, np.int64)
    radio = (  # in the order of the record's fields, as is the cell below
        *(count * problem.pilot_power_w, precoder.leaked_estimate, down.gap),
        *(down.nats_per_bit, up.nats_per_bit, up.duty, pilot_radiated_w(problem)),
    )
    take_in(client_records(problem), one(Radio, radio), source, clients)
    deadline_s = max(problem.deadline_s - 2 * problem.access_s, NO_TIME_S)
    cell = (
        *(problem.antennas, precoder.antennas_per_client),
        *(problem.bs_power_w, down.duty / problem.bs_efficiency),
        *(problem.bs_circuit_w + problem.time_price_w, deadline_s, down.top_nats),
    )
    return Tables(clients, one(Cell, cell), deadline_s, source)
