"""The report page's title, its result in a sentence, and its list of assumptions."""

from fl_mmimo.cell.devices import MEASURED
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.cell.scenario_checks import AUTO
from fl_mmimo.common.notes import some
from fl_mmimo.physics.precoders import PRECODERS
from fl_mmimo.physics.problem import LINK_CHECKS
from fl_mmimo.records.ledger import Ledger
from fl_mmimo.report import comparison as shown
from fl_mmimo.report.scores import Score, Standings


def only_run(comparison: Standings) -> Score | None:
    """The score of the page's only run, or None if it shows several."""
    first, *others = comparison.contenders
    return None if others or len(first.by_seed) > 1 else first.scores[0]


def title(comparison: Standings) -> str:
    """The page's title."""
    count = len(comparison.contenders)
    return comparison.contenders[0].label if count == 1 else f"{count} contenders"


def sentence(comparison: Standings) -> str:
    """The page's result in one sentence."""
    if not (score := only_run(comparison)):
        return shown.sentence(comparison)
    ledger, last = score.ledger, score.ledger.rows_of()[-1]
    text = (
        f"{last['round']} rounds of {ledger.schemes[0]} cost {shown.number(ledger.energy_j)} J and "
        f"took {shown.number(last['cumulative_time_s'])} s"
    )
    if score.accuracy is None or (comparison.terms.metric.name and not score.reached):
        return f"{text}."
    if not score.reached:
        return f"{text}; the accuracy ends at {score.accuracy:.1%}, short of {comparison.terms}."
    if score.rounds == last["round"]:
        return f"{text} to reach {comparison.terms}."
    cost = f"{shown.number(score.energy_j)} J and {shown.number(score.time_s)} s"
    return f"{text}; it took {cost} to reach {comparison.terms}."


def assumptions(comparison: Standings) -> list[str]:
    """The runs' assumptions, each once. One that holds for only some contenders names them."""
    holders: dict[str, dict[str, None]] = {}
    scored = [each for each in comparison.contenders if each.scores]
    for each in scored:
        for line in (line for score in each.scores for line in _of_run(score.ledger)):
            holders.setdefault(line, {})[each.label] = None
    own = (
        line if len(names) == len(scored) else f"{line} ({some(list(names), 4)})"
        for line, names in holders.items()
    )
    return [
        "The joules come from a model of one massive-MIMO cell, not from a measurement. It leaves "
        "out other cells and other traffic.",
        *own,
    ]


def _of_run(ledger: Ledger) -> list[str]:
    settings, cell = ledger.settings, ledger.settings["scenario"]
    usual = Scenario().to_dict()
    channel = (
        settings.get("client_table")
        or f"the model {cell['channel']!r}, in a square of {cell['side_m']:g} m"
    )
    names = [cell["devices"]] if isinstance(cell["devices"], str) else cell["devices"]
    devices = (f"{name} ({'measured' if name in MEASURED else 'a textbook CPU'})" for name in names)
    precoder = PRECODERS[cell.get("precoder", "zf")].title
    circuits = any(row["bs_circuit_j"] for row in ledger.rounds)
    modems = any(row["ue_circuit_j"] for row in ledger.rounds)
    real_link = [key for key in LINK_CHECKS if cell.get(key) not in (None, getattr(Scenario, key))]
    lasting = [
        f"{kind.label.capitalize()} are "
        f"{'charged' if any(row[column] for row in ledger.rounds) else 'left out'}."
        for column, kind in COSTS.items()
    ]
    if cell["deadline_s"] == AUTO:
        price_w = cell["overtime_price_w"]
        timing = f"There is no deadline: each second after a round's first weighs {price_w:g} J."
    else:
        timing = f"A round's deadline is {cell['deadline_s']:g} s."
    return [
        f"The cell has {cell['antennas']} antennas, {precoder} and "
        f"{cell['bandwidth_hz'] / 1e6:g} MHz. Its {settings.get('num_clients', 0):,} clients' "
        f"channels come from {channel}. {timing}",
        "The link has a real radio's losses, duties and limits."
        if real_link
        else "The link has Shannon's rate, without protocol overheads or control signalling.",
        f"Devices: {', '.join(dict.fromkeys(devices))}, unless a table or a key says otherwise.",
        f"The base station's circuits are {'charged' if circuits else 'left out'}, and the "
        f"devices' modems are {'charged' if modems else 'left out'} during transfers.",
        *lasting,
        *(
            ["Both links are compressed. Their coded bytes and the devices' coding are charged."]
            if settings.get("compression")
            else []
        ),
        "Keys: " + ", ".join(f"{k} = {v}" for k, v in cell.items() if v != usual.get(k)) + ".",
        f"Charged by fl-mmimo {settings['versions'].get('fl-mmimo')}.",
    ]
