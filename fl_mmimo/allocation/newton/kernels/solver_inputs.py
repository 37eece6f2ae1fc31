"""The records that both Newton solvers take: clients, cell, vector layout and stopping rule."""

from typing import NamedTuple

from fl_mmimo.common.structs import Struct


class Client(Struct):
    """One client's constants. A payload in nats is its seconds at one nat a second and hertz."""

    unit_w: float  # the SINR gap over the variance of its estimate
    leakage: float
    down_nats: float
    up_nats: float
    cycles: float
    work_js2: float  # computing for a time c costs this over c squared
    fastest_s: float
    cheapest_s: float  # endless if slowing down saves without end
    slowest_s: float
    static_w: float
    served_w: float  # circuits and pilots, while it receives or sends
    limit_w: float  # of its uplink
    uplink_weight: float  # mean watts drawn per watt sent


class Cell(Struct):
    """The base station, and the deadline."""

    antennas: float
    antennas_per_client: float
    bs_limit_w: float
    downlink_weight: float
    latency_w: float
    deadline_s: float
    top_rate: float  # in nats; infinite if the link has no highest rate


class Frame(Struct):
    """The objective's weights, and the positions of the parts of a solver's vectors."""

    count: int
    mode: int  # of the fixed-rate designs
    energy_weight: float  # 0 while the latency alone is minimised
    latency_w: float
    cap_s: float
    constant_j: float
    top_rate: float
    # Places among the times, after one for each client or session on each link.
    window: int  # the downlink's, and next the uplink's
    latency: int
    # Places among the limits, after one for each of those times.
    power: int
    turnaround: int  # the limit that no upload begins before the last download has ended
    deadline: int
    top_rates: int  # the first of the fixed-rate designs' limits on rates, if there are any
    processors: int
    limits: int  # how many there are, with the processors' at the end


class Goal(NamedTuple):
    """When a solver may stop."""

    gap: float  # relative
    enough: float  # stop once the objective is below this by more than the gap
    cutoff: float  # stop once the optimum can't be below this


SHORTEST_GAP = 1e-8
ROOM = 1e-7  # a deadline this close to the shortest leaves no interior to work in
