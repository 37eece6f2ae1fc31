"""The cycles that a source's work takes on a replay's devices."""

import math

from fl_mmimo.cell.hardware import Hardware, hardware_of
from fl_mmimo.cell.presets import WORK_COSTS
from fl_mmimo.engine.options import Options
from fl_mmimo.model.errors import InputError
from fl_mmimo.replay.script import Part, Script, Step


def keeps_cycles(script: Script, options: Options, changed_keys: set[str]) -> bool:
    """Whether a run folder's cycles stand. If not, the replay's devices must all be known."""
    if script.stored is None or options.table or "devices" in changed_keys:
        return False
    if not (changed := sorted(changed_keys.intersection(WORK_COSTS))):
        return True
    before = hardware_of(script.scenario, options.seed, script.num_clients, None)
    parts = (part for each in script.rounds for step in each.steps for part in step.parts)
    if not all(math.isclose(_cycles(p, before), p.work.cycles, abs_tol=1) for p in parts):
        raise InputError(
            f"The devices of {script.source} came from its client table, so they can't follow a "
            f"change of {', '.join(changed)}. Give --devices or --client-table too."
        )
    return False


def on_devices(step: Step, hardware: Hardware) -> Step:
    """The same exchange, with each turn's cycles worked out anew from its counts."""
    parts = [p._replace(work=p.work._replace(cycles=_cycles(p, hardware))) for p in step.parts]
    return step._replace(parts=parts)


def _cycles(part: Part, hardware: Hardware) -> float:
    client, work = part.client, part.work
    cycles = hardware.cycles_per_flop.item(client) * work.flops + work.coding_cycles
    cycles += hardware.cycles_per_activation.item(client) * work.activations
    cycles += hardware.cycles_per_parameter_update.item(client) * work.parameter_updates
    return max(cycles, 1.0)
