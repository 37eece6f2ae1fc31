"""The commands that read finished runs: compare and report."""

import json
import math
import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from fl_mmimo.cli import flags
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import printable
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import energy_model_of
from fl_mmimo.report import comparison
from fl_mmimo.report.scores import TO_THE_TARGET
from fl_mmimo.studies import scoring

Runs = Annotated[list[Path], Parameter(help="Run folders. Gains are over the first.")]
Target = Annotated[
    float | None,
    Parameter(help="As in 0.95 (default: the runs' own, or the best of 0.8, 0.9 and 0.95)."),
]
Budget = Annotated[
    float | None, Parameter(help="Seconds for each run (default: what the slowest took).")
]
Hold = Annotated[
    int | None,
    flags.FROM_1,
    Parameter(help="Evaluations to average (default: 5, or a single run's own)."),
]


def compare(
    runs: Runs,
    /,
    *,
    target_accuracy: Target = None,
    time_budget: Budget = None,
    hold: Annotated[int, flags.FROM_1, Parameter(help="Evaluations to average.")] = scoring.HOLD,
    as_json: Annotated[bool, Parameter(name="--json", help="Print an object per run.")] = False,
    out: Annotated[
        Path | None, Parameter(help="The plot (default: compare.png; none with --json).")
    ] = None,
) -> None:
    """Score runs by their joules to a held accuracy: as run, and in the same time for all."""
    if out := out or (None if as_json else Path("compare.png")):
        from fl_mmimo.report import comparison_plots, style  # matplotlib is slow to load

        style.check_format(out)
    found = scoring.compare(scoring.opened(runs), target_accuracy, hold, time_budget)
    if as_json:
        terms = dict(
            zip(("target_accuracy", "hold", "time_budget_s"), found.terms[:3], strict=True)
        )
        objects = {
            score.run: {"run": score.run, "contender": each.label, "seed": seed}
            | {key: _or_null(getattr(score, key)) for key in TO_THE_TARGET}
            | {"energy_model": energy_model_of(score.ledger)}
            | {"time_price_w": score.time_price_w, "design": score.ledger.schemes[0].design}
            | terms
            for each in found.contenders
            for seed, score in each.by_seed.items()
            if score
        }
        print(json.dumps([objects[str(run)] for run in runs]))
        comparison.print_notes(found)
    else:
        comparison.print_comparison(found)
    if out:
        style.save(comparison_plots.energy_against_time(found), out)
        print(f"Plot: {printable(out)}", file=sys.stderr if as_json else sys.stdout)


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None


def report(
    runs: Runs,
    /,
    *,
    out: Annotated[
        Path | None, Parameter(help="Default: report.html, in the run's folder if there is one.")
    ] = None,
    target_accuracy: Target = None,
    time_budget: Budget = None,
    hold: Hold = None,
) -> None:
    """Write one HTML page that works offline, for a run or a comparison."""
    out = out or (runs[0] if len(runs) == 1 else Path()) / folder.PAGE
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out names the page, so end {out} in .html.")
    scoring.write_page(scoring.opened(runs), out, target_accuracy, hold, time_budget)
    print(printable(out))
