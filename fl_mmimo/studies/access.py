"""Massive MIMO against FDMA and TDMA: a round's energy under every design, from one antenna up."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fl_mmimo.allocation.designs import DESIGNS
from fl_mmimo.allocation.schemes import Scheme, compile_for
from fl_mmimo.cell.scenario import Scenario, deadline_of
from fl_mmimo.records.rows import Row
from fl_mmimo.studies.drops import Spread, drop_problem
from fl_mmimo.studies.sweep import note_failures, outcome_of

SCENARIOS = ("paper", "5g-phones")
ANTENNAS = (1, 2, 4, 8, 16, 32, 75, 150)
STRETCHES = (1, 10)  # of a scenario's deadline, which few antennas seldom meet
DIGITAL = {name: design for name, design in DESIGNS.items() if not design.sums}
_SETTING = ("scenario", "deadline_s", "antennas", "design")


class _Drop(NamedTuple):
    scenario: str
    cell: Scenario
    seed: int
    number: int


def allocate_drops(drops: int, seed: int, spread: Spread) -> list[Row]:
    """A row for each scenario, deadline, number of antennas, drop and design."""
    compile_for(Scheme(design, "newton") for design in DIGITAL)
    tasks = []
    for name, stretch, antennas in itertools.product(SCENARIOS, STRETCHES, ANTENNAS):
        cell = Scenario.load(name, antennas=antennas)
        cell = cell.replace(deadline_s=stretch * deadline_of(cell))
        tasks += [_Drop(name, cell, seed, number) for number in range(drops)]
    rows = [row for rows in spread(_under_every_design, tasks, "access") for row in rows]
    note_failures(rows)
    return rows


def _under_every_design(drop: _Drop) -> list[Row]:
    """One drop's outcome under each design. With too few antennas, a design is infeasible."""
    problem, rows = drop_problem(drop.cell, drop.seed, drop.number), []
    for name, design in DIGITAL.items():
        row: Row = {"scenario": drop.scenario, "deadline_s": problem.deadline_s}
        row |= {"antennas": problem.antennas, "design": name, "drop": drop.number}
        can_serve = problem.num_clients <= design.largest_cohort(problem)
        rows.append(row | outcome_of(problem if can_serve else None, Scheme(name, "newton"), 0))
    return rows


def summarise(rows: Sequence[Row]) -> list[Row]:
    """Quartiles over all drops. An infeasible one counts as the dearest, so none is left out."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in _SETTING), []).append(row)
    summary = []
    for setting, group in groups.items():
        line: Row = dict(zip(_SETTING, setting, strict=True))
        for outcome in ("infeasible", "failed"):
            line[f"{outcome}_share"] = sum(row["outcome"] == outcome for row in group) / len(group)
        energy_j = [row["energy_j"] or math.inf for row in group]
        quartiles = np.percentile(energy_j, [25, 50, 75], method="inverted_cdf").tolist()
        for name, value in zip(("q1", "median", "q3"), quartiles, strict=True):
            line[f"energy_j_{name}"] = value if value < math.inf else None
        summary.append(line)
    return summary


def side_by_side(summary: Sequence[Row]) -> list[Row]:
    """For a terminal: the median joules, with a column for each design."""
    lines: dict[tuple[object, ...], Row] = {}
    for row in summary:
        setting = {key: row[key] for key in _SETTING[:-1]}
        line = lines.setdefault(tuple(setting.values()), setting)
        line[f"{row['design']}_j"] = row["energy_j_median"]
    return list(lines.values())
