"""The paper's figures, and a test of its premise, by name."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fl_mmimo.allocation.allocate import allocate, meets_deadline
from fl_mmimo.allocation.designs import PAPER_DESIGNS, design_named
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import parse_schemes
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records import folder
from fl_mmimo.records.rows import Row
from fl_mmimo.report import labels
from fl_mmimo.studies import access, multicast
from fl_mmimo.studies.drops import Spread, drop_problem
from fl_mmimo.studies.sweep import Sweep, run_and_save, save_figure, statistics

PAPER = Scenario(deadline_s=1.0)


@dataclass(frozen=True)
class Request:
    """What a figure is drawn with."""

    stem: Path
    method: str
    drops: int
    seed: int
    spread: Spread


def rates(request: Request) -> list[Row]:
    """Downlink rates of unicast against multicast."""
    from fl_mmimo.report import style

    each = [
        multicast.rates_bps(drop_problem(PAPER, request.seed, drop))
        for drop in range(request.drops)
    ]
    figure, panels = style.new_figure(style.PAGE, 2.8, columns=2, sharex=True, sharey=True)
    summary, drops = [], []
    for name, colour in zip(each[0], labels.SERIES_COLOURS, strict=False):
        mbps = np.array([drop[name] for drop in each]) / 1e6
        panels[0].ecdf(mbps.ravel(), color=colour, label=name)
        panels[1].ecdf(mbps.min(axis=1), color=colour)
        summary.append(
            {"scheme": name}
            | statistics("rate_mbps", mbps.ravel().tolist())
            | statistics("slowest_mbps", mbps.min(axis=1).tolist())
        )
        drops += [
            {"scheme": name, "drop": drop, "client": client, "rate_mbps": float(rate)}
            for (drop, client), rate in np.ndenumerate(mbps)
        ]
    panels[0].set(xlabel="Downlink rate of a client (Mbit/s)", ylabel="Cumulative share")
    panels[1].set(xlabel="Rate of a drop's slowest client (Mbit/s)")
    figure.suptitle(f"M = 75, K = 10, equal powers; {request.drops} drops", fontsize=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    folder.write_table(request.stem.with_name(f"{request.stem.name}-drops.csv"), drops)
    save_figure(figure, summary, request.stem, [PAPER], request.seed)
    return summary


def convergence(request: Request) -> list[Row]:
    """The three SCA runs on the first drop that all designs serve, beside newton's energies."""
    from fl_mmimo.report import style

    problems = (drop_problem(PAPER, request.seed, drop) for drop in itertools.count())
    problem = next(each for each in problems if meets_deadline(each, "sync", "newton"))
    best_j = {design: allocate(problem, design).energy_j for design in PAPER_DESIGNS[::-1]}
    runs = request.spread(_by_sca, [(problem, design) for design in best_j], "convergence")
    figure, panels = style.new_figure(style.PAGE, 4.6, 2, 2)
    rows, summary = [], []
    for axes, run in zip((panels[0], *panels[2:]), runs, strict=True):
        steps = [row["iteration"] for row in run.history]
        energy_j = [row["energy_j"] for row in run.history]
        axes.plot(steps, energy_j, ".-", color=design_named(run.design).colour, label="sca")
        axes.axhline(best_j[run.design], color="0.3", linestyle=":", label="newton")
        axes.set(xlabel="Iteration", ylabel="Energy (J)")
        axes.set_title(f"{run.design}: Algorithm {1 if run.design == 'sb' else 2}", fontsize=10)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.legend(frameon=False)
        style.log_scale(axes, "y")
        rows += [
            {"design": run.design, **row, "newton_j": best_j[run.design]} for row in run.history
        ]
        summary.append(
            {"design": run.design, "iterations": run.iterations, "sca_j": run.energy_j}
            | {"newton_j": best_j[run.design]}
        )
    for name, colour in zip(("v1", "v2", "v3", "v4"), labels.SERIES_COLOURS, strict=False):
        values = [max(row[name], 1e-8) for row in runs[0].history]
        panels[1].semilogy(range(1, len(values) + 1), values, color=colour, label=name.upper())
    panels[1].set(xlabel="Iteration", ylabel="Penalty (floored at 1e-8)")
    panels[1].set_title("sb: penalties", fontsize=10)
    panels[1].legend(frameon=False, ncols=2)
    save_figure(figure, rows, request.stem, [PAPER], request.seed)
    return summary


def _by_sca(task: tuple[Problem, str]) -> Allocation:
    return allocate(*task, "sca")


def against_fdma_and_tdma(request: Request) -> list[Row]:
    """A round's energy under all designs against the antennas, on two cells."""
    from fl_mmimo.report.sweep_plot import draw_access

    rows = access.allocate_drops(request.drops, request.seed, request.spread)
    summary = access.summarise(rows)
    folder.write_table(request.stem.with_name(f"{request.stem.name}-drops.csv"), rows)
    cells = {name: Scenario.load(name) for name in access.SCENARIOS}
    figure = draw_access(summary, f"K = 10; {request.drops} single rounds, without idle modems")
    keys = {name: cell.to_dict() for name, cell in cells.items()}
    save_figure(figure, summary, request.stem, list(cells.values()), request.seed, scenarios=keys)
    return access.side_by_side(summary)


def _swept(
    key: str, values: tuple[float, ...], designs: str | tuple[str, ...], quantities: tuple[str, ...]
) -> Callable[[Request], list[Row]]:
    def draw(request: Request) -> list[Row]:
        schemes = parse_schemes(designs, request.method)
        sweep = Sweep(PAPER, key, values, schemes, request.drops, request.seed)
        return run_and_save(sweep, request.spread, request.stem, quantities)

    return draw


FIGURES: dict[str, Callable[[Request], list[Row]]] = {
    "multicast": rates,
    "convergence": convergence,
    "heuristics": _swept("clients_per_round", (5, 10), "all", ("energy_j",)),
    "antennas": _swept(
        "antennas", (50, 75, 100, 125, 150), PAPER_DESIGNS, ("energy_j", "compute_j", "radio_j")
    ),
    "deadline": _swept(
        "deadline_s", (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0), PAPER_DESIGNS, ("energy_j",)
    ),
    "access": against_fdma_and_tdma,
}
ONLY_BY_NEWTON = ("access",)
