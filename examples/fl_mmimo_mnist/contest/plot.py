"""The contest's plot: test accuracy against cumulative energy, with a panel for each task."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from fl_mmimo import Ledger, load_run
from fl_mmimo.records.ledger import energy_model_of
from fl_mmimo.report import labels, style
from fl_mmimo_mnist.contest.rules import OURS
from fl_mmimo_mnist.contest.running import Standing, joules_to

SHOWN_ERRORS = 3.0  # the accuracy's axis reaches down to so many times the target's error


def draw(standings: Sequence[Standing]) -> Figure:
    """Each contender's median run on each task. A dot marks where it holds the target."""
    tasks = list(dict.fromkeys(each.task for each in standings))
    names = list(dict.fromkeys(each.contender for each in standings))
    colours = dict(zip(names, labels.SERIES_COLOURS * len(names), strict=False)) | {OURS: "black"}
    columns = min(len(tasks), 2)
    rows = math.ceil(len(tasks) / columns)
    figure, panels = style.new_figure(3 + 3.5 * columns, 1 + 2.6 * rows, rows, columns)
    for task, axes in zip(tasks, panels, strict=False):
        for each in (each for each in standings if each.task == task):
            ledger = _median_run(each)
            tested = [row for row in ledger.rows_of() if row["accuracy"] is not None]
            axes.plot(
                [row["cumulative_energy_j"] for row in tested],
                [100 * row["accuracy"] for row in tested],
                color=colours[each.contender],
                linewidth=1.2,
                label=style.plain(each.contender, 30) if task == tasks[0] else None,
            )
            if (held_j := joules_to(ledger, each.target)) < math.inf:
                axes.plot(held_j, 100 * each.target, "o", color=colours[each.contender], zorder=3)
        error = 100 * (1 - each.target)
        axes.axhline(100 - error, color="0.4", linestyle=":", linewidth=1)
        axes.set_ylim(max(100 - SHOWN_ERRORS * error, 0), 100 - 0.7 * error)
        axes.set_title(style.plain(f"{task}: {ledger.settings['data']}", 60), fontsize=9)
        axes.set(xlabel="Cumulative energy (J)", ylabel="Test accuracy (%)")
        style.log_scale(axes, "x")
    for axes in panels[len(tasks) :]:
        axes.remove()
    figure.legend(loc="outside upper center", ncols=min(len(names), 5), frameon=False)
    style.add_footer(figure, [energy_model_of(ledger)])
    return figure


def _median_run(standing: Standing) -> Ledger:
    ledgers = [load_run(job.out) for job in standing.jobs]
    ledgers.sort(key=lambda ledger: joules_to(ledger, standing.target))
    return ledgers[len(ledgers) // 2]
