"""Computing, as both solvers see it: a cost of the time that the links leave each client.

A processor that can always slow down with a gain uses all of that time. One that can't has its
busy time as a variable of its own, which is eliminated here from the Newton step.
"""

from fl_mmimo.allocation.newton.kernels.barrier import Limit
from fl_mmimo.allocation.newton.kernels.solver_inputs import Client, Frame
from fl_mmimo.common.jit import kernel
from fl_mmimo.common.structs import Struct, Structs

LIMITS_EACH = 3


class Cpu(Struct):
    """One client's processor. A solver writes `given_s`, and reads `pull_w`, `price_w`, `bend`.

    Its spare time is what the links leave it, and its busy time the part in which it computes.
    """

    work_js2: float
    static_w: float
    fastest_s: float
    cheapest_s: float
    slowest_s: float
    served_w: float
    down: int  # the places of its last download and its first upload among the times
    up: int
    top: int  # the places of its limits: the top frequency,
    waiting: int  # the time for which it waits, or 0 if it never does,
    floor: int  # and the lowest frequency

    given_s: float  # the time that is left to it, or its change along a step
    spare_s: float
    busy_s: float
    kept_spare_s: float
    kept_busy_s: float
    drift_s: float  # the Newton step of the busy time, if the spare time stays
    follows: float  # and its change with the spare time

    pull_w: float  # what a second more of spare time saves of the merit,
    price_w: float  # and of the Lagrangian
    bend: float


@kernel
def arrange(r: Frame, clients: Structs[Client], cpus: Structs[Cpu]) -> None:
    """Put the processors' limits after the solver's own."""
    r.limits, r.constant_j = r.processors, 0.0
    for k in range(r.count):
        client, cpu = clients[k], cpus[k]
        cpu.work_js2 = r.energy_weight * client.work_js2
        cpu.static_w = r.energy_weight * client.static_w
        cpu.served_w = r.energy_weight * client.served_w
        cpu.fastest_s, cpu.cheapest_s = client.fastest_s, client.cheapest_s
        cpu.slowest_s = min(client.slowest_s, 2 * client.cheapest_s)
        cpu.top, cpu.waiting, cpu.floor = r.limits, 0, 0
        r.limits += 1
        if cpu.cheapest_s < cpu.fastest_s * (1 + 1e-8):  # it has but one speed worth running at
            r.constant_j += cpu.static_w * cpu.cheapest_s + cpu.work_js2 / cpu.cheapest_s**2
            cpu.work_js2 = cpu.static_w = 0.0
        elif cpu.cheapest_s < r.cap_s and r.energy_weight > 0:
            cpu.waiting, cpu.floor = r.limits, r.limits + 1
            r.limits += 2
        cpu.kept_busy_s = 0.0


@kernel
def evaluate(r: Frame, cpus: Structs[Cpu], limits: Structs[Limit], length: float) -> float:
    """Fill in the slacks, this far along the step. Returns the energy of computing."""
    total_j = r.constant_j
    for k in range(r.count):
        cpu = cpus[k]
        cpu.spare_s = cpu.busy_s = cpu.given_s
        if cpu.waiting:
            if cpu.kept_busy_s:
                moved_s = length * cpu.drift_s + cpu.follows * (cpu.spare_s - cpu.kept_spare_s)
                cpu.busy_s = cpu.kept_busy_s + moved_s
            else:
                room_s = min(cpu.spare_s, cpu.slowest_s) - cpu.fastest_s
                cpu.busy_s = min(cpu.fastest_s + 0.9 * room_s, cpu.cheapest_s)
            limits[cpu.waiting].slack = cpu.spare_s - cpu.busy_s
            limits[cpu.floor].slack = cpu.slowest_s - cpu.busy_s
        limits[cpu.top].slack = cpu.busy_s - cpu.fastest_s
        total_j += cpu.static_w * cpu.busy_s + cpu.work_js2 / (cpu.busy_s * cpu.busy_s)
    return total_j


@kernel
def differentiate(
    r: Frame, cpus: Structs[Cpu], limits: Structs[Limit], weight: float
) -> tuple[float, float]:
    """Fill in the slope and the curvature of each processor's cost in its spare time.

    Returns the merit that the busy times' own steps will gain, and a bound on what moving them
    could still take off the Lagrangian.
    """
    gain_j = loose_j = 0.0
    for k in range(r.count):
        cpu = cpus[k]
        top, busy_s = limits[cpu.top], cpu.busy_s
        cpu.kept_spare_s, cpu.kept_busy_s = cpu.spare_s, busy_s
        saving_w = 2 * cpu.work_js2 / (busy_s * busy_s * busy_s)
        cpu.pull_w = saving_w - cpu.static_w + weight / top.kept
        cpu.price_w = saving_w - cpu.static_w + top.dual
        cpu.bend = 3 * saving_w / busy_s + top.stiffness
        cpu.drift_s, cpu.follows = 0.0, 1.0
        if cpu.waiting:
            waiting, floor = limits[cpu.waiting], limits[cpu.floor]
            own_bend = cpu.bend + floor.stiffness
            slope_w = weight / waiting.kept + weight / floor.kept - cpu.pull_w
            rest_w = waiting.dual + floor.dual - cpu.price_w
            cpu.follows = waiting.stiffness / (waiting.stiffness + own_bend)
            cpu.drift_s = -slope_w / (waiting.stiffness + own_bend)
            cpu.pull_w = weight / waiting.kept - cpu.follows * slope_w
            cpu.price_w, cpu.bend = waiting.dual, cpu.follows * own_bend
            gain_j -= slope_w * cpu.drift_s
            loose_j += max(rest_w * top.kept, -rest_w * floor.kept)
    return gain_j, loose_j


@kernel
def follow_step(r: Frame, cpus: Structs[Cpu], limits: Structs[Limit]) -> None:
    """Fill in the changes of the slacks, from those of the spare times."""
    for k in range(r.count):
        cpu = cpus[k]
        change_s = limits[cpu.top].change = cpu.drift_s + cpu.follows * cpu.given_s
        if cpu.waiting:
            limits[cpu.waiting].change = cpu.given_s - change_s
            limits[cpu.floor].change = -change_s
