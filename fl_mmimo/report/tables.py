"""The terminal's summary of a run, and of one allocation."""

from collections.abc import Sequence

from fl_mmimo.allocation.result import Allocation
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.cell.scenario import FREE_S
from fl_mmimo.cell.scenario_checks import AUTO
from fl_mmimo.common.notes import printable
from fl_mmimo.physics.energy import ENERGY_PARTS, counted_parts
from fl_mmimo.physics.problem import gains_db
from fl_mmimo.records.ledger import Ledger, metric_of
from fl_mmimo.records.metric import held_accuracies
from fl_mmimo.records.rows import PARTS, Row
from fl_mmimo.report import labels
from fl_mmimo.report.terminal import print_table
from fl_mmimo.rounds.turns import charges_of

USUAL_TARGETS = (0.95, 0.9, 0.8)
_PART_TITLES = dict(
    zip(
        ENERGY_PARTS,
        ("Down\nJ", "CPU\nJ", "Up\nJ", "Device\ncircuit J", "Pilots\nJ", "Station\ncircuit J"),
        strict=True,
    )
) | {column: f"{kind.label.capitalize()} J".replace(" ", "\n", 1) for column, kind in COSTS.items()}


def usual_target(best_accuracy: float) -> float:
    """The highest of the usual targets that was reached, or else the lowest."""
    return next((each for each in USUAL_TARGETS if best_accuracy >= each), USUAL_TARGETS[-1])


def target_of(ledger: Ledger) -> float:
    """A run's own target, or its data set's, or else a usual one that it reached.

    For a metric that is no accuracy, that is its best held value.
    """
    settings, metric = ledger.settings, metric_of(ledger)
    held = held_accuracies(ledger.rows_of(), settings.get("hold", 1) if metric.name else 1)
    best = metric.best(mean for _, mean in held) or 0
    usual = best if metric.name else usual_target(best * metric.factor / 100)
    return float(settings.get("target_accuracy") or settings.get("usual_target") or usual)


def plot_run(ledger: Ledger) -> None:
    """Write a run's plot into its folder, if it has a folder and a finished round."""
    if ledger.folder and ledger.rounds:
        from fl_mmimo.report.run_plot import save_in_folder  # matplotlib is slow to load

        save_in_folder(ledger)


def print_run(ledger: Ledger) -> None:
    """Print a run's totals, with a row for each scheme."""
    if not ledger.rounds:
        print("No round has finished.")
        return
    scores = [row["accuracy"] for row in ledger.rows_of() if row["accuracy"] is not None]
    metric = metric_of(ledger)
    hold = ledger.settings.get("hold", 1)
    target = target_of(ledger)
    overheads = [part for part in PARTS[3:] if any(row[part] for row in ledger.rounds)]
    parts = {part: _PART_TITLES[part] for part in (*ENERGY_PARTS[:3], *overheads)}
    if overheads:
        parts |= {"device_j": "Devices\nJ", "base_station_j": "Station\nJ"}
    table, own = [], any(scheme.is_own for scheme in ledger.schemes)
    for scheme in ledger.schemes:
        rows, reached = ledger.rows_of(scheme), ledger.first_reaching(target, scheme, hold)
        table.append(
            [
                scheme,
                *(f"{sum(row[part] for row in rows):.4g}" for part in ("energy_j", *parts)),
                f"{rows[-1]['cumulative_time_s']:.4g}",
                format(metric.factor * scores[-1], ".4g" if metric.name else ".2f")
                if scores
                else "-",
                f"{reached['cumulative_energy_j']:.4g}" if reached else "never" if scores else "-",
                sum(row["dropped"] for row in rows),
                sum(row["late_s"] > 0 for row in rows),
                *([_excess(ledger, scheme)] if own else []),
            ]
        )
    header = ["Scheme", "Total\nJ", *parts.values(), "Time\ns"]
    header += [printable(metric.name or "") or "Accuracy\n%"]
    header += [f"J to\n{printable(metric.goal(target, hold))}", "Dropped", "Late\nrounds"]
    print_table([*header, "Above\nnewton"] if own else header, table)
    rows = ledger.rows_of()
    counts = ", ".join(f"{sum(row[key] for row in rows)} {key}" for key in ("trained", "failed"))
    print(f"{len(rows)} rounds ({ledger.settings['status']}); client updates: {counts}.")
    if ledger.settings.get("data"):
        print(f"Data: {printable(ledger.settings['data'])}")
    print(*labels.footer([ledger]), sep="\n")


def _excess(ledger: Ledger, scheme: Scheme) -> str:
    """How much more a scheme cost than newton, over the rounds that both finished in time."""
    pairs = zip(ledger.rows_of(scheme), ledger.rows_of((scheme.design, "newton")), strict=True)
    alike = [(own, best) for own, best in pairs if not (own["late_s"] or best["late_s"])]
    cell = ledger.settings["scenario"]
    overtime_w = cell["overtime_price_w"] if cell["deadline_s"] == AUTO else 0

    def cost_j(row: Row) -> float:  # newton weighs the prices of time too
        time_j = cell.get("time_price_w", 0) * row["latency_s"]
        return float(row["energy_j"] + time_j + overtime_w * max(row["latency_s"] - FREE_S, 0))

    own_j, best_j = (sum(cost_j(pair[side]) for pair in alike) for side in range(2))
    return f"{own_j / best_j - 1:.1%}" if best_j and scheme.method != "newton" else "-"


def print_allocation(allocation: Allocation, names: Sequence[str]) -> None:
    """Print an allocation: a row for each client, then the totals."""
    columns = {
        "Down\ns": ("downlink_s", 1.0),
        "Down\nmW": ("downlink_power_w", 1e3),
        "CPU\ns": ("compute_s", 1.0),
        "CPU\nMHz": ("cpu_hz", 1e-6),
        "Up\ns": ("uplink_s", 1.0),
        "Up\nmW": ("uplink_power_w", 1e3),
        "Energy\nmJ": ("energy_j", 1e3),
        "Device\nmJ": ("device_j", 1e3),
    }
    rows = [
        [
            name,
            f"{gain_db:.1f}",
            *(f"{getattr(share, key) * unit:.4g}" for key, unit in columns.values()),
        ]
        for name, gain_db, share in zip(
            names, gains_db(allocation.problem), charges_of(allocation), strict=True
        )
    ]
    print_table(["Client", "Gain\ndB", *columns], rows)
    parts = ", ".join(
        f"{part.removesuffix('_j').replace('_', ' ')} {joules:.4g}"
        for part, joules in allocation.energy_parts_j.items()
        if joules
    )
    scheme = printable(Scheme(allocation.design, allocation.method))
    print(f"{scheme}: {allocation.energy_j:.6g} J ({parts})")
    print(f"Energy model: {counted_parts(p for p, j in allocation.energy_parts_j.items() if j)}.")
    if allocation.excess_over_newton is not None:
        print(f"That is {allocation.excess_over_newton:.2%} above newton on this round.")
    print(f"Latency {allocation.latency_s:.4g} s; lower bound {allocation.lower_bound_j:.6g} J.")
