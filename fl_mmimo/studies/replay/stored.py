"""A run folder as the source of a replay."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.devices import DEVICES, FLOPS_PER_CYCLE, HARDWARE, Devices
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import collecting
from fl_mmimo.physics.problem import Problem, client_arrays
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger, load_run, stored_rounds
from fl_mmimo.records.rows import Row
from fl_mmimo.rounds.analog import AnalogSum
from fl_mmimo.rounds.turns import LEFT_OUT, Outcome, Phase, Source, Turn, Work
from fl_mmimo.studies.replay.script import Script, ScriptedRound, Step, StoredClients, counted_work


def read_run(path: Path) -> Script:
    """The cohorts, work, bytes and accuracy of a stored run's leading scheme."""
    ledger = load_run(path)
    if not ledger.rounds:
        raise InputError(f"{path} has no finished round, so there is nothing to replay.")
    lead, settings = ledger.schemes[0], ledger.settings
    rows = [row for row in ledger.clients if (row["design"], row["method"]) == lead]
    with stored_rounds(ledger) as lines:
        # Each round has a line for each scheme. The schedules aren't needed, and are large.
        slim = [line | {"allocation": None} for line in lines]
        count = len(ledger.schemes)
        records = [slim[at : at + count] for at in range(0, len(slim), count)]
        hardware = _hardware(slim[::count])
    with folder.reading(path / folder.CLIENTS):
        rounds = list(_rounds(ledger, rows, records))
        stored = StoredClients(_channels(rows), hardware, _capacities_j(rows))
    return Script(
        source=path.absolute().name,
        rounds=rounds,
        num_clients=len(ledger.participation()),
        scenario=stored_scenario(ledger),
        settings=settings,
        notes=settings["notes"],
        names={row["client"]: row["name"] for row in rows},
        drawn_by_name=settings.get("drawn_by_name", False),
        stored=stored,
    )


def has_channel_function(settings: Mapping[str, Any]) -> bool:
    """Whether a run's path loss was a function of the user's, which run.json knows only by name."""
    return str(settings.get("scenario", {}).get("channel")).startswith("function ")


def stored_scenario(ledger: Ledger) -> Scenario:
    """A stored run's scenario. What it took from its devices is left open, to follow a change."""
    with folder.reading((ledger.folder or Path()) / folder.SETTINGS):
        return _scenario(ledger.settings["scenario"])


def _scenario(values: Mapping[str, Any]) -> Scenario:
    names = [values["devices"]] if isinstance(values["devices"], str) else values["devices"]
    of_devices = {
        key
        for key in Devices._field_defaults
        if all(getattr(DEVICES[name], key) == values.get(key) for name in names)
    }
    left_out = of_devices | {k for k, v in values.items() if str(v).startswith("function ")}
    with collecting([], quiet=True):  # the run has stored its notes
        return Scenario().replace(**{k: v for k, v in values.items() if k not in left_out})


def _rounds(
    ledger: Ledger, rows: Sequence[Row], records: Sequence[Sequence[Row]]
) -> Iterator[ScriptedRound]:
    by_round: dict[int, list[tuple[str, Turn]]] = defaultdict(list)
    for row in rows:
        by_round[row["round"]].append((row["phase"], _turn(row, ledger.settings)))
    for total, record in zip(ledger.rows_of(), records, strict=True):
        yield ScriptedRound(
            total["round"],
            list(_steps(by_round[total["round"]], record, total)),
            *(total[key] for key in ("accuracy", "federated_accuracy", "alive")),
        )


def _steps(turns: Sequence[tuple[str, Turn]], records: Sequence[Row], total: Row) -> Iterator[Step]:
    """A round's exchanges. Only allocations.jsonl tells one batch of a phase from the next."""
    schemes = [Scheme(record["design"], record["method"]) for record in records]
    charged = [[each for each in (*r.get("extra", ()), r) if each["problem"]] for r in records]
    for phase in (Phase.PROBE, Phase.TRAIN, Phase.EVALUATE):
        of_phase = [turn for own_phase, turn in turns if own_phase == phase]
        left_out = [turn for turn in of_phase if turn.outcome in LEFT_OUT]
        waiting = [turn for turn in of_phase if turn.outcome not in LEFT_OUT]
        for stored in zip(*charged, strict=True):
            if stored[0].get("phase", Phase.TRAIN) != phase:
                continue
            own = [_taken(waiting, client, total["round"]) for client in stored[0]["clients"]]
            given_s = [each["problem"]["deadline_s"] for each in stored]
            late = any(turn.outcome is Outcome.LATE for turn in own)
            late |= (
                phase is Phase.TRAIN and total["late_s"] > 0 and given_s[0] > total["deadline_s"]
            )
            own, left_out = sorted([*own, *left_out], key=lambda turn: turn.client), []
            yield Step(
                phase, own, dict(zip(schemes, given_s, strict=True)), late, *_of_uplink(stored[0])
            )
        if waiting:
            raise ValueError(f"round {total['round']} has rows that {folder.ALLOCATIONS} lacks")
        if left_out:
            yield Step(phase, left_out)


def _of_uplink(stored: Row) -> tuple[AnalogSum | None, dict[int, Sequence[float]]]:
    """What only a stored problem knows: what it summed, and its gains by access point."""
    problem, clients = stored["problem"], stored["clients"]
    weights = dict(zip(clients, np.resize(problem.get("air_weight", 1), len(clients)), strict=True))
    analog = AnalogSum(problem["air_values"], weights) if "air_values" in problem else None
    columns = np.transpose(problem["gain_db"]) if "access_points" in problem else ()
    return analog, dict(zip(clients, columns, strict=False))


def _taken(turns: list[Turn], client: int, round_: int) -> Turn:
    for at, turn in enumerate(turns):
        if turn.client == client:
            return turns.pop(at)
    raise ValueError(f"round {round_} lacks a row of client {client}")


def _turn(row: Row, settings: Mapping[str, Any]) -> Turn:
    """One row's turn. Formats 1 and 2 knew only devices that pay for FLOPs alone."""
    if (outcome := Outcome(row["outcome"])) in LEFT_OUT:
        return Turn(row["client"], outcome, Work())
    row = row | {
        key: Source(row[key]) for key in ("samples_source", "cycles_source", "counts_source")
    }
    row["samples"] = math.nan if row["samples"] is None else row["samples"]
    if row["flops"] is None:
        row["flops"] = FLOPS_PER_CYCLE * (row["cycles"] - row["coding_cycles"])
        row["parameter_updates"] = None if row["phase"] == Phase.TRAIN else 0.0
    epochs = settings.get("work", {}).get("local_epochs", 1)
    parameters = settings.get("model_bits", row["downlink_bits"]) / 32
    return Turn(row["client"], outcome, counted_work(row, epochs * row["samples"], parameters))


def _channels(rows: Sequence[Row]) -> dict[int, dict[int, list[float | None]]]:
    channels: dict[int, dict[int, list[float | None]]] = defaultdict(dict)
    for row in rows:
        channels[row["round"]][row["client"]] = [row["gain_db"], row["x_m"], row["y_m"]]
    return channels


def _hardware(records: Sequence[Row]) -> dict[int, dict[str, float]]:
    found: dict[int, dict[str, float]] = {}
    for each in (each for record in records for each in (record, *record.get("extra", ()))):
        if each["problem"] and not found.keys() >= set(each["clients"]):
            arrays = client_arrays(Problem.from_dict(each["problem"]))
            for at, client in enumerate(each["clients"]):
                found[client] = {key: getattr(arrays, key).item(at) for key in HARDWARE}
    return found


def _capacities_j(rows: Sequence[Row]) -> dict[int, float]:
    """Each battery's first charge: what it had left after its first round, and what that cost."""
    first_round: dict[int, int] = {}
    capacity_j: dict[int, float] = {}
    for row in (row for row in rows if row["battery_j"] is not None):
        if first_round.setdefault(client := row["client"], row["round"]) == row["round"]:
            capacity_j[client] = capacity_j.get(client, row["battery_j"]) + row["device_j"]
    return capacity_j
