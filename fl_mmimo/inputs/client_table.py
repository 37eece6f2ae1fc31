"""A user's table of clients, or a measured trace of them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import Note, warn
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.inputs.plausibility import ChannelValues
from fl_mmimo.physics.problem import Floats, Ints


@dataclass(frozen=True, eq=False)
class ClientTable:
    """A pool's channels and devices, as `read_clients` returns them.

    Example:
        >>> from fl_mmimo import read_clients
        >>> _ = Path("pool.csv").write_text("distance_m\\n40\\n95\\n120")
        >>> len(read_clients("pool.csv").names)
        3

    Attributes:
        names: The clients' names, in the order in which they first appear.
        source: The file's name, with a digest of its content.
        notes: What had to be assumed in reading it.
    """

    names: tuple[str, ...] = field(repr=False)
    source: str
    notes: tuple[Note, ...] = field(repr=False)  # what reading it had to say
    _client: Ints = field(repr=False)  # of each row
    _round: Ints | None = field(repr=False)
    _channel: ChannelValues = field(repr=False)
    _devices: Mapping[str, Floats] = field(repr=False)  # per client, NaN where left empty


def make(
    path: Path,
    names: tuple[str, ...],
    client: Ints,
    rounds: Ints | None,
    channel: ChannelValues,
    devices: Mapping[str, Floats],
) -> ClientTable:
    """Build a client table. Its source gets a digest of the content, which a resume compares."""
    pairs = client if rounds is None else rounds * len(names) + client
    digest = hashlib.sha256(repr((names, channel.kind == "distance_m", list(devices))).encode())
    gains = channel.values if channel.by_access_point is None else channel.by_access_point
    for array in (pairs, gains, *devices.values()):
        digest.update(array.tobytes())
    source = f"{path.name} (content {digest.hexdigest()[:16]})"
    return ClientTable(names, source, (), client, rounds, channel, devices)


def sampled(table: ClientTable, count: int, seed: int) -> ClientTable:
    """A seeded draw from the clients that have a signal, in the order of the file."""
    count, seed = checks.whole("sample_rows", count), checks.whole("seed", seed, lowest=0)
    heard = np.unique(table._client[~np.isnan(table._channel.values)])
    if count > heard.size:
        raise InputError(
            f"The table has {heard.size} clients with a signal, so {count} can't be drawn. Ask "
            "for fewer."
        )
    drawn = np.sort(generator(seed, Stream.ROWS).choice(heard, count, replace=False))
    warn(
        "sampled-rows",
        f"{table._channel.where}: {count} of {heard.size} clients are drawn, with seed {seed}.",
    )
    source = f"{table.source}, {count} drawn with seed {seed}"
    return replace(_only(table, drawn), source=source)


def _only(table: ClientTable, clients: Ints) -> ClientTable:
    """The table with only these clients, in this order."""
    number = np.full(len(table.names), -1)
    number[clients] = np.arange(clients.size)
    rows, channel = number[table._client] >= 0, table._channel
    arrays: dict[str, Any] = {
        name: each[rows] for name, each in channel._asdict().items() if isinstance(each, np.ndarray)
    }
    return replace(
        table,
        names=tuple(table.names[at] for at in clients.tolist()),
        _client=number[table._client[rows]],
        _round=None if table._round is None else table._round[rows],
        _channel=channel._replace(**arrays),
        _devices={name: values[clients] for name, values in table._devices.items()},
    )


def has_partition_ids(table: ClientTable) -> bool:
    """Whether a table's clients are called 0 to N-1, in any order."""
    return sorted(_ids(table)) == list(range(len(table.names)))


def in_partition_order(table: ClientTable) -> ClientTable:
    """Sort a table by its clients' ids if those are Flower's partition numbers."""
    return _only(table, np.argsort(_ids(table))) if has_partition_ids(table) else table


def _ids(table: ClientTable) -> list[float]:
    try:
        return [float(name) for name in table.names]  # numpy writes 1 as 1.000e+00
    except ValueError:
        return []


def channel_in_round(table: ClientTable, round_: int) -> tuple[Floats, bool]:
    """The gains as [access point, client], NaN for an absent client; and if they are distances."""
    assert table._channel.kind != "rsrp_dbm"  # the scenario has turned those into gains
    channel = table._channel
    by_row = channel.values[:, None] if channel.by_access_point is None else channel.by_access_point
    return _in_round(table, by_row, round_).T, channel.kind == "distance_m"


def positions_in_round(table: ClientTable, round_: int) -> Floats:
    """The clients' places in a round as [client, xy]; NaN unless the table gives coordinates."""
    if table._channel.positions_m is None:
        return np.full((len(table.names), 2), np.nan)
    return _in_round(table, table._channel.positions_m, round_)


def _in_round(table: ClientTable, by_row: Floats, round_: int) -> Floats:
    values = np.full((len(table.names), *by_row.shape[1:]), np.nan)
    rows = slice(None) if table._round is None else table._round == round_
    values[table._client[rows]] = by_row[rows]
    return values


def traced_rounds(table: ClientTable) -> Ints | None:
    """The rounds of a trace, in order."""
    return None if table._round is None else np.unique(table._round)


def gives_channels(table: ClientTable) -> bool:
    """Whether a table gives the clients' channels. Only the table in a log may leave them out."""
    return table._channel.kind != "drawn"


def has_column(table: ClientTable, name: str) -> bool:
    """Whether a table has this column of its clients' devices or data."""
    return name in table._devices


def device_column(table: ClientTable | None, name: str, default: Floats) -> Floats:
    """`default`, with the table's value for each client that has one."""
    if table is None or name not in table._devices:
        return default
    given = table._devices[name][: default.size]
    return np.where(np.isnan(given), default, given)
