"""The record of a run, in memory and as read back from its folder."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.energy_model import energy_model
from fl_mmimo.common import checks
from fl_mmimo.common.display import html_table
from fl_mmimo.common.errors import InputError
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records import folder as files
from fl_mmimo.records import integrity, migrations
from fl_mmimo.records.metric import Metric, held_accuracies
from fl_mmimo.records.rows import CLIENT_COLUMNS, LINK_BITS, PARTS, ROUND_COLUMNS, Row
from fl_mmimo.records.writing import latest
from fl_mmimo.rounds.turns import USED, Phase


@dataclass(repr=False)
class Ledger:
    """The record of a run: what each round and each client's turn has cost, under each scheme.

    A scheme is a design with a method. `pandas.DataFrame(ledger.rounds)` gives a table.

    Example:
        >>> import numpy as np
        >>> from fl_mmimo import Run
        >>> with Run(5) as run:
        ...     for turn in run.round(np.zeros(1000, "f4"), clients=[0, 3]):
        ...         turn.upload(turn.model, samples=600, flops=4e8)
        >>> run.ledger.rounds[0]["trained"], run.ledger.participation()
        (2, [1, 0, 0, 1, 0])

    Attributes:
        settings: The run's arguments, status and notes, as in run.json.
        rounds: A dictionary for each round and scheme, as in rounds.csv.
        clients: A dictionary for each client's turn and scheme, as in clients.csv.
        folder: The run folder, if there is one.
    """

    settings: dict[str, Any] = field(repr=False)
    rounds: list[Row] = field(default_factory=list, repr=False)
    clients: list[Row] = field(default_factory=list, repr=False)
    folder: Path | None = None

    def __repr__(self) -> str:
        totals = ", ".join(f"{scheme} {energy_j:.4g} J" for scheme, energy_j, *_ in self._totals())
        totals = f": {totals}. {energy_model_of(self)}" if totals else ""
        return f"<Ledger of {len(self.rows_of())} rounds{totals}>"

    def _repr_html_(self) -> str:
        heading = f"Ledger of {len(self.rows_of())} rounds, {self.settings.get('status')}"
        if self.rounds:
            heading += f". {energy_model_of(self)}"
        return html_table(
            heading, ("Scheme", "Energy, J", "Time, s", metric_of(self).title), self._totals()
        )

    def _totals(self) -> list[tuple[Scheme, float, float, float | None]]:
        scores = [row["accuracy"] for row in self.rounds if row["accuracy"] is not None]
        last_rows = (row for scheme in self.schemes for row in self.rows_of(scheme)[-1:])
        return [
            (
                scheme,
                row["cumulative_energy_j"],
                row["cumulative_time_s"],
                scores[-1] if scores else None,
            )
            for scheme, row in zip(self.schemes, last_rows, strict=False)
        ]

    @property
    def schemes(self) -> list[Scheme]:
        """The (design, method) pairs that were charged, the leading one first."""
        return [Scheme(**scheme) for scheme in self.settings["schemes"]]

    def rows_of(self, scheme: tuple[str, str] | None = None) -> list[Row]:
        """The entries of `rounds` for one scheme.

        Args:
            scheme: A design and a method, as in ("sb", "newton"). None stands for the leading one.
        """
        wanted = tuple(scheme or self.schemes[0])
        if wanted not in self.schemes:
            raise InputError(f"This run charged {', '.join(map(str, self.schemes))}, not {scheme}.")
        return [row for row in self.rounds if (row["design"], row["method"]) == wanted]

    @property
    def energy_j(self) -> float:
        """The leading scheme's total so far."""
        return float(self.rounds[-len(self.schemes)]["cumulative_energy_j"]) if self.rounds else 0.0

    def first_reaching(
        self, accuracy: float, scheme: tuple[str, str] | None = None, hold: int = 1
    ) -> Row | None:
        """The row of the first round that reaches an accuracy, or None.

        Args:
            accuracy: The target. Of a run that reports per cent, 0.9 and 90 ask for the same. A
                metric such as a loss must fall to it.
            scheme: A design and a method. None stands for the leading one.
            hold: The number of evaluations in a row whose mean must reach the target.
        """
        held = held_accuracies(self.rows_of(scheme), checks.whole("hold", hold))
        metric = metric_of(self)
        return next((row for row, mean in held if metric.reaches(mean, accuracy)), None)

    def participation(self, until_round: float = math.inf) -> list[int]:
        """How often each client of the pool has trained.

        Args:
            until_round: The last round that counts.
        """
        lead = self.schemes[0]
        counts = Counter(
            row["client"]
            for row in self.clients
            if row["outcome"] in USED
            and row["round"] <= until_round
            and (row["design"], row["method"], row["phase"]) == (*lead, Phase.TRAIN)
        )
        pool = max(self.settings.get("num_clients", 0), max(counts, default=-1) + 1)
        return [counts[client] for client in range(pool)]

    def allocations(self) -> Iterator[tuple[int, Allocation]]:
        """Each round's number with the allocation of its training, per scheme, from the folder."""
        with stored_rounds(self) as records:
            for record in records:
                if record["problem"]:
                    problem = Problem.from_dict(record["problem"])
                    yield record["round"], Allocation.from_dict(record["allocation"], problem)


def metric_of(ledger: Ledger) -> Metric:
    """What a run's column `accuracy` holds."""
    return Metric.of(ledger.settings, (row["accuracy"] for row in ledger.rounds))


def energy_model_of(ledger: Ledger) -> str:
    """What a run's joules count, in words."""
    charged = [part for part in PARTS if any(row[part] for row in ledger.rounds)]
    return energy_model(ledger.settings["scenario"], charged)


@contextmanager
def stored_rounds(ledger: Ledger, scheme: Scheme | None = None) -> Iterator[Iterator[Row]]:
    """The records of allocations.jsonl, or one scheme's. Damage is reported as that file's."""
    if ledger.folder is None:
        raise InputError("Allocations are kept only on disk. Give the run a folder with out=.")
    path = ledger.folder / files.ALLOCATIONS

    def records(lines: Iterator[str]) -> Iterator[Row]:
        for row in ledger.rounds:
            if not (line := next(lines, None)):
                raise ValueError(f"it ends before round {row['round']}")
            if scheme in (None, (row["design"], row["method"])):
                record = json.loads(line)
                if any(record[key] != row[key] for key in ("round", "design", "method")):
                    raise ValueError(
                        f"its lines don't match {files.ROUNDS} in round {row['round']}"
                    )
                yield record

    with files.reading(path), latest(path).open(encoding="utf-8-sig") as file:
        yield records(filter(str.strip, file))


def load_run(folder: str | PathLike[str]) -> Ledger:
    """Open a run folder of any release. Of a run that was cut off, this gives the finished rounds.

    Example:
        >>> import numpy as np
        >>> from fl_mmimo import Run
        >>> with Run(5, out="runs/mine") as run:
        ...     for turn in run.round(np.zeros(1000, "f4"), clients=[0, 3]):
        ...         turn.upload(turn.model, samples=600, flops=4e8)
        >>> load_run("runs/mine").energy_j == run.ledger.energy_j
        True

    Args:
        folder: The folder that a run was given as `out`.

    Returns:
        The run's ledger.

    Raises:
        InputError: If the folder holds no run, or a file in it is damaged.
    """
    path = Path(folder)
    ledger = Ledger(files.read_settings(path), folder=path)
    with files.reading(path / files.SETTINGS):
        schemes = ledger.schemes
    lacks_bits = ledger.settings["format"] < 4
    columns = [each for each in ROUND_COLUMNS if not (lacks_bits and each in LINK_BITS)]
    rounds = files.read_rows(path / files.ROUNDS, columns)
    ledger.rounds = integrity.finished_rounds(path / files.ROUNDS, rounds, schemes)
    clients = files.read_rows(path / files.CLIENTS, CLIENT_COLUMNS)
    ledger.clients = integrity.their_clients(path / files.CLIENTS, clients, ledger.rounds, schemes)
    if lacks_bits:
        migrations.complete_rounds(ledger.rounds, ledger.clients)
    return ledger
