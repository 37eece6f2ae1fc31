"""Read a training log: a table with a row for each client and round, from any program."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fl_mmimo.common import checks
from fl_mmimo.common.notes import warn
from fl_mmimo.inputs import reading, table_numbers, table_values
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.columns import WORK_COLUMNS, Layout
from fl_mmimo.physics.problem import Floats, Ints

MOST_CLIENTS = MOST_ROUNDS = 1_000_000
LOG = Layout(
    {
        "round": "(global|comm|communication|server)?rounds?(id|idx|no|number|num)?",
        "client": "clients?(id|idx|no|number|num|name)?|cid|user(id)?",
        "downlink_bits": "(downlink|download|down|dl)(size)?",
        "uplink_bits": "(uplink|upload|up|ul)(size)?",
        "flops": "(train|training)?flops?",
        "cycles": "(cpu)?cycles",
        "activations": "(num|n)?activations",
        "parameter_updates": "param(eter)?updates",
        "samples": "(num|n)?(samples|examples)",
        "accuracy": "(test|global|eval)?acc(uracy)?",
    },
    needed=("round", "client", "downlink_bits", "uplink_bits", "flops"),
)
_OF_A_TURN = ("downlink_bits", "uplink_bits", *WORK_COLUMNS)
_OPTIONAL = ("samples", "accuracy", "activations", "parameter_updates")


class Log(NamedTuple):
    """A log's turns. Whole numbers from 0 are the clients' own; other names are sorted."""

    round: Ints  # of each row, from 1
    client: Ints
    values: Mapping[str, Floats]  # of each row, by our name for the column
    accuracy: Mapping[int, float | None]  # of each round that it lists
    names: tuple[str, ...]  # of the pool, by number
    is_named: bool
    table: ClientTable | None  # if the log gives channels


def read_log(
    source: reading.TableSource,
    columns: Mapping[str, str] | None,
    encoding: str | None,
    sheet: str | None,
) -> Log:
    """Read a log. `columns` maps our names to the file's titles."""
    rows = reading.read_rows(source, LOG, columns, encoding, sheet)
    assert isinstance(rows, table_values.Rows)
    values = table_values.values_of(rows, (*_OPTIONAL, *_OF_A_TURN))
    in_file = _checked("round", values["round"], rows.blame)
    rounds = _rounds(rows.path, in_file, partial(rows.blame, "round"))
    accuracy = dict.fromkeys(np.unique(rounds).tolist()) | _by_round(
        values.pop("accuracy", None), rounds, partial(rows.blame, "accuracy")
    )
    of_turn = values.keys() & set(_OF_A_TURN)
    if not (took_part := np.any([np.nan_to_num(values[name]) for name in of_turn], axis=0)).all():
        if not took_part.any():
            raise rows.blame("uplink_bits", 0, "no row has any bits or work. Check the columns")
        idle = f"{np.count_nonzero(~took_part):,} rows without bits or work, which are no turns"
        warn("ignored-rows", f"{rows.path}: leaving out {idle}.")
        rows, rounds = rows.only(took_part), rounds[took_part]
        values = {name: own[took_part] for name, own in values.items()}
    own = {name: _checked(name, values[name], rows.blame) for name in values.keys() & LOG.titles}
    names, client, is_named = _numbered(*table_values.identified(rows, rounds), rows.blame)
    describes_clients = rows.columns.keys() - LOG.titles.keys()
    table = (
        table_values.table_of(rows, values, names, client, rounds) if describes_clients else None
    )
    return Log(rounds, client, own, accuracy, names, is_named, table)


def _checked(name: str, values: Floats, blame: table_values.Blame) -> Floats:
    if (row := checks.first(np.isnan(values) & (name in _OF_A_TURN))) is not None:
        raise blame(name, row, "the cell is empty. Fill it or remove the row")
    if (row := checks.first(np.isinf(values) | (values < 0))) is not None:
        raise blame(name, row, f"{values[row]:g} isn't a finite number from 0 on")
    if (name.endswith("bits") or name in WORK_COLUMNS) and 0 < np.median(values) < 100:
        example = "Uplink (MB)" if name.endswith("bits") else f"G{name}"
        problem = f"{np.median(values):g} is too little for a turn"
        raise blame(name, 0, f"{problem}. Put the unit into the title, as in {example!r}")
    return values


def _rounds(path: Path, values: Floats, blame: table_numbers.Blame) -> Ints:
    if (row := checks.first((values % 1 != 0) | (values > MOST_ROUNDS))) is not None:
        raise blame(row, f"{values[row]:g} must be a whole number up to {MOST_ROUNDS:,}")
    if from_zero := int(values.min() == 0):
        warn(
            "converted",
            f"{path}: its rounds count from 0, and ours from 1, so each is one higher here.",
        )
    return values.astype(np.int64) + from_zero


def _numbered(
    names: tuple[str, ...], client: Ints, blame: table_values.Blame
) -> tuple[tuple[str, ...], Ints, bool]:
    """The pool's names, each row's client, and whether clients go by names and not by numbers."""
    try:
        own = np.array([float(name.replace(",", ".")) for name in names])
    except ValueError:
        own = np.full(len(names), np.inf)
    if not ((np.abs(own) < MOST_CLIENTS) & (own == own.round())).all():  # such as Flower's node ids
        order = np.argsort(names)
        return tuple(names[at] for at in order), order.argsort()[client], True
    for row in np.flatnonzero(own[client] < 0)[:1]:
        problem = f"{own[client[row]]:g} is no client's number"
        raise blame("client", row, f"{problem}. If these are the server's rows, remove them")
    if np.unique(own).size < own.size:
        raise blame("client", 0, "one number is written in two ways. Write each in one")
    return tuple(map(str, range(int(own.max()) + 1))), own.astype(np.int64)[client], False


def _by_round(values: Floats | None, rounds: Ints, blame: table_numbers.Blame) -> dict[int, float]:
    found: dict[int, float] = {}
    if values is None:
        return found
    for row in np.flatnonzero(~np.isnan(values)).tolist():
        if (first := found.setdefault(rounds.item(row), values.item(row))) != values[row]:
            problem = f"{values[row]:g} differs from this round's earlier {first:g}"
            raise blame(
                row, f"{problem}. Give the aggregated model's accuracy, once or in each row"
            )
    return found
