"""Each contender's map and rounds, few enough to keep the page small."""

import math
from collections.abc import Iterator

import numpy as np

from fl_mmimo.allocation.result import Allocation, bill_of, timeline_of
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.physics.problem import Problem, gains_db
from fl_mmimo.records.ledger import Ledger, stored_rounds
from fl_mmimo.records.rows import Row
from fl_mmimo.report import series
from fl_mmimo.report.page import figures
from fl_mmimo.report.page.figures import Json, brief, label
from fl_mmimo.report.scores import Standings
from fl_mmimo.rounds.turns import Phase

MOST_LANES = 24_000  # on the whole page, each a client's round


def all_of(comparison: Standings) -> list[Json]:
    """Each contender's map and timelines, from the run of its median seed."""
    typical = {each.label: series.median_seed(each) for each in comparison.ranked}
    ledgers = {name: score.ledger for name, score in typical.items() if score}
    return [
        {
            "name": f"{name}, seed {ledger.settings['seed']}",  # the script sets this as plain text
            "map": figures.cell_map(ledger, figures.MOST_CLIENTS // len(ledgers)),
            **_rounds(ledger, MOST_LANES // len(ledgers)),
        }
        for name, ledger in ledgers.items()
    ]


def _rounds(ledger: Ledger, most_lanes: int) -> Json:
    if ledger.folder is None:
        return {"scheme": "", "every": 1, "rounds": [], "names": {}}
    lanes = sum(row["trained"] + row["failed"] for row in ledger.rows_of())
    every = max(math.ceil(lanes / most_lanes), 1)
    rounds = list(_drawn(ledger, every))
    shown = {client for each in rounds for client in each["clients"]}
    names = {
        row["client"]: label(row["name"], 40) for row in ledger.clients if row["client"] in shown
    }
    return {"scheme": str(ledger.schemes[0]), "every": every, "rounds": rounds, "names": names}


def _drawn(ledger: Ledger, every: int) -> Iterator[Json]:
    lead = ledger.schemes[0]
    waits_s = {row["round"]: row["wait_s"] for row in ledger.rows_of()}
    turns = {
        (row["round"], row["client"]): row
        for row in ledger.clients
        if (row["design"], row["method"], row["phase"]) == (*lead, Phase.TRAIN)
    }
    with stored_rounds(ledger, lead) as records:
        for number, record in enumerate(each for each in records if each["problem"]):
            if number % every == 0:
                problem, round_ = Problem.from_dict(record["problem"]), record["round"]
                allocation = Allocation.from_dict(record["allocation"], problem)
                rows = [turns[round_, client] for client in record["clients"]]
                yield {"round": round_, **_lanes(allocation, rows, waits_s[round_])}


def _lanes(allocation: Allocation, rows: list[Row], wait_s: float) -> Json:
    """For each step and client: its start, its length and its joules. The strongest comes first.

    The wait before the round is told in words, as its bar would dwarf the rest.
    """
    bill, gain_db = bill_of(allocation), np.array(gains_db(allocation.problem))
    order = (-gain_db).argsort(kind="stable")
    steps = zip(
        series.starts_s(allocation),
        (bill.downlink_s, bill.compute_s, bill.uplink_s),
        bill.joules,
        strict=False,
    )
    lasting = [
        {"name": kind.label, "colour": kind.colour, "joules": brief(joules[order], 3)}
        for column, kind in COSTS.items()
        if (joules := np.array([row[column] for row in rows])).any()
    ]
    upload_from_s = timeline_of(allocation).upload_from_s[order]
    return {
        "clients": [rows[place]["client"] for place in order],
        "gain_db": brief(gain_db[order], 4),
        "cpu_mhz": brief(allocation.cpu_hz[order] / 1e6, 3),
        "steps": [[brief(values[order], 3) for values in step] for step in steps],
        "energy_j": brief([sum(row["energy_j"] for row in rows)], 3)[0],
        "latency_s": brief([allocation.latency_s], 3)[0],
        "wait_s": brief([wait_s], 3)[0],
        "lasting": [each | {"until_s": brief(upload_from_s, 3)} for each in lasting],
    }
