"""The colours of plots and pages."""

from fl_mmimo.cell.lasting import COSTS

PART_STYLES = {
    "downlink_j": ("downlink", "#332288"),
    "compute_j": ("compute", "#DDCC77"),
    "uplink_j": ("uplink", "#88CCEE"),
    "ue_circuit_j": ("device circuits", "#CC6677"),
    "pilot_j": ("pilots", "#AA4499"),
    **{column: (kind.label, kind.colour) for column, kind in COSTS.items()},
    "bs_circuit_j": ("base station circuits", "#888888"),
}
SERIES_COLOURS = (
    *("#332288", "#E69F00", "#56B4E9", "#CC79A7", "#999933", "#882255"),
    *("#44AA99", "#777777", "#D55E00", "#0072B2", "#AA4499", "#117733"),
    *("#8C564B", "#EE3377", "#00C2C7", "#66CC00"),
)
