"""The clients of a run as they really are: their channels, devices and data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_mmimo.cell.channel import Channel, floored
from fl_mmimo.cell.devices import Hardware
from fl_mmimo.cell.scenario import Scenario, gain_floor_db, hardware_of
from fl_mmimo.cell.table_in_cell import in_cell
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting, some, warn
from fl_mmimo.common.streams import Lots, Stream
from fl_mmimo.inputs import client_table
from fl_mmimo.inputs.client_table import ClientTable, device_column
from fl_mmimo.physics.energy import freeze_arrays
from fl_mmimo.physics.problem import Floats, Ints, Mask, effective_gain_db

MAX_CLIENTS = 1_000_000
MOST_LIFTED_SHARE = 0.2  # of a pool; in the paper's cell the default floor lifts 2%


@dataclass(frozen=True, eq=False, kw_only=True)
class World:
    """The pool's channels, devices and data in one round. Arrays have an entry per client."""

    scenario: Scenario
    round: int
    table_names: Sequence[str] | None
    node_names: Mapping[int, str]
    gain_db: Floats  # NaN where a trace lacks the client
    by_access_point_db: Floats  # [access point, client]; only a problem needs these
    positions_m: Floats
    connected: Mask
    reachable: Mask
    lots: Lots
    hardware: Hardware
    capacity_j: Floats  # infinite without a battery
    samples: Floats  # as the user declared them, or else NaN; so is the next
    cycles_per_sample: Floats

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def count(self) -> int:
        """The size of the pool."""
        return self.gain_db.size

    @cached_property
    def has_batteries(self) -> bool:
        """Whether any client's energy is limited."""
        return bool(np.isfinite(self.capacity_j).any())

    def name(self, client: int) -> str:
        """The client's name in its node's config or in the table, or else its number."""
        listed = self.table_names[client] if self.table_names else str(client)
        return self.node_names.get(client, listed)


class _Pool(NamedTuple):
    """The part of a world that no round changes."""

    hardware: Hardware
    capacity_j: Floats
    samples: Floats
    cycles_per_sample: Floats


class Population:
    """The source of each round's `World`. Rounds only go forward, and the pool may grow."""

    def __init__(
        self,
        scenario: Scenario,
        lots: Lots,
        table: ClientTable | None,
        samples: Sequence[float] | None,
        cycles_per_sample: float | None,
    ) -> None:
        self._scenario, self._lots, self._samples = scenario, lots, samples
        with collecting([], quiet=True):  # the run's options have given its notes
            self._table = table and in_cell(table, scenario)
        self._cycles_per_sample = cycles_per_sample
        traced = client_table.traced_rounds(table) if table else None
        self._traced = None if traced is None else set(traced.tolist())
        self._channel = Channel(scenario, lots, 0)
        hardware_of(scenario, lots, len(table.names) if table else 0, self._table)  # to check it
        self._pool: _Pool | None = None
        self._connected: tuple[Sequence[int], Ints] = (), np.zeros(0, np.int64)

    def check_rounds(self, last_round: int) -> None:
        """Refuse a run that outlasts the trace, or meets a gap in it."""
        if self._traced is None:
            return
        for round_ in range(1, min(last_round, len(self._traced) + 1) + 1):
            self._check_traced(round_)

    def world(
        self, round_: int, connected: Sequence[int], least_count: int, names: Mapping[int, str]
    ) -> World:
        """The round's pool. It holds the clients that are connected, and all that it has held."""
        self._check_traced(round_)
        if connected != self._connected[0]:
            self._connected = connected, np.asarray(connected, dtype=np.int64)
        scenario, numbers = self._scenario, self._connected[1]
        count = max(int(numbers.max(initial=0)) + 1, least_count)
        if count != self._channel.count:
            self.check_count(count)
            self._channel = Channel(scenario, self._lots, count)
        if self._pool is None or self._pool.samples.size != count:
            self._pool = self._pool_of(count)
        self._channel.advance(round_)
        if self._table and not least_count and len(connected) < len(self._table.names):
            self._note_unused_rows(self._table.names, set(connected))
        by_point_db, is_connected = self._gain_db(round_), np.zeros(count, dtype=bool)
        gain_db = effective_gain_db(by_point_db)
        is_connected[numbers] = True
        online = self._by_chance(Stream.AVAILABILITY, round_, scenario.availability)
        return World(
            scenario=scenario,
            round=round_,
            table_names=self._table.names if self._table else None,
            node_names=dict(names),
            gain_db=gain_db,
            by_access_point_db=by_point_db,
            positions_m=self._positions_m(round_),
            connected=is_connected,
            reachable=~np.isnan(gain_db) & online & is_connected,
            lots=self._lots,
            **self._pool._asdict(),
        )

    def _check_traced(self, round_: int) -> None:
        if self._traced is not None and round_ not in self._traced:
            raise InputError(
                f"The client table has no rows for round {round_}. Extend the trace, or run "
                "fewer rounds."
            )

    def _pool_of(self, count: int) -> _Pool:
        def column(name: str, default: float) -> Floats:
            return device_column(self._table, name, np.full(count, default, dtype=float))

        samples = column("samples", self._scenario.samples or np.nan)
        return _Pool(
            hardware=hardware_of(self._scenario, self._lots, count, self._table),
            capacity_j=column("battery_j", self._scenario.battery_j or np.inf),
            samples=samples if self._samples is None else np.array(self._samples[:count]),
            cycles_per_sample=column("cycles_per_sample", self._cycles_per_sample or np.nan),
        )

    def _gain_db(self, round_: int) -> Floats:
        if self._table is None or not client_table.gives_channels(self._table):
            return self._drawn_gain_db(round_)
        values, by_distance = client_table.channel_in_round(self._table, round_)
        values = values[:, : self._channel.count]
        if not by_distance:
            return values
        if self._scenario.access_points != 1:
            values = self._channel.distances_m(self._positions_m(round_))
        present = ~np.isnan(values)
        gain_db = self._channel.gain_db(np.where(present, values, 100.0))
        # The user has placed these clients, so only a floor that is asked for applies.
        return np.where(present, floored(gain_db, self._scenario.lowest_gain_db), np.nan)

    def _drawn_gain_db(self, round_: int) -> Floats:
        gain_db, floor_db = self._channel.gain_db(), gain_floor_db(self._scenario)
        if round_ == 1 and floor_db and self._scenario.lowest_gain_db is None:
            lifted = int(np.count_nonzero(effective_gain_db(gain_db) < floor_db))
            if lifted > max(MOST_LIFTED_SHARE * self._channel.count, 2):
                warn(
                    "gain-floor",
                    f"Without a stated deadline, gains are lifted to {floor_db:g} dB, and many in "
                    "this cell lie below that. To keep them as drawn, set lowest_gain_db=-250.",
                    f"In round 1 that was {lifted} of {self._channel.count}.",
                )
        return floored(gain_db, floor_db)

    def _positions_m(self, round_: int) -> Floats:
        if self._table is None or not client_table.gives_channels(self._table):
            return self._channel.positions_m
        return client_table.positions_in_round(self._table, round_)[: self._channel.count]

    def _by_chance(self, stream: Stream, round_: int, chance: float) -> Mask:
        if chance in (0, 1):
            return np.full(self._channel.count, bool(chance))
        return self._lots.uniform(self._channel.count, stream, round_) < chance

    def _note_unused_rows(self, names: Sequence[str], connected: set[int]) -> None:
        if unused := [repr(name) for client, name in enumerate(names) if client not in connected]:
            warn(
                "unused-rows",
                f"The client table lists {len(names):,} clients, and no node has connected for "
                f"{some(unused)}. To draw rows from all of a long table, use "
                f"read_clients(..., sample_rows={len(connected)}).",
            )

    def check_count(self, count: int) -> None:
        """Refuse a pool past the limit, or larger than the user's lists of its clients."""
        if count > MAX_CLIENTS:
            raise InputError(f"A run takes at most {MAX_CLIENTS:,} clients, not {count:,}.")
        for what, listed in (
            ("The client table", self._table.names if self._table else None),
            ("samples", self._samples),
            ("dropout", chances if isinstance(chances := self._scenario.dropout, tuple) else None),
        ):
            if listed is not None and len(listed) < count:
                raise InputError(
                    f"{what} lists {len(listed)} clients, but the pool has {count}. List all. If "
                    "a Flower node has restarted, name each in its node config and add meter_mod, "
                    "so that it is known again."
                )
