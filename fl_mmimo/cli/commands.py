"""The fl-mmimo command."""

import json
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

from fl_mmimo.allocation.allocate import allocate
from fl_mmimo.allocation.designs import DESIGNS, PAPER_DESIGNS, design_named
from fl_mmimo.allocation.result import bill_of
from fl_mmimo.allocation.schemes import parse_schemes
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.cell.single_round import problem_from_table
from fl_mmimo.cli import comparing, flags, replaying
from fl_mmimo.cli.flags import CellFlags, TableFlags
from fl_mmimo.common.errors import InputError, naming_clients, unknown_name
from fl_mmimo.common.notes import printable, warn
from fl_mmimo.inputs.reading import read_clients
from fl_mmimo.inputs.scenario_file import parse_value
from fl_mmimo.physics import keys
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.records.rows import Row
from fl_mmimo.report import labels, tables, terminal
from fl_mmimo.studies import drops as spreading
from fl_mmimo.studies import scoring, seed_groups
from fl_mmimo.studies.figures import FIGURES, ONLY_BY_NEWTON, Request
from fl_mmimo.studies.sweep import Sweep, refuse_to_overwrite, run_and_save

app = flags.new_app(
    "fl-mmimo",
    "The energy of federated learning on a massive-MIMO cell. fl-mmimo-mnist trains a model.",
)
Drops = Annotated[
    int,
    Parameter(
        help="Random placements, shared by all.", validator=validators.Number(gte=1, lte=1_000_000)
    ),
]
Workers = Annotated[int | None, flags.FROM_1, Parameter(help="Processes (default: one per core).")]
Figures = Annotated[Path, Parameter(help="The folder for plots and tables.")]


@app.command(name="allocate")
def allocate_table(
    table: Path,
    /,
    *,
    design: Annotated[str, Parameter(help=f"{flags.DESIGN_NAMES}.")] = "sb",
    method: flags.Method = "newton",
    as_json: Annotated[bool, Parameter(name="--json")] = False,
    timeline: Path | None = None,
    round_: Annotated[int | None, Parameter(name="--round")] = None,
    seed: flags.Seed = 0,
    cell_flags: CellFlags = CellFlags(),
    reading: TableFlags = TableFlags(),
) -> None:
    """Allocate one round for the clients of a table. Other values default to the paper's.

    Args:
        table: A table of gains, losses, RSRPs or places, or a matrix of gains.
        as_json: Print the whole allocation.
        timeline: Draw the round into this image.
        round_: Which round of a trace.
    """
    cell = cell_flags.load()
    scheme = parse_schemes(design_named(design).name, method)[0]
    clients = read_clients(table, seed=seed, **reading.arguments())
    problem, names, battery_j = problem_from_table(clients, cell, round_, seed, scheme)
    with naming_clients(names):
        allocation = allocate(problem, *scheme, seed=seed)
    for name, short in zip(names, bill_of(allocation).device_j > battery_j, strict=True):
        if short:
            warn("low-battery", f"This round needs more than the battery of client {name!r} holds.")
    if as_json:
        print(json.dumps({**allocation.to_dict(), "clients": names}))
    else:
        tables.print_allocation(allocation, names)
    if timeline:
        from fl_mmimo.report import style  # matplotlib is slow to load
        from fl_mmimo.report.timeline import draw_timeline

        style.save(draw_timeline([allocation], names, table.name), timeline)


@app.command
def plot(
    runs: list[Path],
    /,
    *,
    out: Path | None = None,
    timeline: Annotated[int | None, Parameter(name=["--timeline", "--round"])] = None,
    hold: Annotated[int | None, flags.FROM_1] = None,
) -> None:
    """Redraw a run, lay several over each other, or draw one round as a timeline.

    Args:
        runs: One or more run folders.
        out: PNG, PDF or SVG (default: in the run's folder, or runs.png).
        timeline: Draw the round of this number instead.
        hold: Evaluations to average (default: the runs' own).
    """
    from fl_mmimo.report import run_plot, style

    ledgers = scoring.opened(runs)
    if timeline is None:
        out = out or (runs[0] / folder.PLOT if len(runs) == 1 else Path("runs.png"))
        named = seed_groups.by_policy({str(each.folder): each for each in ledgers})
        style.save(run_plot.draw_runs(named, hold), out)
    elif len(runs) > 1:
        raise InputError("--timeline draws a round of one run. Give one folder.")
    else:
        out = out or runs[0] / f"timeline-{timeline}.png"
        _save_timeline(ledgers[0], timeline, out)
    print(printable(out))


@app.command(name="keys")
def list_keys(word: str = "", /) -> None:
    """List the keys of a scenario, which --set and scenario files take.

    Args:
        word: Show only the keys that mention this.
    """
    defaults, shown = keys.defaults_of(Scenario), 0
    for title, group in keys.GROUPS.items():
        own = {k: text for k, text in group.items() if k in defaults}
        own = {k: text for k, text in own.items() if word.lower() in f"{k} {text} {title}".lower()}
        lines = (
            f"  {key} = {defaults[key]}\n{textwrap.indent(textwrap.fill(text, 74), ' ' * 6)}"
            for key, text in own.items()
        )
        if own:
            print(title, *lines, sep="\n", end="\n\n")
        shown += len(own)
    if not shown:
        raise unknown_name("scenario key", word, defaults)


app.command(replaying.replay)
app.command(comparing.compare)
app.command(comparing.report)


def _save_timeline(ledger: Ledger, round_: int, out: Path) -> None:
    from fl_mmimo.report import style
    from fl_mmimo.report.timeline import draw_timeline

    lead = ledger.schemes[0]
    found = [
        each for at, each in ledger.allocations() if at == round_ and each.method == lead.method
    ]
    if not found:
        last = ledger.rounds[-1]["round"]
        raise InputError(f"Nobody trained in round {round_}. Choose another, from 1 to {last}.")
    rows = [row for row in ledger.clients if (row["round"], row["phase"]) == (round_, "train")]
    names = [
        row["name"] for row in rows if (row["design"], row["method"]) == lead and row["energy_j"]
    ]
    found.sort(key=lambda allocation: list(DESIGNS).index(allocation.design))
    title, total = [f"Round {round_}."], next(r for r in ledger.rows_of() if r["round"] == round_)
    lasting = [f"{total[key]:.3g} J of {kind.label}" for key, kind in COSTS.items() if total[key]]
    if total["wait_s"]:
        lasting.append(f"a wait of {total['wait_s']:.3g} s")
    if lasting:
        title.append(f"Not drawn: {' and '.join(lasting)}, under {lead.design}.")
    style.save(draw_timeline(found, names, " ".join([*title, *labels.caveats(ledger)])), out)


@app.command
def reproduce(
    figure: Annotated[str, Parameter(help=f"{', '.join(FIGURES)} or all.")] = "all",
    /,
    *,
    method: Annotated[str, Parameter(help="newton, or sca (hours at 200 drops).")] = "newton",
    drops: Drops = 200,
    seed: flags.Seed = 0,
    workers: Workers = None,
    out: Figures = Path("figures"),
    overwrite: flags.Overwrite = False,
) -> None:
    """Draw the results of Vu et al., as PNG and PDF with their numbers in CSV."""
    if figure not in (*FIGURES, "all"):
        raise unknown_name("figure", figure, (*FIGURES, "all"))
    if method not in ("newton", "sca"):
        raise unknown_name("method", method, ("newton", "sca"))
    names = list(FIGURES) if figure == "all" else [figure]
    if method != "newton":
        if figure in ONLY_BY_NEWTON:
            raise InputError(f"{method} doesn't apply to FDMA and TDMA. Leave out --method.")
        names = [name for name in names if name not in ONLY_BY_NEWTON]
    for name in () if overwrite else names:
        refuse_to_overwrite(out / name)
    with spreading.workers(workers) as spread:
        for name in names:
            _print_summary(
                FIGURES[name](Request(out / name, method, drops, seed, spread)), out / name
            )


@app.command
def sweep(
    key: str,
    values: Annotated[list[str], Parameter(allow_leading_hyphen=True)],
    /,
    *,
    design: list[str] | None = None,
    method: flags.Method = "newton",
    drops: Drops = 200,
    seed: flags.Seed = 0,
    workers: Workers = None,
    out: Figures = Path("figures"),
    overwrite: flags.Overwrite = False,
    cell_flags: CellFlags = CellFlags(),
) -> None:
    """Plot the energy of a round against any key of the scenario.

    Args:
        key: A key of the scenario, such as antennas. `fl-mmimo keys` lists all.
        values: Its values, apart or with commas.
        design: May be repeated; all is the paper's six schemes (default: its three).
    """
    cell, key = cell_flags.load(), key.replace("-", "_")
    typed = [
        each for text in values for each in ([text] if "[" in text else text.split(",")) if each
    ]
    if flag := next((text for text in values if text.startswith("--")), None):
        raise InputError(f"sweep has no option {flag}. See fl-mmimo sweep --help.")
    if not typed:
        raise InputError("A sweep needs values, as in: fl-mmimo sweep antennas 50 100.")
    schemes = parse_schemes(design or PAPER_DESIGNS, method)
    plan = Sweep(cell, key, tuple(map(parse_value, typed)), schemes, drops, seed)
    stem = out / f"sweep-{key}"
    if not overwrite:
        refuse_to_overwrite(stem)
    circuits = any(
        each.bs_preset or each.bs_circuit_w or each.ue_circuit_w != 0 for each in plan.scenarios()
    )
    quantities = (
        "energy_j",
        *(("device_j", "latency_s") if circuits else ("compute_j", "radio_j")),
    )
    with spreading.workers(workers) as spread:
        _print_summary(run_and_save(plan, spread, stem, quantities), stem)


def _print_summary(rows: Sequence[Row], stem: Path) -> None:
    hidden = ("drops", "compute_", "radio_", "device_", "lower_", "latency_s_q", "latency_s_mean")
    shown = [key for index, key in enumerate(rows[0]) if not index or not key.startswith(hidden)]
    cells = [[row[key] for key in shown] for row in rows]
    terminal.print_table(
        ["\n".join(key.rsplit("_", 1)) if len(key) > 10 else key for key in shown],
        [
            [
                f"{each:.4g}" if type(each) is float else "-" if each is None else each
                for each in row
            ]
            for row in cells
        ],
    )
    print(f"Wrote {printable(stem)}.png, .pdf and .csv\n")


def main() -> None:
    """The entry point of fl-mmimo."""
    flags.run(app)
