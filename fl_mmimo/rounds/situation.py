"""All that the server knows at one moment of a round."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fl_mmimo.allocation.designs import Design
from fl_mmimo.cell.idle_energy import Clock
from fl_mmimo.cell.population import World
from fl_mmimo.compression.costs import Rates
from fl_mmimo.physics.problem import Floats, Mask
from fl_mmimo.rounds.history import History
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.orders import Order


@dataclass(frozen=True, eq=False)
class Situation:
    """The round's channels, the history so far, the server's model and the policy's orders."""

    world: World
    history: History
    model: Download
    design: Design  # the leading one
    rates: Rates | None = None  # the run's bits a value; None without compression
    orders: Mapping[int, Order] = field(default_factory=dict)
    samples_for_all: int | None = None  # a supposed order, for clients without one of their own

    def order_of(self, client: int) -> Order:
        """A client's order, with the run's own bits where the policy has named none."""
        return (self.orders.get(client) or Order(client)).under(self.rates)

    def clock(self, place: int = 0) -> Clock:
        """The lasting costs of the scheme at this place in the run, by default the leading one."""
        lasting = self.history.lasting
        return Clock.of(self.world.scenario, lasting[place] if lasting else {})

    @cached_property
    def battery_j(self) -> Floats:
        """What is left in each battery; infinite for a client without one."""
        if not self.world.has_batteries:
            return self.world.capacity_j
        return np.maximum(self.world.capacity_j - self.history.column("spent_j"), 0)

    @cached_property
    def alive(self) -> Mask:
        """Whose battery hasn't given out."""
        return ~self.history.flat & (self.battery_j > 0)
