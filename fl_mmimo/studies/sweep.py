"""Energy over a list of values of one scenario key."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fl_mmimo.allocation.allocate import allocate, check_size
from fl_mmimo.allocation.custom import OwnMethod
from fl_mmimo.allocation.schemes import Scheme, compile_for
from fl_mmimo.cell.energy_model import of_single_rounds
from fl_mmimo.cell.idle_energy import note_single_rounds
from fl_mmimo.cell.scenario import Scenario, deadline_of, noise_follows_bandwidth
from fl_mmimo.common.errors import InfeasibleError, InputError, SolverError
from fl_mmimo.common.notes import warn
from fl_mmimo.physics.energy import DEVICE_PARTS
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records import folder
from fl_mmimo.records.rows import Row
from fl_mmimo.records.writing import replace_file
from fl_mmimo.studies.drops import Spread, drop_problem

QUANTITIES = ("energy_j", "compute_j", "radio_j", "device_j", "latency_s", "lower_bound_j")
MAX_ALLOCATIONS = 5_000_000
# These act on a run of many rounds. A drop is a single one.
_WITHOUT_EFFECT = (
    *("shadowing_correlation", "speed_m_s", "round_interval_s", "decorrelation_m"),
    *(
        "overtime_price_w",
        "battery_j",
        "availability",
        "dropout",
        "battery_voltage_v",
        "reference_power_dbm",
    ),
)


@dataclass(frozen=True)
class Sweep:
    """A scenario, and the values that one of its keys is to take. Creating it checks them all."""

    scenario: Scenario
    key: str
    values: tuple[Any, ...]
    schemes: tuple[Scheme, ...]
    drops: int
    seed: int

    def __post_init__(self) -> None:
        if self.key in _WITHOUT_EFFECT or self.key.startswith("modem_"):
            raise InputError(
                f"{self.key} has no effect on a single round. Vary it in training runs."
            )
        if len(self.values) * len(self.schemes) * self.drops > MAX_ALLOCATIONS:
            raise InputError(
                f"A sweep takes at most {MAX_ALLOCATIONS:,} allocations. Use fewer drops."
            )
        if len(set(map(repr, self.values))) < len(self.values):
            raise InputError("A value is given twice. Give each once.")
        fixed = (
            not noise_follows_bandwidth(self.scenario)
            and self.scenario.noise_dbm != Scenario.noise_dbm
        )
        if self.key == "bandwidth_hz" and fixed:  # a scenario says so itself of the default noise
            warn(
                "fixed-noise",
                "The noise stays at noise_dbm at every bandwidth. Give noise_figure_db instead.",
            )
        for cell in self.scenarios():
            for scheme in self.schemes:
                check_size(cell.clients_per_round, cell, *scheme)
            drop_problem(cell, self.seed, 0)
            note_single_rounds(cell)

    def scenarios(self) -> list[Scenario]:
        """The scenario at each of the sweep's values."""
        return [self.scenario.replace(**{self.key: value}) for value in self.values]

    def run(self, spread: Spread) -> list[Row]:
        """Allocate every drop, and return a row for each value, drop and scheme."""
        compile_for(self.schemes)
        cells = list(zip(self.values, self.scenarios(), strict=True))
        tasks = [(self, value, cell, drop) for value, cell in cells for drop in range(self.drops)]
        rows = [row for rows in spread(_one_drop, tasks, self.key) for row in rows]
        note_failures(rows)
        return rows

    def summarise(self, rows: Sequence[Row]) -> list[Row]:
        """Statistics per value and scheme, over the drops that every scheme serves throughout."""
        unserved = {row["drop"] for row in rows if row["outcome"] != "solved"}
        if len(unserved) > self.drops / 2:
            warn(
                "few-drops",
                f"Only {self.drops - len(unserved)} of {self.drops} drops are solved by every "
                "scheme at every value, and the statistics cover just those easy ones. Leave out "
                "the hardest value.",
            )
        groups: dict[tuple[str, str, str], list[Row]] = {}
        for row in rows:
            groups.setdefault((repr(row[self.key]), row["design"], row["method"]), []).append(row)
        summary = []
        for group in groups.values():
            compared = [row for row in group if row["drop"] not in unserved]
            line = {key: group[0][key] for key in (self.key, "design", "method")}
            line |= {"drops": self.drops, "compared": len(compared)}
            for outcome in ("infeasible", "failed"):
                line[f"{outcome}_share"] = (
                    sum(row["outcome"] == outcome for row in group) / self.drops
                )
            for quantity in QUANTITIES:
                line |= statistics(quantity, [row[quantity] for row in compared])
            if any(scheme.is_own for scheme in self.schemes):
                excess = [row["excess"] for row in compared if row["excess"] is not None]
                line["excess_median"] = float(np.median(excess)) if excess else None
                line["excess_worst"] = max(excess, default=None)
            summary.append(line)
        return summary


def statistics(name: str, values: Sequence[float]) -> Row:
    """Quartiles, median and mean; None for no values."""
    found = (
        [*np.percentile(values, [25, 50, 75]).tolist(), float(np.mean(values))]
        if values
        else [None] * 4
    )
    return {
        f"{name}_{of}": value
        for of, value in zip(("q1", "median", "q3", "mean"), found, strict=True)
    }


def note_failures(rows: Sequence[Row]) -> None:
    """Tell the user if a method has failed on any of these drops."""
    if failed := [row for row in rows if row["outcome"] == "failed"]:
        warn(
            "failed-drops",
            f"A method failed on {len(failed)} allocations. They are counted in failed_share, "
            f"not as infeasible. The first was drop {failed[0]['drop']}: {failed[0]['error']}",
        )


def _one_drop(task: tuple[Sweep, Any, Scenario, int]) -> list[Row]:
    sweep, value, cell, drop = task
    problem, row = drop_problem(cell, sweep.seed, drop), {sweep.key: value, "drop": drop}
    return [row | each._asdict() | outcome_of(problem, each, drop) for each in sweep.schemes]


def outcome_of(problem: Problem | None, scheme: Scheme, seed: int) -> Row:
    """Whether a round is solved, infeasible or failed, with its figures. None is infeasible."""
    row: Row = {"outcome": "infeasible"} | dict.fromkeys((*QUANTITIES, "excess", "error"))
    if problem is None:
        return row
    try:
        found = allocate(problem, *scheme, seed=seed)
    except InfeasibleError:
        return row
    except SolverError as error:
        return row | {"outcome": "failed", "error": str(error)}
    parts = found.energy_parts_j
    row |= {name: getattr(found, name) for name in ("energy_j", "latency_s", "lower_bound_j")}
    row |= {"outcome": "solved", "compute_j": parts["compute_j"]}
    row["excess"] = found.excess_over_newton
    row["radio_j"] = parts["downlink_j"] + parts["uplink_j"]
    row["device_j"] = sum(parts[part] for part in DEVICE_PARTS)
    return row


def run_and_save(sweep: Sweep, spread: Spread, stem: Path, quantities: Sequence[str]) -> list[Row]:
    """Write the plot, the statistics behind it and every drop's numbers. Returns the statistics."""
    from fl_mmimo.report.sweep_plot import draw_sweep  # matplotlib is slow to load

    rows = sweep.run(spread)
    summary, cell = sweep.summarise(rows), sweep.scenario
    folder.write_table(stem.with_name(f"{stem.name}-drops.csv"), rows)
    fixed = {
        "antennas": f"M = {cell.antennas}",
        "clients_per_round": f"K = {cell.clients_per_round}",
        "deadline_s": "" if sweep.key == "deadline_s" else f"{deadline_of(cell):g} s",
    }
    setting = ", ".join(text for key, text in fixed.items() if key != sweep.key)
    compared = f"{summary[0]['compared']} of {sweep.drops} drops"
    title = f"{setting}; the {compared} that all schemes serve throughout"
    own = {
        each.method: each.method.digest
        for each in sweep.schemes
        if isinstance(each.method, OwnMethod)
    }
    figure = draw_sweep(summary, sweep.key, quantities, title)
    save_figure(
        figure,
        summary,
        stem,
        [cell, *sweep.scenarios()],
        sweep.seed,
        **({"source_digests": own} if own else {}),
    )
    return summary


def save_figure(
    figure: Any,
    rows: Sequence[Row],
    stem: Path,
    cells: Sequence[Scenario],
    seed: int,
    **further: object,
) -> None:
    """A PNG, a PDF, the CSV of their numbers, and the settings of the first of their cells."""
    from fl_mmimo.report import style

    models = list(dict.fromkeys(map(of_single_rounds, cells)))
    style.add_footer(figure, models)
    print(*models, sep="\n")
    folder.write_table(stem.with_suffix(".csv"), rows)
    settings = json.dumps(
        {"seed": seed, "scenario": cells[0].to_dict(), "energy_models": models, **further}, indent=2
    )
    replace_file(stem.with_suffix(".json"), settings.encode())
    for ending in (".png", ".pdf"):
        style.save(figure, stem.with_suffix(ending))


def refuse_to_overwrite(stem: Path) -> None:
    """Refuse to replace a figure unasked, as hours of work may be behind it."""
    if stem.with_suffix(".csv").exists():
        raise InputError(
            f"{stem.with_suffix('.csv')} exists. Choose another --out, or add --overwrite."
        )
