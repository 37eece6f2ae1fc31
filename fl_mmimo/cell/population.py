"""The clients of a run: their channels and devices, and what the server has learnt of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.cell.channel import Channel
from fl_mmimo.cell.scenario import Scenario, device_constants
from fl_mmimo.cell.streams import Stream, generator
from fl_mmimo.inputs import client_table
from fl_mmimo.inputs.client_table import ClientTable, device_column
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.problem import Floats

MAX_CLIENTS = 1_000_000

# What changes as a run goes on, and its value at the start. NaN is unknown.
_AT_FIRST = {
    "samples": np.nan,
    "upload_share": np.nan,  # of the download
    "loss": np.nan,
    "loss_rms": np.nan,
    "last_round": 0.0,  # in which the client was last chosen
    "times_trained": 0.0,
    "spent_j": 0.0,
    "flat": 0.0,  # 1 once its battery couldn't pay for a round
}


def top_frequencies_hz(scenario: Scenario, seed: int, count: int) -> Floats:
    """Each client's top frequency, from a class drawn for it if the scenario has classes."""
    classes_hz = np.array(scenario.cpu_classes_hz or [device_constants(scenario).max_cpu_hz])
    draws = generator(seed, Stream.CPU).random(count)
    return classes_hz.take((draws * classes_hz.size).astype(int))


class Population:
    """Arrays with an entry per client, for the current round. The pool may grow."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        table: ClientTable | None,
        declared_samples: Sequence[float] | None,
    ) -> None:
        self.scenario, self._seed, self._table = scenario, seed, table
        self._declared = declared_samples
        self._traced = client_table.traced_rounds(table) if table else None
        self.state: dict[str, Floats] = {name: np.zeros(0) for name in _AT_FIRST}
        self.count = 0

    def check_rounds(self, last_round: int) -> None:
        """Refuse a run that outlasts the trace, or meets a gap in it."""
        if self._traced is None:
            return
        for missing in np.setdiff1d(
            np.arange(1, min(last_round, self._traced.size + 1) + 1), self._traced
        )[:1]:
            raise InputError(
                f"The client table has no rows for round {missing}. Extend the trace, or run "
                "fewer rounds."
            )

    def enter_round(self, round_: int, connected: Sequence[int]) -> None:
        """Set the gains, who can be reached, and who will drop out."""
        self.check_rounds(round_)
        if (count := max(connected, default=0) + 1) > self.count:
            self._grow(count)
        self._channel.advance(round_)
        self.positions_m, present = self._channel.positions_m, np.ones(self.count, dtype=bool)
        if self._table is None:
            self.gain_db = self._channel.gain_db()
        else:
            values, by_distance = client_table.channel_in_round(self._table, round_)
            values = values[: self.count]
            present = ~np.isnan(values)
            if by_distance:
                values = self._channel.gain_db(np.where(present, values, 100.0))
            self.gain_db = np.where(present, values, np.nan)
            self.positions_m = np.full((self.count, 2), np.nan)
        online = self._draws(Stream.AVAILABILITY, round_) < self.scenario.availability
        self.reachable = present & online & np.isin(np.arange(self.count), connected)
        self.drops_out = self._draws(Stream.DROPOUT, round_) < self.scenario.dropout

    @property
    def battery_j(self) -> Floats:
        """What is left; infinite without batteries."""
        return np.maximum(self.capacity_j - self.state["spent_j"], 0)

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Whose battery hasn't given out."""
        alive: NDArray[np.bool_] = (self.state["flat"] == 0) & (self.capacity_j > 0)
        return alive

    def name(self, client: int) -> str:
        """The client's name in the table, or its number."""
        return self._table.names[client] if self._table else str(client)

    def estimate(self, what: str, prior: float) -> Floats:
        """Each client's own last value, else the mean of the others', else `prior`."""
        values = self.state[what]
        known = ~np.isnan(values)
        return np.where(known, values, values[known].mean() if known.any() else prior)

    def _draws(self, stream: Stream, round_: int) -> Floats:
        return generator(self._seed, stream, round_).random(self.count)

    def _grow(self, count: int) -> None:
        if count > MAX_CLIENTS:
            raise InputError(f"A run takes at most {MAX_CLIENTS:,} clients, not {count:,}.")
        for what, listed in (
            ("The client table", self._table.names if self._table else None),
            ("samples", self._declared),
        ):
            if listed is not None and len(listed) < count:
                raise InputError(
                    f"{what} lists {len(listed)} clients, but {count} are connected. List all."
                )
        scenario, table, self.count = self.scenario, self._table, count
        self._channel = Channel(scenario, self._seed, count)

        def column(name: str, default: float) -> Floats:
            return device_column(table, name, np.full(count, default))

        self.max_cpu_hz = device_column(
            table, "max_cpu_hz", top_frequencies_hz(scenario, self._seed, count)
        )
        self.cycles_per_sample = column("cycles_per_sample", np.nan)
        self.capacity_j = column("battery_j", scenario.battery_j or np.inf)
        fresh = {name: np.full(count, value) for name, value in _AT_FIRST.items()}
        fresh["samples"] = column("samples", np.nan)
        if self._declared is not None:
            fresh["samples"] = np.array(self._declared[:count], dtype=float)
        for name, values in fresh.items():
            values[: self.state[name].size] = self.state[name]
        self.state = fresh
