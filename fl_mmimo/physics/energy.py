"""A schedule of powers, times and frequencies: what it costs, and when each step takes place."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fl_mmimo.physics.problem import Floats, Problem, client_arrays

ENERGY_PARTS = ("downlink_j", "compute_j", "uplink_j", "ue_circuit_j", "pilot_j", "bs_circuit_j")
DEVICE_PARTS = ENERGY_PARTS[1:5]
_OVERHEADS = {
    "ue_circuit_j": "device circuits",
    "pilot_j": "pilots",
    "bs_circuit_j": "base station circuits",
}


def counted_parts(charged: Iterable[str], further: Iterable[str] = ()) -> str:
    """What a total counts, in words, from its non-zero parts and the labels of further costs."""
    if overheads := [*(_OVERHEADS[part] for part in charged if part in _OVERHEADS), *further]:
        return f"transmitted data, CPUs, {', '.join(overheads)}"
    return "transmitted data and CPUs only, as in the paper"


def frozen(values: ArrayLike, dtype: type = float) -> NDArray[Any]:
    """A read-only copy in C order, the one layout that the audit is compiled for."""
    array: NDArray[Any] = np.array(values, dtype, order="C")
    array.setflags(write=False)
    return array


def freeze_arrays(record: object) -> None:
    """Make a frozen record's arrays read-only too, without copying them."""
    for value in vars(record).values():
        if isinstance(value, np.ndarray):
            value.setflags(write=False)


@dataclass(frozen=True, eq=False)
class Link:
    """One direction's sessions in time order, each array as [session, client]."""

    power_w: Floats
    duration_s: Floats
    active: NDArray[np.bool_]
    band_share: Floats | None = None  # only where clients divide the band

    def __post_init__(self) -> None:
        values = vars(self)
        values["power_w"], values["duration_s"] = frozen(self.power_w), frozen(self.duration_s)
        values["active"] = frozen(self.active, bool)
        if self.band_share is not None:
            values["band_share"] = frozen(self.band_share)


class Bill(NamedTuple):
    """Times and joules per client. The base station's circuits are split evenly.

    The links' times leave out the access, which the joules and the latency include.
    """

    downlink_s: Floats
    compute_s: Floats
    uplink_s: Floats
    joules: Floats  # [part, client], with the parts of ENERGY_PARTS
    latency_s: float

    @property
    def device_j(self) -> Floats:
        """What each client's own battery pays."""
        device_j: Floats = self.joules[1:5].sum(axis=0)
        return device_j


def pilot_radiated_w(problem: Problem) -> float:
    """What a client's pilots are charged on average while it is served, before its amplifier."""
    duty = problem.num_clients / problem.coherence_samples
    return problem.charge_pilots * problem.pilot_power_w * duty


def fronthaul_j(problem: Problem) -> Floats | float:
    """What carrying each client's payloads to and from every access point costs."""
    if not problem.fronthaul_j_per_bit:
        return 0.0
    clients = client_arrays(problem)
    bits = clients.downlink_bits + clients.uplink_bits
    return problem.fronthaul_j_per_bit * problem.access_points * bits


def make_bill(
    problem: Problem, downlink: Link, uplink: Link, cpu_hz: Floats, latency_s: float, pilots: bool
) -> Bill:
    """Charge a schedule of any design. `pilots` says whether its clients send any."""
    clients = client_arrays(problem)
    downlink_s, uplink_s = downlink.duration_s.sum(axis=0), uplink.duration_s.sum(axis=0)
    compute_s = clients.cycles / cpu_hz
    served_s = downlink_s + uplink_s + 2 * problem.access_s
    joules = np.empty((len(ENERGY_PARTS), problem.num_clients))
    joules[0] = (downlink.power_w * downlink.duration_s).sum(axis=0) / problem.bs_efficiency
    joules[0] *= problem.downlink_duty
    joules[1] = clients.cpus.energy_j(clients.cycles, cpu_hz)
    joules[2] = (uplink.power_w * uplink.duration_s).sum(axis=0) / clients.ue_efficiency
    joules[2] *= problem.uplink_duty
    joules[3] = clients.ue_circuit_w * served_s
    joules[4] = pilots * pilot_radiated_w(problem) / clients.ue_efficiency * served_s
    joules[5] = problem.bs_circuit_w * latency_s / problem.num_clients + fronthaul_j(problem)
    return Bill(downlink_s, compute_s, uplink_s, joules, latency_s)


class Timeline(NamedTuple):
    """Instants in seconds, with an entry per client. A transfer begins with its access."""

    download_from_s: Floats
    download_until_s: Floats
    compute_from_s: Floats
    upload_from_s: Floats
    upload_until_s: Floats

    @property
    def latency_s(self) -> float:
        """When the last upload ends."""
        return float(self.upload_until_s.max())

    def delayed(self, delay_s: float) -> "Timeline":
        """The same steps, so much later."""
        return Timeline(*(instants + delay_s for instants in self))


def side_by_side(down_s: Floats, compute_s: Floats, up_s: Floats) -> Timeline:
    """The steps of these lengths if all downloads begin together, and all uploads end together.

    The base station can't receive until its last download has ended.
    """
    start_s = 0 * down_s
    end_s = start_s + max(down_s.max() + up_s.max(), (down_s + compute_s + up_s).max())
    return Timeline(start_s, down_s, down_s, end_s - up_s, end_s)
