"""One round as a timeline: a lane per client, a panel per allocation, coloured by power."""

from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.physics.energy import counted_parts
from fl_mmimo.physics.problem import gains_db
from fl_mmimo.report import style
from fl_mmimo.report.series import bars


def draw_timeline(allocations: Sequence[Allocation], names: Sequence[str], title: str) -> Figure:
    """Draw a panel for each allocation. They must all be of the cohort that `names` lists."""
    gain_db = np.array(gains_db(allocations[0].problem))
    strongest_first = (-gain_db).argsort(kind="stable")
    lane = strongest_first.argsort()
    size = style.PAGE if allocations[1:] else style.COLUMN, min(1.3 + 0.14 * gain_db.size, 8)
    figure, panels = style.new_figure(*size, columns=len(allocations), sharex=True, sharey=True)
    drawn = [list(bars(allocation)) for allocation in allocations]
    powers_w = [bar.power_w for panel in drawn for bar in panel]
    scale = LogNorm(max(min(powers_w), 1e-5 * max(powers_w)), max(powers_w), clip=True)
    colours = ScalarMappable(scale, "viridis")
    longest_s = max(allocation.latency_s for allocation in allocations)
    for axes, allocation, panel in zip(panels, allocations, drawn, strict=True):
        client, start_s, length_s, power_w, height = np.transpose(panel)
        colour = colours.to_rgba(np.maximum(power_w, 1e-30))
        axes.barh(
            lane[client.astype(int)], length_s, height, start_s, color=colour, ec="white", lw=0.5
        )
        heading = f"{design_named(allocation.design).title} ({allocation.method})"
        axes.set_title(style.plain(f"{heading}: {allocation.energy_j:.3g} J", 26), fontsize=10)
        axes.set(xlabel="Time (s)", xlim=(0, 1.02 * longest_s))
        axes.grid(axis="y", visible=False)
    shown = strongest_first[:: 1 + gain_db.size // 45]
    labels = [f"{style.plain(names[k][:30])} ({gain_db[k]:.0f} dB)" for k in shown]
    panels[0].set_yticks(lane[shown], labels, fontsize=7)
    panels[0].set(ylabel="Client (gain)", ylim=(gain_db.size - 0.4, -0.6))
    figure.colorbar(colours, ax=panels, label="Power (W)")
    figure.suptitle(style.plain(title), fontsize=11)
    key = "A lane: download (thick), computing (thin), upload (thick). White lines part sessions."
    parts = (part for each in allocations for part, j in each.energy_parts_j.items() if j)
    style.add_footer(figure, [key, f"Energy model: {counted_parts(dict.fromkeys(parts))}."])
    return figure
