"""The transmission designs: the ways in which the clients of a round can share the cell."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from fl_mmimo.common.errors import InputError, unknown_name
from fl_mmimo.physics import radio
from fl_mmimo.physics.beams import LEAST_FOR_ZERO_FORCING, beams_of
from fl_mmimo.physics.energy import Link, Timeline, side_by_side
from fl_mmimo.physics.precoders import PRECODERS
from fl_mmimo.physics.problem import (
    Array,
    Floats,
    Problem,
    check_pilot_length,
    count_of_access_points,
    gain_per_w,
)
from fl_mmimo.physics.radio import LoneLinks, rate_laws

OWN = "own"  # stands for any allocator of a user's, among the methods


class Design(ABC):
    """A way to share the cell. `allocate` has its solver, and the audit its own formulas."""

    name: ClassVar[str]
    title: ClassVar[str]
    colour: ClassVar[str]
    most_clients: ClassVar[Mapping[str, int]]  # by method; any other method is refused
    sums: ClassVar[bool] = False  # whether the uplink adds the updates up over the air
    spreads: ClassVar[bool] = False  # whether it serves several access points
    has_orders: ClassVar[bool] = False  # whether the clients' order on each link is a choice

    @abstractmethod
    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        """When each client takes each step, in the shortest round that has these durations."""

    @abstractmethod
    def lone_links(self, cohort: Problem, gain_db: Floats) -> tuple[LoneLinks, LoneLinks]:
        """The downlinks and uplinks of clients with these gains, for the policies' estimates."""

    @property
    def stand_in(self) -> "Design":
        """The design whose prices policies use for this one.

        It is solved sooner, costs about as much, and finds no round feasible that this one doesn't.
        """
        return self

    def sends_pilots(self, problem: Problem) -> bool:
        """Whether the clients spend samples and power on pilots."""
        return True

    def broadcasts(self, problem: Problem) -> bool:
        """Whether one transfer serves all downloads."""
        return False

    def sharers(self, cohort: Problem) -> tuple[int, int]:
        """How many clients divide the downlink's capacity among them, and the uplink's."""
        return 1, 1

    def largest_cohort(self, cell: Array) -> int:
        """The most clients that this base station can serve in a round."""
        return cell.coherence_samples - 1

    def check_cohort(self, clients: int, cell: Array) -> None:
        """Refuse more than the largest cohort, with the reason."""
        check_pilot_length(clients, cell)
        if (points := count_of_access_points(cell)) > 1 and not self.spreads:
            why = ", where its sessions could save under 3%" if self.name == "sb" else ""
            raise InputError(
                f"The design {self.name} isn't solved for {points} access points{why}. Choose the "
                "design async."
            )

    def check_problem(self, problem: Problem) -> None:
        """Refuse a round whose kind of uplink isn't this design's."""
        if self.sums and problem.air_values is None:
            raise InputError("The design air needs air_values, the number of values that it sums.")
        if problem.air_values is not None and not self.sums:
            raise InputError(f"The design {self.name} sums nothing. Leave out air_values.")

    @abstractmethod
    def uplink_sinr(self, problem: Problem, uplink: Link) -> Floats:
        """Each client's SINR in each session of the uplink."""


class Spatial(Design):
    """A design that separates its clients by precoding. With `has_orders`, it has sessions."""

    in_phases: ClassVar[bool]  # whether each step waits for the slowest client
    most_clients = MappingProxyType({"newton": 5000, "heuristic": 5000, "sca": 50, OWN: 5000})

    def lone_links(
        self, cohort: Problem, gain_db: Floats
    ) -> tuple[radio.LoneLinks, radio.LoneLinks]:
        estimate, leakage = radio.channel_parts(cohort, gain_per_w(gain_db, cohort.noise_dbm))
        signal = radio.array_gain(cohort, cohort.num_clients) * estimate
        down, up = rate_laws(cohort)
        return radio.LoneLinks(down, signal, leakage), radio.LoneLinks(up, signal, leakage)

    def largest_cohort(self, cell: Array) -> int:
        spent = PRECODERS[cell.precoder].antennas_per_client
        by_pilots = super().largest_cohort(cell)
        return min(by_pilots, (cell.antennas - 1) // spent) if spent else by_pilots

    def check_cohort(self, clients: int, cell: Array) -> None:
        precoder = PRECODERS[cell.precoder]
        if precoder.array_gain(cell.antennas, clients) <= 0:
            raise InputError(
                f"antennas is {cell.antennas}, but {precoder.title} needs more antennas than the "
                f"{clients} clients of a round. Add antennas, select fewer clients, or choose the "
                "design fdma or tdma."
            )
        super().check_cohort(clients, cell)
        each = cell.antennas // count_of_access_points(cell)
        if precoder.antennas_per_client and each < min(LEAST_FOR_ZERO_FORCING, cell.antennas):
            raise InputError(
                f"Our model of zero-forcing needs {LEAST_FOR_ZERO_FORCING} antennas at each access "
                f"point, not {each}, or it is off by over 0.3 dB. Add some, or set precoder='mr'."
            )

    def uplink_sinr(self, problem: Problem, uplink: Link) -> Floats:
        if problem.access_points > 1:
            return beams_of(problem).sinr(uplink.power_w[0], True)[None]
        return radio.uplink_sinr(problem, uplink.power_w, uplink.active.sum(axis=1))

    def sessions(self, clients: int) -> int:
        """The number of sessions on each link."""
        return clients if self.has_orders else 1

    def latency_s(self, link_s: Floats, compute_s: Floats) -> float:
        """A round's length without the access, from the links' times as [link, client].

        The base station can't receive until its last download has ended.
        """
        slowest_s = (self.time_on_links_s(link_s) + compute_s).max()
        return float(max(slowest_s, link_s.max(axis=1).sum()))

    @abstractmethod
    def time_on_links_s(self, link_s: Floats) -> Floats:
        """The part of the round in which each client can't compute, from [link, client]."""


def link_times(downlink: Link, uplink: Link) -> Floats:
    """Each client's time on each link, without the access, as [link, client]."""
    return np.array([downlink.duration_s.sum(axis=0), uplink.duration_s.sum(axis=0)])


class Synchronous(Spatial):
    """The design `sync`, in which each phase waits for its slowest client."""

    name, title, colour = "sync", "Synchronous", "#D55E00"
    in_phases = spreads = True

    def time_on_links_s(self, link_s: Floats) -> Floats:
        return np.full(link_s.shape[1], link_s.max(axis=1).sum())

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = access_s + link_times(downlink, uplink)
        compute_from_s = np.full(down_s.size, down_s.max())
        upload_from_s = compute_from_s + compute_s.max()
        return Timeline(0 * down_s, down_s, compute_from_s, upload_from_s, upload_from_s + up_s)


class Asynchronous(Spatial):
    """The design `async`: a client keeps one rate on each link, and all K beams stay on."""

    name, title, colour = "async", "Asynchronous", "#0072B2"
    in_phases, spreads = False, True

    def time_on_links_s(self, link_s: Floats) -> Floats:
        own_s: Floats = link_s.sum(axis=0)
        return own_s

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = access_s + link_times(downlink, uplink)
        return side_by_side(down_s, compute_s, up_s)


class SessionBased(Asynchronous):
    """The design `sb`: as `async`, with new beams and powers whenever a client leaves or joins."""

    name, title, colour = "sb", "Session-based", "#009E73"
    has_orders, spreads = True, False
    most_clients = MappingProxyType({"newton": 200, "heuristic": 200, "sca": 15, OWN: 200})

    @property
    def stand_in(self) -> Design:
        return Asynchronous()


class OverTheAir(Asynchronous):
    """The design `air`: as `async`, and then all send their updates together, which adds them up.

    That is the uplink's last session. Whatever goes digitally has one before it.
    """

    name, title, colour = "air", "Over the air", "#332288"
    sums, spreads = True, False
    most_clients = MappingProxyType({"newton": 200})


class Orthogonal(Design):
    """A design that separates its clients in frequency or in time.

    An array beamforms to each client alone. A single antenna needs no pilots, and broadcasts.
    """

    most_clients = MappingProxyType({"newton": 200, "heuristic": 200, OWN: 200})

    def uplink_sinr(self, problem: Problem, uplink: Link) -> Floats:
        _, links = self.lone_links(problem, np.array(problem.gain_db))
        density_w = uplink.power_w / (1 if uplink.band_share is None else uplink.band_share)
        return links.snr_per_w * density_w / (1 + links.leakage * density_w)

    def broadcasts(self, problem: Problem) -> bool:
        return problem.antennas == 1

    def sends_pilots(self, problem: Problem) -> bool:
        return problem.antennas > 1

    def sharers(self, cohort: Problem) -> tuple[int, int]:
        return 1 if self.broadcasts(cohort) else cohort.num_clients, cohort.num_clients

    def lone_links(
        self, cohort: Problem, gain_db: Floats
    ) -> tuple[radio.LoneLinks, radio.LoneLinks]:
        signal = gain_per_w(gain_db, cohort.noise_dbm)
        leakage = np.zeros(signal.shape)
        if pilots := self.sends_pilots(cohort):
            estimate, leakage = radio.channel_parts(cohort, signal)
            signal = radio.array_gain(cohort, 1) * estimate
        down, up = rate_laws(cohort, pilots)
        return radio.LoneLinks(down, signal, leakage), radio.LoneLinks(up, signal, leakage)


class Fdma(Orthogonal):
    """The design `fdma`, whose clients compute as soon as their downloads end, as in `async`."""

    name, title, colour = "fdma", "FDMA", "#CC79A7"

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = downlink.duration_s[0], uplink.duration_s[0]
        return side_by_side(access_s + down_s, compute_s, access_s + up_s)


class Tdma(Orthogonal):
    """The design `tdma`. Each slot is a session, and a client's access overlaps the slot before."""

    name, title, colour = "tdma", "TDMA", "#8C6D1F"
    has_orders = True

    def timeline(
        self, downlink: Link, compute_s: Floats, uplink: Link, access_s: float
    ) -> Timeline:
        down_s, up_s = (access_s + link.duration_s.sum(axis=0) for link in (downlink, uplink))
        until_down_s = access_s + downlink.duration_s.max(axis=1).cumsum() @ downlink.active
        from_up_s = access_s + uplink.duration_s.max(axis=1)[::-1].cumsum() @ uplink.active[::-1]
        times = side_by_side(until_down_s, compute_s, from_up_s)
        return times._replace(
            download_from_s=until_down_s - down_s, upload_until_s=times.upload_from_s + up_s
        )


DESIGNS: dict[str, Design] = {
    design.name: design
    for design in (Synchronous(), Asynchronous(), SessionBased(), Fdma(), Tdma(), OverTheAir())
}
PAPER_DESIGNS = ("sync", "async", "sb")
_PAPER_SPELLINGS = {"syn": "sync", "asyn": "async"}


def design_named(name: str) -> Design:
    """The design of this name, which may be spelt as in the paper."""
    if (design := DESIGNS.get(_PAPER_SPELLINGS.get(name, name))) is None:
        raise unknown_name("design", name, DESIGNS)
    return design
