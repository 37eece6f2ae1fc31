"""Each client's outcome, work and charge in an exchange, which the ledger records."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.audit import audited_bill
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.idle_energy import NO_SURCHARGE, Surcharge
from fl_mmimo.rounds.model_size import Download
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


class Source(StrEnum):
    """Where a figure comes from; docs/work.md explains each."""

    DECLARED = "declared"
    REPORTED = "reported"
    MEASURED = "measured"
    PARTLY_MEASURED = "partly-measured"
    CPU_TIME = "cpu-time"
    ORDERED = "ordered"  # samples, by a policy
    GUESS = "guess"  # for a client that never answered, or in a run of an earlier release
    ESTIMATED = "estimated"  # activations and parameter updates, from the FLOPs
    UNRECORDED = "unrecorded"
    NONE = "none"  # the client was sent nothing


class Work(NamedTuple):
    """One client's part in an exchange, as clients.csv has it. The default is no part at all."""

    samples: float = 0.0  # NaN if nothing tells them
    downlink_bits: float = 0.0
    uplink_bits: float = 0.0
    flops: float = 0.0
    activations: float = 0.0
    parameter_updates: float = 0.0
    coding_cycles: float = 0.0
    cycles: float = 0.0  # that its device takes for those four
    samples_source: Source = Source.NONE
    cycles_source: Source = Source.NONE
    counts_source: Source = Source.NONE  # of the activations and the parameter updates


class Reply(NamedTuple):
    """A client's answer once it has been read: its work, its update's weight and its loss."""

    work: Work  # without its coding and its device's cycles, which settling adds
    weight: float | None  # of its update
    loss: float | None
    loss_rms: float | None
    # The next three guide later plans. Where nothing else tells them, they rest on the weight.
    held_samples: float | None
    trained_samples: float  # with repeats
    asked_samples: float | None  # by an order, or else by declared epochs over declared samples
    obeyed: bool | None  # None without an order of samples
    coded_values: int = 0


class Turn(NamedTuple):
    """One client in one exchange. A replay knows only the first three."""

    client: int
    outcome: Outcome
    work: Work
    offered: Download | None = None  # and sent, unless the client was left out
    order: Order | None = None  # with the run's own bits, where the policy named none
    reply: Reply | None = None  # even if it was lost on its way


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


def charges_of(allocation: Allocation, extra: Surcharge = NO_SURCHARGE) -> list[Charge]:
    """Each client's share of an allocation, audited, and of what lasting costs add to it."""
    bill, down, up = audited_bill(allocation), allocation.downlink, allocation.uplink
    station_j = extra.station_j / allocation.cpu_hz.size
    columns = [
        (down.power_w * down.duration_s).sum(axis=0) / bill.downlink_s,
        (up.power_w * up.duration_s).sum(axis=0) / bill.uplink_s,
        allocation.cpu_hz,
        bill.downlink_s,
        bill.compute_s,
        bill.uplink_s,
        bill.joules.sum(axis=0) + (extra.device_j + station_j),
        bill.device_j + extra.device_j,
        *bill.joules[:-1],
        bill.joules[-1] + station_j,
    ]
    return list(map(Charge._make, np.array(columns).T.tolist()))


class Timed(NamedTuple):
    """One scheme's allocation of an exchange, with the time that it was allowed."""

    allocation: Allocation
    deadline_s: float  # after any extension
    late_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Exchange:
    """One download, computation and upload by a cohort, settled."""

    phase: Phase
    turns: tuple[Turn, ...]  # by client, with those left out
    schemes: Mapping[Scheme, Timed]  # the leading one first; empty if the cohort is
    surcharges: Mapping[Scheme, Surcharge] = field(default_factory=dict)  # of lasting costs

    @cached_property
    def cohort(self) -> list[int]:
        """The clients that were charged, in the order of the allocations."""
        return [turn.client for turn in self.turns if turn.outcome not in LEFT_OUT]

    @cached_property
    def charges(self) -> dict[Scheme, dict[int, Charge]]:
        """Each charged client's share under each scheme."""
        return {
            scheme: dict(
                zip(self.cohort, charges_of(timed.allocation, self.surcharge(scheme)), strict=True)
            )
            for scheme, timed in self.schemes.items()
        }

    @property
    def device_j(self) -> dict[int, float]:
        """What each charged client's battery paid, which follows the leading scheme."""
        lead: dict[int, Charge] = next(iter(self.charges.values()), {})
        return {client: charge.device_j for client, charge in lead.items()}

    @property
    def latency_s(self) -> float:
        """The seconds that the leading scheme took."""
        return next((each.allocation.latency_s for each in self.schemes.values()), 0.0)

    def surcharge(self, scheme: Scheme) -> Surcharge:
        """What lasting costs have added to this scheme's allocation."""
        return self.surcharges.get(scheme, NO_SURCHARGE)

    def energy_j(self, scheme: Scheme) -> float:
        """All that this scheme was charged."""
        if not self.schemes:
            return 0.0
        return self.schemes[scheme].allocation.energy_j + self.surcharge(scheme).energy_j

    def discarded(self) -> "Exchange":
        """The same exchange, had the strategy used none of its updates."""
        turns = (
            turn._replace(outcome=Outcome.DISCARDED) if turn.outcome in USED else turn
            for turn in self.turns
        )
        return replace(self, turns=tuple(turns))
