"""Name the energy model behind a total. One run's joules differ a hundredfold between models."""

from collections.abc import Iterable, Mapping
from typing import Any

from fl_mmimo.cell.devices import MEASURED
from fl_mmimo.cell.idle_energy import COSTS
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.physics.energy import counted_parts
from fl_mmimo.physics.problem import LINK_CHECKS


def energy_model(cell: Mapping[str, Any], charged: Iterable[str]) -> str:
    """A sentence on what is counted, from a scenario's keys and the ledger's non-zero columns."""
    charged, devices = list(charged), cell["devices"] or "paper"
    lasting = [kind.label for column, kind in COSTS.items() if column in charged]
    names = [devices] if isinstance(devices, str) else dict.fromkeys(devices)
    setting = [name for name in names if name in MEASURED]
    if any(cell.get(key) not in (None, getattr(Scenario, key)) for key in LINK_CHECKS):
        setting.append("a link with overheads")
    words = counted_parts(charged, lasting)
    return f"Energy model: {words}" + (f" ({', '.join(setting)})." if setting else ".")


def of_single_rounds(scenario: Scenario) -> str:
    """The energy model of a scenario's single rounds, which have no lasting costs."""
    circuits = scenario.bs_preset or scenario.bs_circuit_w or scenario.fronthaul_w
    is_charged = {
        "ue_circuit_j": scenario.ue_circuit_w != 0,
        "pilot_j": scenario.charge_pilots,
        "bs_circuit_j": bool(scenario.bs_share and circuits) or bool(scenario.fronthaul_j_per_bit),
    }
    return energy_model(scenario.to_dict(), filter(is_charged.get, is_charged))
