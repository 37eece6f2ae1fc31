"""Each client's processor and modem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_mmimo.cell.presets import DEVICES, HARDWARE, WORK_COSTS
from fl_mmimo.cell.scenario import Scenario, device_kinds
from fl_mmimo.common.streams import Stream, generator
from fl_mmimo.inputs.client_table import ClientTable, device_column
from fl_mmimo.inputs.columns import DEVICE_NAMES
from fl_mmimo.physics.energy import frozen
from fl_mmimo.physics.problem import Floats, Ints, check_frequencies, one_or_each
from fl_mmimo.physics.processor import Processors


class Hardware(NamedTuple):
    """The constants of processors and modems, with an entry per client."""

    alpha: Floats
    cpu_static_w: Floats
    min_cpu_hz: Floats
    max_cpu_hz: Floats
    ue_circuit_w: Floats
    ue_efficiency: Floats
    cycles_per_flop: Floats
    cycles_per_activation: Floats
    cycles_per_parameter_update: Floats

    @property
    def cpus(self) -> Processors:
        """The constants of computing."""
        return Processors(self.alpha, self.cpu_static_w, self.min_cpu_hz, self.max_cpu_hz)

    def keys_for(self, cohort: Sequence[int] | Ints) -> dict[str, Any]:
        """The constants of these clients, as keys of their problem."""
        return {key: one_or_each(getattr(self, key).take(cohort)) for key in HARDWARE}


def hardware_of(scenario: Scenario, seed: int, count: int, table: ClientTable | None) -> Hardware:
    """Each client's constants: from its table's column, else its kind of device, else the keys."""
    kinds, keys = device_kinds(scenario), (*HARDWARE, *WORK_COSTS)
    values = {key: np.resize([getattr(kind, key) for kind in kinds], count) for key in keys}
    if classes_hz := scenario.cpu_classes_hz:
        draws = generator(seed, Stream.CPU).random(count)
        values["max_cpu_hz"] = np.take(classes_hz, (draws * len(classes_hz)).astype(int))
    listed = device_column(table, "device", np.full(count, np.nan))
    for key in keys:
        for number, name in enumerate(DEVICE_NAMES):
            values[key][listed == number] = getattr(DEVICES[name], key)
    found = Hardware(**{key: frozen(device_column(table, key, values[key])) for key in keys})
    check_frequencies(found.cpus, lambda client: repr(table.names[client] if table else client))
    return found
