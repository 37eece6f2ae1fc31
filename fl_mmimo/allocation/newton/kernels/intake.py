"""From a problem's values to the solvers' records. numpy would take longer than the solve."""

from fl_mmimo.allocation.newton.kernels.solver_inputs import Client
from fl_mmimo.common.jit import entry, kernel
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics.problem import ClientValues, Ints


class Radio(Struct):
    """The radio's constants, by which a client's gain and bits become a solver's record."""

    pilot_energy: float
    leaked_estimate: float
    gap: float
    down_nats_per_bit: float
    up_nats_per_bit: float
    uplink_duty: float
    pilots_w: float


@kernel
def precedes(a: ClientValues, b: ClientValues) -> bool:
    """Whether one client is sorted before another, by the first value in which they differ."""
    differences = (
        *(a.gain_per_w - b.gain_per_w, a.cycles - b.cycles, a.downlink_bits - b.downlink_bits),
        *(a.uplink_bits - b.uplink_bits, a.alpha - b.alpha, a.cpu_static_w - b.cpu_static_w),
        *(a.min_cpu_hz - b.min_cpu_hz, a.max_cpu_hz - b.max_cpu_hz),
        *(a.ue_circuit_w - b.ue_circuit_w, a.ue_efficiency - b.ue_efficiency),
        a.ue_power_w - b.ue_power_w,
    )
    for difference in differences:
        if difference:
            return difference < 0
    return False


@entry
def take_in(
    given: Structs[ClientValues], radios: Structs[Radio], source: Ints, clients: Structs[Client]
) -> None:
    """Fill in the sorted clients, and their places in `given`. No frequency means endless time."""
    radio = radios[0]
    for k in range(source.size):  # a binary insertion sort
        low, high = 0, k
        while low < high:
            middle = (low + high) // 2
            if precedes(given[k], given[source[middle]]):
                high = middle
            else:
                low = middle + 1
        for place in range(k, low, -1):
            source[place] = source[place - 1]
        source[low] = k
    for k in range(source.size):
        client, own = clients[k], given[source[k]]
        error = own.gain_per_w / (radio.pilot_energy * own.gain_per_w + 1)  # as in channel_parts
        estimate = radio.pilot_energy * own.gain_per_w * error
        client.unit_w = radio.gap / estimate
        client.leakage = error + radio.leaked_estimate * estimate
        client.down_nats = own.downlink_bits * radio.down_nats_per_bit
        client.up_nats = own.uplink_bits * radio.up_nats_per_bit
        client.work_js2 = own.alpha / 2 * own.cycles * own.cycles * own.cycles
        client.fastest_s = own.cycles / own.max_cpu_hz
        cheapest_hz = max((own.cpu_static_w / own.alpha) ** (1 / 3), own.min_cpu_hz)
        client.cheapest_s = own.cycles / min(cheapest_hz, own.max_cpu_hz)
        client.cycles, client.limit_w = own.cycles, own.ue_power_w
        client.slowest_s = own.cycles / own.min_cpu_hz
        client.static_w = own.cpu_static_w
        client.uplink_weight = radio.uplink_duty / own.ue_efficiency
        client.served_w = own.ue_circuit_w + radio.pilots_w / own.ue_efficiency
