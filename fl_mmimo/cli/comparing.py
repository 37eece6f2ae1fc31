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
from fl_mmimo.records.rows import Row
from fl_mmimo.report import comparison
from fl_mmimo.report.scores import TO_THE_TARGET, Contender, Score, paired_gain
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
    Parameter(help="Evaluations to average (default: what the runs stopped by, or 5)."),
]


def compare(
    runs: Runs,
    /,
    *,
    target_accuracy: Target = None,
    time_budget: Budget = None,
    hold: Hold = None,
    as_json: Annotated[bool, Parameter(name="--json", help="Print an object per run.")] = False,
    out: Annotated[
        Path | None, Parameter(help="The plot (default: compare.png; none with --json).")
    ] = None,
) -> None:
    """Score runs by their joules to a held accuracy: as run, and in the same time for all."""
    if out := out or (None if as_json else Path("compare.png")):
        from fl_mmimo.report import style  # matplotlib is slow to load

        style.check_format(out)
    found = scoring.compare(runs, target_accuracy, hold, time_budget)
    if as_json:
        terms = dict(
            zip(("target_accuracy", "hold", "time_budget_s"), found.terms[:3], strict=True)
        )
        objects = {
            score.run: {"run": score.run, "contender": each.label, "seed": seed}
            | _figures(score)
            | {"gains": {rival.label: _gain(rival, each) for rival in found.contenders}}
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
        found.plot(out)
        print(f"Plot: {printable(out)}", file=sys.stderr if as_json else sys.stdout)


def _figures(score: Score) -> Row:
    """A run's figures. Those to a target that it never held, or not in time, are null."""
    found = {key: getattr(score, key) if score.reached else None for key in TO_THE_TARGET}
    found |= {"equal_time_j": None} if score.too_slow else {}
    found |= {"spent_j": score.energy_j, "energy_model": energy_model_of(score.ledger)}
    return found | {"time_price_w": score.time_price_w, "design": score.ledger.schemes[0].design}


def _gain(rival: Contender, own: Contender) -> Row:
    gain = paired_gain(rival, own)
    figures = (None if math.isnan(each) else each for each in gain[:3])
    return dict(zip(("gain", "low", "high"), figures, strict=True)) | {"bound": gain.bound or None}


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
    scoring.write_page(runs, out, target_accuracy, hold, time_budget)
    print(printable(out))
