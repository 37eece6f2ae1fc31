"""What happened to one client in one round. Batteries, beliefs and the ledger follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.audit import audited_bill
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.idle_energy import NO_SURCHARGE, Surcharge
from fl_mmimo.rounds.efforts import Effort
from fl_mmimo.rounds.messages import Download, Reply, Source
from fl_mmimo.rounds.orders import Order


class Phase(StrEnum):
    """What a cohort is asked for."""

    TRAIN = "train"
    PROBE = "probe"
    EVALUATE = "evaluate"


class Outcome(StrEnum):
    """How a turn ended; docs/files.md explains each."""

    TRAINED = "trained"
    ANSWERED = "answered"
    LATE = "late"
    FAILED = "failed"
    DROPOUT = "dropout"
    EXHAUSTED = "exhausted"
    DISCARDED = "discarded"
    NO_DATA = "no-data"
    DROPPED = "dropped"
    BATTERY = "battery"
    UNAVAILABLE = "unavailable"


USED = (Outcome.TRAINED, Outcome.ANSWERED, Outcome.LATE)
HEARD = (*USED, Outcome.DISCARDED, Outcome.NO_DATA)  # the reply reached the server
LEFT_OUT = (Outcome.DROPPED, Outcome.BATTERY, Outcome.UNAVAILABLE)  # nothing was sent or charged
IN_VAIN = tuple(each for each in Outcome if each not in USED + LEFT_OUT)  # charged, but not used


class Work(NamedTuple):
    """One client's part in an exchange."""

    samples: float
    passes: float
    cycles: float  # of its own device
    coding_cycles: float  # a part of them
    downlink_bits: float
    uplink_bits: float
    samples_source: Source
    cycles_source: Source
    # The work behind the cycles, which is the same on any device. Coding isn't in it.
    flops: float
    activations: float
    parameter_updates: float
    counts_source: Source  # of the last two


class Charge(NamedTuple):
    """A client's share of an allocation. Powers are means over its time on the link."""

    downlink_power_w: float = 0.0
    uplink_power_w: float = 0.0
    cpu_hz: float = 0.0
    downlink_s: float = 0.0
    compute_s: float = 0.0
    uplink_s: float = 0.0
    energy_j: float = 0.0
    device_j: float = 0.0
    downlink_j: float = 0.0
    compute_j: float = 0.0
    uplink_j: float = 0.0
    ue_circuit_j: float = 0.0
    pilot_j: float = 0.0
    bs_circuit_j: float = 0.0


def charges_of(allocation: Allocation) -> list[Charge]:
    """Each client's share, audited."""
    bill, down, up = audited_bill(allocation), allocation.downlink, allocation.uplink
    columns = [
        (down.power_w * down.duration_s).sum(axis=0) / bill.downlink_s,
        (up.power_w * up.duration_s).sum(axis=0) / bill.uplink_s,
        allocation.cpu_hz,
        bill.downlink_s,
        bill.compute_s,
        bill.uplink_s,
        bill.joules.sum(axis=0),
        bill.device_j,
        *bill.joules,
    ]
    return [Charge(*values) for values in np.transpose(columns).tolist()]


def charges_by_client(
    cohort: Sequence[int], allocations: Mapping[Scheme, Allocation]
) -> dict[int, dict[Scheme, Charge]]:
    """Each client's share of each scheme's allocation for this cohort."""
    shares = {scheme: charges_of(allocation) for scheme, allocation in allocations.items()}
    return {
        client: {scheme: own[at] for scheme, own in shares.items()}
        for at, client in enumerate(cohort)
    }


@dataclass(frozen=True, kw_only=True)
class Turn:
    """One client in one exchange."""

    client: int
    offered: Download  # and sent, unless the client was left out
    order: Order  # with the run's own bits, where the policy named none
    effort: Effort  # empty without a reply
    done: Work  # as planned, if the client was left out
    reply: Reply | None  # even if it was lost on its way
    outcome: Outcome
    charges: Mapping[Scheme, Charge]  # the leading scheme's comes first

    @property
    def device_j(self) -> float:
        """What the battery paid."""
        return next(iter(self.charges.values())).device_j


@dataclass(frozen=True, eq=False, kw_only=True)
class Exchange:
    """One download, computation and upload by a cohort, settled."""

    phase: Phase
    turns: tuple[Turn, ...]  # by client, with those left out
    deadline_s: float  # after any extension
    allocations: Mapping[Scheme, Allocation]  # the leading scheme first; empty if the cohort is
    surcharges: Mapping[Scheme, Surcharge] = field(default_factory=dict)  # of lasting costs

    @property
    def cohort(self) -> list[int]:
        """The clients that were charged, in the order of the allocations."""
        return [turn.client for turn in self.turns if turn.outcome not in LEFT_OUT]

    def surcharge(self, scheme: Scheme) -> Surcharge:
        """What lasting costs have added to this scheme's allocation."""
        return self.surcharges.get(scheme, NO_SURCHARGE)

    def energy_j(self, scheme: Scheme) -> float:
        """All that this scheme was charged."""
        if not self.allocations:
            return 0.0
        return self.allocations[scheme].energy_j + self.surcharge(scheme).energy_j

    def surcharged(self, surcharges: Mapping[Scheme, Surcharge]) -> "Exchange":
        """The same exchange, with lasting costs in each client's share."""
        places = {client: place for place, client in enumerate(self.cohort)}

        def raised(charge: Charge, extra: Surcharge, place: int) -> Charge:
            device_j = sum(part_j.item(place) for part_j in extra.parts_j.values())
            station_j = extra.station_j / len(places)
            return charge._replace(
                energy_j=charge.energy_j + device_j + station_j,
                device_j=charge.device_j + device_j,
                bs_circuit_j=charge.bs_circuit_j + station_j,
            )

        def of_turn(turn: Turn) -> Turn:
            if (place := places.get(turn.client)) is None:
                return turn
            charges = {
                key: raised(own, surcharges[key], place) for key, own in turn.charges.items()
            }
            return replace(turn, charges=charges)

        return replace(self, turns=tuple(map(of_turn, self.turns)), surcharges=surcharges)

    def late_s(self, scheme: Scheme) -> float:
        """By how much this scheme missed the deadline."""
        allocation = self.allocations.get(scheme)
        if allocation is None or allocation.problem.deadline_s == self.deadline_s:
            return 0.0
        return allocation.latency_s - self.deadline_s

    def discarded(self) -> "Exchange":
        """The same exchange, had the strategy used none of its updates."""
        turns = (
            replace(turn, outcome=Outcome.DISCARDED) if turn.outcome in USED else turn
            for turn in self.turns
        )
        return replace(self, turns=tuple(turns))
