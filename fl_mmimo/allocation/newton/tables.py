"""A problem as the records that the kernels take."""

from dataclasses import dataclass

import numpy as np

from fl_mmimo.allocation.newton.kernels.given import Cell, Client
from fl_mmimo.allocation.newton.kernels.intake import take_in
from fl_mmimo.model import radio
from fl_mmimo.model.energy import pilot_radiated_w
from fl_mmimo.model.link import rate_laws
from fl_mmimo.model.precoders import PRECODERS
from fl_mmimo.model.problem import Floats, Ints, Problem, client_arrays, client_records
from fl_mmimo.model.structs import Structs, blank, one

NO_TIME_S = 1e-300  # a deadline that nothing meets, at which a solver finds the shortest round


@dataclass(frozen=True, slots=True)
class Tables:
    """A round for the solvers, which know nothing of the access: their times leave it out.

    The clients are sorted by their values, so their order in the problem changes nothing.
    """

    clients: Structs[Client]
    cell: Structs[Cell]
    nats: Floats  # [link, client]
    deadline_s: float
    source: Ints  # each client's place in the problem

    @property
    def count(self) -> int:
        """K."""
        return self.source.size

    @property
    def differ_only_in_gain(self) -> bool:
        """Whether all clients have the same bits, work and device."""
        others = [name for name in Client.__annotations__ if name not in ("unit_w", "leakage")]
        return all(np.ptp(np.nan_to_num(self.clients[name])) == 0 for name in others)

    def with_deadline(self, deadline_s: float) -> "Tables":
        """The same round with another deadline."""
        cell = self.cell.copy()
        cell["deadline_s"] = deadline_s
        return Tables(self.clients, cell, self.nats, deadline_s, self.source)


def make_tables(problem: Problem) -> Tables:
    """Once for a round."""
    each, count = client_arrays(problem), problem.num_clients
    source = np.lexsort(each[::-1])
    clients, nats = blank(Client, count), np.empty((2, count))
    (down, up), (estimate, leakage) = rate_laws(problem), radio.channel_parts(problem)
    take_in(
        *(client_records(problem), source, estimate, leakage, each.cpus.cheapest_hz, down.gap),
        *(down.nats_per_bit, up.nats_per_bit, up.duty, pilot_radiated_w(problem), clients, nats),
    )
    deadline_s = max(problem.deadline_s - 2 * problem.access_s, NO_TIME_S)
    cell = (  # in the order of the record's fields
        *(problem.antennas, PRECODERS[problem.precoder].antennas_per_client),
        *(problem.bs_power_w, problem.ue_power_w, down.duty / problem.bs_efficiency),
        *(problem.bs_circuit_w + problem.time_price_w, deadline_s, down.top_nats),
    )
    return Tables(clients, one(Cell, cell), nats, deadline_s, source)
