"""Costs that last across rounds, and the clock that carries them from one exchange to the next.

No solver sees such a cost. The ledger, the batteries, the policies' prices and the fair score all
take it from a `Clock`, so a new one needs only a file of its own and a line in `COSTS`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from fl_mmimo.allocation.result import Allocation, timeline_of
from fl_mmimo.cell import modem
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.energy import Timeline
from fl_mmimo.physics.problem import Floats, Ints

Memory = Mapping[int, float]  # a number for each client of which a cost remembers anything
Memories = Mapping[str, Memory]  # by the cost's column


class LastingCost(Protocol):
    """A cost to devices that depends on earlier rounds, as it stands between two exchanges.

    A timeline's instants count from the end of the earlier exchange.
    """

    @property
    def memory(self) -> Memory:
        """All that it keeps of earlier exchanges. Checkpoints store this."""

    @property
    def is_free(self) -> bool:
        """Whether the scenario leaves it out."""

    def delay_s(self, clients: Ints) -> Floats:
        """How long the cell would have to wait for each of these clients."""

    def joules(self, clients: Ints, times: Timeline) -> Floats:
        """What each of these clients' batteries would pay for a turn at these times."""

    def after(self, clients: Ints, times: Timeline, length_s: float) -> "LastingCost":
        """The same cost at the end of such an exchange."""


class Kind(NamedTuple):
    """How one lasting cost is built, and how it is shown."""

    build: Callable[[Scenario, Memory], LastingCost]
    label: str
    colour: str


# By the column that holds the cost's joules in both CSV files.
COSTS = {modem.COLUMN: Kind(modem.Modem.of, "idle modems", "#E69F00")}


class Surcharge(NamedTuple):
    """The wait and the joules that lasting costs, such as idle modems, add to one allocation."""

    wait_s: float  # before it starts
    station_j: float  # of the base station's circuits meanwhile
    parts_j: Mapping[str, Floats]  # by column, with an entry per client

    @property
    def device_j(self) -> Floats | float:
        """What each client's battery pays."""
        return sum(self.parts_j.values(), 0.0)

    @property
    def energy_j(self) -> float:
        """The whole surcharge."""
        return self.station_j + float(np.sum(self.device_j))


NO_SURCHARGE = Surcharge(0.0, 0.0, {})


@dataclass(frozen=True)
class Clock:
    """One scheme's lasting costs at one instant of simulated time. It is false without any."""

    costs: Mapping[str, LastingCost] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, memories: Memories) -> "Clock":
        """A scenario's costs, with what they remember. Without memories, a run begins."""
        built = {name: kind.build(scenario, memories.get(name, {})) for name, kind in COSTS.items()}
        return cls({name: cost for name, cost in built.items() if not cost.is_free})

    def __bool__(self) -> bool:
        return bool(self.costs)

    @property
    def memories(self) -> Memories:
        """What `of` needs to go on from here."""
        return {name: cost.memory for name, cost in self.costs.items()}

    def delay_s(self, clients: Ints) -> Floats:
        """How long the cell would have to wait for each of these clients."""
        delays_s = [cost.delay_s(clients) for cost in self.costs.values()]
        longest_s: Floats = np.max([np.zeros(clients.size), *delays_s], axis=0)
        return longest_s

    def lone_turn_j(self, clients: Ints, compute_s: Floats | float) -> Floats:
        """What each client would pay if it were reached by itself, and computed for so long."""
        start_s = self.delay_s(clients)
        times = Timeline(start_s, start_s, start_s, start_s + compute_s, start_s + compute_s)
        return sum((cost.joules(clients, times) for cost in self.costs.values()), 0 * start_s)

    def surcharge(self, cohort: Sequence[int], allocation: Allocation) -> Surcharge:
        """What this cohort's allocation would cost on top, if it were the next."""
        return self.advanced(cohort, allocation)[0]

    def advanced(self, cohort: Sequence[int], allocation: Allocation) -> tuple[Surcharge, "Clock"]:
        """An allocation's surcharge, and the clock at its end. It waits for its slowest client."""
        if not self:
            return NO_SURCHARGE, self
        clients = np.array(cohort, dtype=np.int64)
        wait_s = float(self.delay_s(clients).max())
        times, length_s = timeline_of(allocation).delayed(wait_s), wait_s + allocation.latency_s
        parts_j = {name: cost.joules(clients, times) for name, cost in self.costs.items()}
        later = {name: cost.after(clients, times, length_s) for name, cost in self.costs.items()}
        return Surcharge(wait_s, allocation.problem.bs_circuit_w * wait_s, parts_j), Clock(later)


def note_single_rounds(scenario: Scenario) -> None:
    """Tell the user who allocates rounds by themselves which costs of the scenario they lack."""
    if labels := [COSTS[name].label for name in Clock.of(scenario, {}).costs]:
        warn(
            "single-round",
            f"These are single rounds, so the scenario's {' and '.join(labels)} aren't charged: "
            "their cost depends on the rounds before. A training run or a replay charges it.",
        )
