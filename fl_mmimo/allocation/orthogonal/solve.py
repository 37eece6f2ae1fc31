"""From a problem to an allocation under FDMA or TDMA."""

import numpy as np

from fl_mmimo.allocation.designs import Orthogonal
from fl_mmimo.allocation.orthogonal import bands, slot_orders
from fl_mmimo.allocation.orthogonal.slots import Queue
from fl_mmimo.allocation.orthogonal.transfers import Transfers
from fl_mmimo.allocation.orthogonal_links import broadcast, in_turn
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import charged
from fl_mmimo.physics.energy import Link
from fl_mmimo.physics.problem import Floats, Ints, Problem, client_arrays


def in_bands(problem: Problem, design: Orthogonal, _no_orders: Ints | None) -> Allocation:
    """The FDMA optimum, or `InfeasibleError`."""
    transfers, count = Transfers.of(problem, design), problem.num_clients
    found = bands.cheapest(transfers)
    values = np.array([found.density_w * found.share, found.duration_s, found.share])
    down, up = (each[:, None] for each in np.split(values, [transfers.downloads], axis=1))
    active = np.ones((1, count), bool)
    downlink = Link(down[0], down[1], active, down[2])
    if design.broadcasts(problem):
        downlink = broadcast(down[0].item(), down[1].item(), count)
    links = downlink, Link(up[0], up[1], active, up[2])
    spare_s = found.latency_s - down[1, 0] - up[1, 0]
    return _allocation(transfers, design, links, spare_s, found.bound_j, found.steps)


def shortest_in_bands_s(problem: Problem, design: Orthogonal) -> float:
    """FDMA's shortest deadline."""
    transfers = Transfers.of(problem, design)
    return transfers.as_deadline_s(bands.quickest(transfers).latency_s)


def fits_in_bands(problem: Problem, design: Orthogonal) -> bool:
    """Whether FDMA meets the deadline."""
    transfers = Transfers.of(problem, design)
    return transfers.fits(bands.quickest(transfers, until_it_fits=True).latency_s)


def in_slots(problem: Problem, design: Orthogonal, orders: Ints | None) -> Allocation:
    """The best TDMA allocation found, or the optimum at these orders; or `InfeasibleError`."""
    queue = Queue(transfers := Transfers.of(problem, design))
    if orders is None:
        found, bound_j = slot_orders.cheapest(queue)
    elif transfers.fits(shortest_s := queue.latency_s(orders)):
        found, bound_j = queue.solve(orders), 0.0
    else:
        raise transfers.missed("tdma", shortest_s)
    values = np.array([found.density_w, found.duration_s])
    down, up = np.split(values, [transfers.downloads], axis=1)
    if design.broadcasts(problem):
        downlink = broadcast(down[0, 0], down[1, 0], problem.num_clients)
    else:
        downlink = in_turn(down[0], down[1], found.orders[0])
    links = downlink, in_turn(up[0], up[1], found.orders[1, ::-1])
    spare_s = found.latency_s - queue.busy_s(found.orders[None], found.duration_s)[0]
    return _allocation(transfers, design, links, spare_s, bound_j, found.steps)


def fits_in_slots(problem: Problem, design: Orthogonal) -> bool:
    """Whether TDMA can meet the deadline."""
    return shortest_in_slots_s(problem, design) <= problem.deadline_s


def shortest_in_slots_s(problem: Problem, design: Orthogonal) -> float:
    """TDMA's shortest deadline."""
    queue = Queue(Transfers.of(problem, design))
    return queue.transfers.as_deadline_s(queue.latency_s(slot_orders.quickest(queue)))


def _allocation(
    transfers: Transfers,
    design: Orthogonal,
    links: tuple[Link, Link],
    spare_s: Floats,
    bound_j: float,
    steps: int,
) -> Allocation:
    """The allocation of a solution.

    `bound_j` bounds the solver's objective, which has the price of time and lacks the access.
    """
    problem, each = transfers.problem, client_arrays(transfers.problem)
    served_w = transfers.served_w[transfers.downloads :].sum()
    bound_j = max(bound_j - problem.time_price_w * transfers.allowed_s, _loose_bound_j(transfers))
    bound_j += 2 * problem.access_s * (served_w + problem.bs_circuit_w)
    cpu_hz = each.cpus.best_hz(each.cycles, spare_s)
    return charged(problem, design, "newton", *links, cpu_hz, bound_j=bound_j, iterations=steps)


def _loose_bound_j(transfers: Transfers) -> float:
    """A lower bound in which each transfer and CPU has the whole deadline, and no circuits run."""
    allowed_s = transfers.allowed_s
    radio_j = allowed_s * transfers.drawn_per_w @ transfers.density_w(transfers.nats / allowed_s)
    return float(radio_j + transfers.compute_j(np.array(allowed_s)).sum())
