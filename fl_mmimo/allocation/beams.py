"""The optimum for beams that disturb each other through a matrix, with or without an analog sum.

It serves cell-free arrays and the design `air`, as one program for the solver that FDMA has. A
transfer's SINR takes the place of its density there. docs/channels.md has the model.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import Spatial
from fl_mmimo.allocation.orthogonal.program import Program, Solution, minimise
from fl_mmimo.allocation.orthogonal.terms import Layout, Limit, Terms, Variables, blocks_of_rows
from fl_mmimo.allocation.orthogonal.transfers import MARGIN, Transfers
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schedule import charged, cheapest_cpu_hz
from fl_mmimo.physics.beams import beams_of, single_sum_s
from fl_mmimo.physics.energy import Link, pilot_radiated_w
from fl_mmimo.physics.problem import Floats, Ints, Problem, client_arrays
from fl_mmimo.physics.radio import rate_laws


def solve(problem: Problem, design: Spatial, _no_orders: Ints | None) -> Allocation:
    """The allocation of least energy, or `InfeasibleError`."""
    round_ = _Round(problem, design)
    transfers, quick = round_.transfers, round_.quickest(until_it_fits=True)
    if not transfers.fits(quick.objective):
        raise transfers.missed(design.name, quick.objective)
    found = minimise(round_.program(shortest=False), round_.slowed(quick))
    links = round_.links(found.x)
    access_s, served_w = 2 * problem.access_s, round_.served_w.sum()
    cpu_hz = cheapest_cpu_hz(problem, design, *links, float(np.exp(found.x[-1])) + access_s)
    bound_j = max(found.bound - problem.time_price_w * transfers.allowed_s, 0)
    bound_j += access_s * (served_w + problem.bs_circuit_w)
    steps = quick.steps + found.steps
    return charged(problem, design, "newton", *links, cpu_hz, bound_j=bound_j, iterations=steps)


def shortest_deadline_s(problem: Problem, design: Spatial) -> float:
    """The shortest deadline that `solve` meets."""
    round_ = _Round(problem, design)
    return round_.transfers.as_deadline_s(round_.quickest(until_it_fits=False).objective)


def meets_deadline(problem: Problem, design: Spatial) -> bool:
    """Whether `solve` would succeed."""
    round_ = _Round(problem, design)
    return round_.transfers.fits(round_.quickest(until_it_fits=True).objective)


class _Shape(NamedTuple):
    """The layout of all rounds with so many transfers, and the rows that FDMA's lacks."""

    layout: Layout
    power: Floats  # the variables of the transfers' powers, and then of the sum's
    of_sum: Floats  # those of the sum's duration, and of its noise and interference
    powers: Floats  # terms, as are the next two
    inverse_powers: Floats
    sum_duration: Floats


@lru_cache(maxsize=32)
def _shape(transfers: int, links: int, clients: int, sums: bool) -> _Shape:
    sizes = [transfers, transfers + sums * clients, links, 2 * sums, clients, 1, transfers]
    *own, airtime = blocks_of_rows(sizes)
    sinr, power, window, of_sum, compute, latency = own
    duration = np.concatenate([airtime, of_sum[:1].repeat(clients, axis=0)])
    blocks = [duration, duration + power, compute, -2 * compute, latency, 0 * latency]
    blocks += [power[:0], power[:0], window, power, -power[transfers:], of_sum[:1]]
    *terms, powers, inverse_powers, sum_duration = blocks_of_rows(map(len, blocks))
    sinr, power, window, of_sum, compute, latency = (each[:, : sum(sizes[:-1])] for each in own)
    variables = Variables(sinr, power[:0], window, compute, latency)
    layout = Layout(variables, Terms(*terms), np.concatenate(blocks))
    return _Shape(layout, power, of_sum, powers, inverse_powers, sum_duration)


class _Round:
    """A round's transfers: each download that has bits, and then each such upload."""

    def __init__(self, problem: Problem, design: Spatial) -> None:
        self.problem, self.design, self.beams = problem, design, beams_of(problem)
        each, count = client_arrays(problem), problem.num_clients
        self.clients = [np.flatnonzero(bits) for bits in (each.downlink_bits, each.uplink_bits)]
        downloads, uploads = (own.size for own in self.clients)
        self.places = slice(downloads), slice(downloads, downloads + uploads)
        self.used = [link for link in (0, 1) if self.clients[link].size]
        self.sums, self.first_of_sum = bool(problem.air_values), downloads + uploads
        self.served_w = each.ue_circuit_w + pilot_radiated_w(problem) / each.ue_efficiency
        self.shape = _shape(downloads + uploads, len(self.used), count, self.sums)

    @cached_property
    def transfers(self) -> Transfers:
        """The transfers. Powers and circuits have an entry for each client of the sum too."""
        problem, each, join = self.problem, client_arrays(self.problem), np.concatenate
        (down, up), (downs, ups) = rate_laws(problem), self.clients
        senders = join([ups, np.arange(self.sums * problem.num_clients)])
        down_w = np.ones(downs.size)
        nats = [each.downlink_bits[downs] * down.nats_per_bit]
        nats.append(each.uplink_bits[ups] * up.nats_per_bit)
        return Transfers(
            problem=problem,
            downloads=downs.size,
            nats=join(nats),
            snr_per_w=np.full(self.first_of_sum, 1 / down.gap),
            leakage=np.zeros(self.first_of_sum),
            top_nats=down.top_nats,
            limit_w=join([down_w * problem.bs_power_w, each.ue_power_w[senders]]),
            drawn_per_w=join(
                [down_w * down.duty / problem.bs_efficiency, up.duty / each.ue_efficiency[senders]]
            ),
            served_w=self.served_w[join([downs, senders])],
        )

    def program(self, shortest: bool) -> Program:
        """The program of the least energy, or else of the shortest round."""
        shape, transfers, beams = self.shape, self.transfers, self.beams
        variables, terms = shape.layout.variables, shape.layout.terms
        capped, sent = transfers.capped_density_w < 1e18, slice(transfers.downloads, None)
        limits: list[Limit] = [
            shape.layout.at_most(shape.power[sent], transfers.limit_w[sent]),
            shape.layout.at_most(variables.density[capped], transfers.capped_density_w[capped]),
        ]
        ending = shape.sum_duration.sum(axis=0, keepdims=True)
        windows, turns = terms.window.sum(axis=0, keepdims=True) + ending, terms.compute + ending
        for window, link in enumerate(self.used):
            own, place = self.clients[link], self.places[link]
            leaks = (beams.leaks.T if link else beams.leaks)[np.ix_(own, own)]
            needed = (terms.one + leaks @ shape.powers[place]) / beams.signal[own, None]
            limits.append((needed, shape.power[place] - variables.density[place]))
            limits.append((terms.duration[place], variables.window[window]))
            turns[own] += terms.duration[place]
        if transfers.downloads:
            at_points = beams.shares[:, self.clients[0]] @ shape.powers[self.places[0]]
            limits.append((at_points * len(at_points) / self.problem.bs_power_w, 0.0))
        turns = terms.compute + windows if self.design.in_phases else turns
        limits += [(turns, variables.latency), (windows, variables.latency)]
        return shape.layout.program(transfers, limits + self._of_sum(), shortest)

    def _of_sum(self) -> list[Limit]:
        if not self.sums:
            return []
        shape, one, once_s = self.shape, self.shape.layout.terms.one, single_sum_s(self.problem)
        duration, noise = shape.of_sum
        return [
            (one + self.beams.leaks[:, :1].T @ shape.powers[self.first_of_sum :], noise),
            (once_s * self._error_w[None] @ shape.inverse_powers, duration - noise),
            (once_s * one, duration),
        ]

    @cached_property
    def _error_w(self) -> Floats:
        """Each client's part of the sum's error at one watt and no interference, over the limit."""
        squares = np.broadcast_to(self.problem.air_weight, self.beams.signal.shape) ** 2
        return np.asarray(squares / squares.sum() / self.beams.signal / self.problem.air_error)

    def quickest(self, until_it_fits: bool) -> Solution:
        """The shortest round, or the first that is found to meet the deadline."""
        enough_s = until_it_fits * self.transfers.allowed_s / MARGIN**2
        limit_w, power_w = self.transfers.limit_w, self.transfers.limit_w.copy()
        down = self.places[0]
        for link in self.used:  # powers that give each transfer about the rate that its size needs
            own, place = self.clients[link], self.places[link]
            wanted = np.sqrt(self.transfers.nats[place] / self.beams.signal[own])
            power_w[place] = wanted / (wanted / limit_w[place]).max()
        if self.transfers.downloads:
            at_points_w = self.beams.shares[:, self.clients[0]] @ power_w[down]
            power_w[down] *= self.problem.bs_power_w / at_points_w.size / at_points_w.max()
        start = self._point(power_w, 0.0)
        if (latency_s := float(np.exp(start[-1]))) < enough_s:
            return Solution(start, latency_s, 0.0, np.zeros(0), 0)
        return minimise(self.program(shortest=True), start, enough=enough_s)

    def slowed(self, quick: Solution) -> Floats:
        """A start for the least energy: a quick round at lower powers, nearer to the deadline."""
        transfers, power_w = self.transfers, np.exp(self.shape.power @ quick.x)
        stretch = 1 + 0.5 * (transfers.allowed_s / quick.objective - 1)
        sinr = np.exp(self.shape.layout.variables.density @ quick.x)
        lower = transfers.density_w(transfers.nats / (stretch * transfers.airtime_s(sinr))) / sinr
        second_w = transfers.served_w + transfers.latency_w / self.problem.num_clients
        scale = np.concatenate([lower, np.full(power_w.size - sinr.size, 1 / stretch)])
        power_w = np.clip(second_w / transfers.drawn_per_w, power_w * scale, power_w)
        return self._point(power_w, 0.9 * transfers.allowed_s)

    def _point(self, power_w: Floats, within_s: float) -> Floats:
        """All variables at these powers. The CPUs may slow down until the round is so long."""
        transfers, count = self.transfers, self.problem.num_clients
        sinr, on_links_s = np.zeros(self.first_of_sum), np.zeros((2, count))
        for link in self.used:
            own, place = self.clients[link], self.places[link]
            sinr[place] = self.beams.sinr(_spread(power_w[place], own, count), bool(link))[own]
        sinr = np.minimum(sinr, transfers.capped_density_w)
        for link in self.used:
            on_links_s[link, self.clients[link]] = transfers.airtime_s(sinr)[self.places[link]]
        of_sum = np.zeros(0)
        if self.sums:
            noise = 1 + self.beams.leaks[:, 0] @ (sum_w := power_w[self.first_of_sum :])
            repetitions = max(noise * (self._error_w / sum_w).sum(), 1)
            of_sum = np.array([repetitions * single_sum_s(self.problem), noise])
        away_s = self.design.time_on_links_s(on_links_s) + of_sum[:1].sum()
        fastest_s, cheapest_s = transfers.fastest_compute_s, transfers.cheapest_compute_s
        compute_s = np.maximum(np.minimum(within_s - away_s, cheapest_s), fastest_s)
        latency_s = self.design.latency_s(on_links_s, compute_s) + of_sum[:1].sum()
        windows_s = on_links_s.max(axis=1)[self.used]
        values: Floats = np.concatenate([sinr, power_w, windows_s, of_sum, compute_s, [latency_s]])
        return np.log(values)

    def links(self, x: Floats) -> tuple[Link, Link]:
        """The downlink and the uplink of a solution."""
        count, power_w = self.problem.num_clients, np.exp(self.shape.power @ x)
        time_s = self.transfers.airtime_s(np.exp(self.shape.layout.variables.density @ x))
        down, up = (
            [[_spread(each[place], own, count) for each in (power_w, time_s)]]
            for own, place in zip(self.clients, self.places, strict=True)
        )
        if self.sums:
            sum_s = np.full(count, np.exp(self.shape.of_sum[0] @ x))
            up = [*up[: 1 in self.used], [power_w[self.first_of_sum :], sum_s]]
        return _link(np.array(down)), _link(np.array(up))


def _spread(values: Floats, clients: Ints, count: int) -> Floats:
    return np.bincount(clients, values, count).astype(float)


def _link(sessions: Floats) -> Link:
    return Link(sessions[:, 0], sessions[:, 1], np.ones(sessions[:, 0].shape, bool))
