"""The colours of all figures, and the caveats that must stand beside a run's totals."""

from collections import Counter
from collections.abc import Iterable

from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.records.ledger import Ledger, energy_model_of
from fl_mmimo.rounds.turns import HEARD, Outcome, Phase, Source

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
    Source.GUESS: "Computing is a guess by an earlier release.",
    Source.PARTLY_MEASURED: "Computing is too low: some of the work couldn't be counted.",
    Source.CPU_TIME: "Computing is measured CPU time, which doesn't repeat.",
    Source.ESTIMATED: "Activations and parameter updates are estimated from the FLOPs.",
}


def footer(ledgers: Iterable[Ledger]) -> list[str]:
    """What must stand beside these runs' totals: their energy models, and their caveats."""
    own = [(energy_model_of(ledger), caveats(ledger)) for ledger in ledgers]
    return list(
        dict.fromkeys([*(model for model, _ in own), *(c for _, each in own for c in each)])
    )


def caveats(ledger: Ledger) -> list[str]:
    """Warnings for a plot or a table: how the clients' work was found, and who was dropped."""
    sources = {row["cycles_source"] for row in ledger.clients if row["outcome"] in HEARD}
    settings, cell = ledger.settings, ledger.settings["scenario"]
    declared = cell["cycles_per_sample"] or cell["devices"] == "paper"
    if "unrecorded" in sources and not (declared or settings["client_table"] or settings["data"]):
        sources.add(Source.GUESS)
    if "estimated-counts" in settings["note_codes"]:
        sources.add(Source.ESTIMATED)
    found = [text for source, text in _CAVEATS.items() if source in sources]
    outcomes = Counter(row["outcome"] for row in ledger.clients if row["phase"] == Phase.TRAIN)
    if share := outcomes[Outcome.DROPPED] / max(outcomes.total(), 1):
        found.append(f"The deadline dropped {100 * share:.3g}% of the chosen clients.")
    return found
