"""What all figures and tables share: colours, and what they must say of a run."""

from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.cell.work_mix import ESTIMATE
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.rounds.messages import Source
from fl_mmimo.rounds.turns import HEARD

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


_CAVEATS = {
    Source.GUESS: "Computing is a guess: measure it, or declare it.",
    Source.PARTLY_MEASURED: "Computing is too low: some of the work couldn't be counted.",
    Source.CPU_TIME: "Computing is measured CPU time, which doesn't repeat.",
    Source.ESTIMATED: "Activations and parameter updates are estimated from the FLOPs.",
}


def metric_name(ledger: Ledger) -> str | None:
    """The name of the run's metric, unless that is an accuracy."""
    key = ledger.settings.get("accuracy_key")
    return key if key and "acc" not in key.lower() else None


def caveats(ledger: Ledger) -> list[str]:
    """Warnings for a plot or a table, on how the work of the clients that replied was found."""
    sources = {row["cycles_source"] for row in ledger.clients if row["outcome"] in HEARD}
    settings, cell = ledger.settings, ledger.settings["scenario"]
    declared = cell["cycles_per_sample"] or cell["devices"] == "paper"
    if "unrecorded" in sources and not (declared or settings["client_table"] or settings["data"]):
        sources.add(Source.GUESS)
    if ESTIMATE in settings.get("notes", ()):
        sources.add(Source.ESTIMATED)
    return [text for source, text in _CAVEATS.items() if source in sources]
