"""From a problem's values to the solvers' records. numpy would take a fifth of a whole solve."""

from fl_mmimo.allocation.newton.kernels.given import Client
from fl_mmimo.model.jit import entry
from fl_mmimo.model.problem import ClientValues, Floats, Ints
from fl_mmimo.model.structs import Structs


@entry
def take_in(
    given: Structs[ClientValues],
    source: Ints,
    estimate: Floats,
    leakage: Floats,
    cheapest_hz: Floats,
    gap: float,
    down_nats_per_bit: float,
    up_nats_per_bit: float,
    uplink_duty: float,
    pilots_w: float,
    clients: Structs[Client],
    nats: Floats,
) -> None:
    """Fill in the last two, in the order of `source`. A frequency of zero gives an endless time."""
    for k in range(source.size):
        client, own, at = clients[k], given[source[k]], source[k]
        client.unit_w, client.leakage = gap / estimate[at], leakage[at]
        client.down_nats = nats[0, k] = own.downlink_bits * down_nats_per_bit
        client.up_nats = nats[1, k] = own.uplink_bits * up_nats_per_bit
        client.work_js2 = own.alpha / 2 * own.cycles * own.cycles * own.cycles
        client.fastest_s = own.cycles / own.max_cpu_hz
        client.cheapest_s = own.cycles / cheapest_hz[at]
        client.slowest_s = own.cycles / own.min_cpu_hz
        client.static_w, client.uplink_weight = own.cpu_static_w, uplink_duty / own.ue_efficiency
        client.served_w = own.ue_circuit_w + pilots_w / own.ue_efficiency
