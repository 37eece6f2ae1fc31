"""Each contender's map and rounds, few enough to keep the page small."""

import math
from collections.abc import Iterator

import numpy as np

from fl_mmimo.model.allocation import Allocation, bill_of
from fl_mmimo.model.problem import Problem
from fl_mmimo.records.ledger import Ledger, stored_rounds
from fl_mmimo.report import series
from fl_mmimo.report.page import figures
from fl_mmimo.report.page.figures import Json, brief, label
from fl_mmimo.report.scores import Comparison

MOST_LANES = 24_000  # on the whole page, each a client's round


def all_of(comparison: Comparison) -> list[Json]:
    """The median seed stands for a contender."""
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
    lanes = sum(row["trained"] + row["failed"] for row in ledger.rows_of())
    every = max(math.ceil(lanes / most_lanes), 1)
    rounds = list(_drawn(ledger, every))
    shown = {client for each in rounds for client in each["clients"]}
    names = {
        row["client"]: label(row["name"], 40) for row in ledger.clients if row["client"] in shown
    }
    return {"scheme": str(ledger.schemes[0]), "every": every, "rounds": rounds, "names": names}


def _drawn(ledger: Ledger, every: int) -> Iterator[Json]:
    with stored_rounds(ledger, ledger.schemes[0]) as records:
        for number, record in enumerate(each for each in records if each["problem"]):
            if number % every == 0:
                problem = Problem.from_dict(record["problem"])
                allocation = Allocation.from_dict(record["allocation"], problem)
                yield {"round": record["round"], **_lanes(allocation, record["clients"])}


def _lanes(allocation: Allocation, clients: list[int]) -> Json:
    """For each step and client: its start, its length and its joules. The strongest comes first."""
    bill, gain_db = bill_of(allocation), np.array(allocation.problem.gain_db)
    order = (-gain_db).argsort(kind="stable")
    steps = zip(
        series.starts_s(allocation),
        (bill.downlink_s, bill.compute_s, bill.uplink_s),
        bill.joules,
        strict=False,
    )
    return {
        "clients": [clients[place] for place in order],
        "gain_db": brief(gain_db[order], 4),
        "cpu_mhz": brief(allocation.cpu_hz[order] / 1e6, 3),
        "steps": [[brief(values[order], 3) for values in step] for step in steps],
        "energy_j": brief([allocation.energy_j], 3)[0],
        "latency_s": brief([allocation.latency_s], 3)[0],
    }
