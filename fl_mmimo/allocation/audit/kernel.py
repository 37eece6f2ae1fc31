"""Recompute a schedule from its powers, times and frequencies, with the paper's expressions.

This shares no formula with the methods that it checks. It is compiled because numpy's cost per
call would be half of an allocation's time.
"""

import math

from fl_mmimo.common.jit import entry, kernel
from fl_mmimo.common.structs import Struct, Structs
from fl_mmimo.physics.problem import ClientValues, Floats, Mask


class Cell(Struct):
    """The problem's constants."""

    zero_forcing: float
    antennas: float
    pilot_energy: float
    data_hz: float
    bs_power_w: float
    bs_efficiency: float
    pilots_w: float
    sinr_gap_db: float
    max_bps_hz: float
    access_s: float
    downlink_share: float
    uplink_share: float
    downlink_duty: float
    uplink_duty: float


class Use(Struct):
    """One client's totals on one link, as the audit recomputes them."""

    malformed: float
    power_share: float  # of the limit, at most; on the downlink, that of all its sessions' beams
    bits_share: float  # of its payload
    time_s: float


@kernel
def beam(cell: Cell, gain: float, served: int) -> tuple[float, float]:
    """A client's signal per watt, and its gain for interference: the audit's own precoders."""
    error = gain / (cell.pilot_energy * gain + 1)
    estimate = cell.pilot_energy * gain * error
    if cell.zero_forcing:
        return (cell.antennas - served) * estimate, error
    return cell.antennas * estimate, gain


@kernel
def carry(
    cell: Cell,
    clients: Structs[ClientValues],
    power_w: Floats,
    duration_s: Floats,
    active: Mask,
    link: int,
    uses: Structs[Use],
) -> float:
    """Fill in what each client does on one link. Returns the energy that its amplifiers draw.

    Clients must leave the downlink, or join the uplink, one by one, and share each session.
    """
    (sessions, count), energy_j = active.shape, 0.0
    duty = cell.uplink_duty if link else cell.downlink_duty
    symbols_hz = cell.data_hz * (cell.uplink_share if link else cell.downlink_share)
    per_gap = math.exp(-math.log(10.0) * cell.sinr_gap_db / 10)
    for i in range(sessions):
        fuller = i + 1 if link else i - 1
        served, length_s, total_w, leaked = 0, 0.0, 0.0, 0.0
        for k in range(count):
            served, length_s = served + active[i, k], max(length_s, duration_s[i, k])
            total_w += power_w[i, k]
            leaked += power_w[i, k] * beam(cell, clients[k].gain_per_w, count)[1]
        for k in range(count):
            client, use, own_w, own_s = clients[k], uses[link, k], power_w[i, k], duration_s[i, k]
            sound = 0 <= own_w < math.inf and 0 <= own_s < math.inf
            sound &= served == count - (sessions - 1 - i if link else i)
            if not active[i, k]:
                sound &= own_w == 0 and own_s == 0
            else:
                sound &= sessions == 1 or own_s >= length_s * (1 - 1e-9)
                sound &= not 0 <= fuller < sessions or active[fuller, k]
                signal, leakage = beam(cell, client.gain_per_w, served)
                sinr = signal * own_w / ((leaked if link else leakage * total_w) + 1)
                bps_hz, on_air_s = math.log1p(sinr * per_gap) / math.log(2.0), duty * own_s
                bits = symbols_hz * min(bps_hz, cell.max_bps_hz) * on_air_s
                share = own_w / client.ue_power_w if link else total_w / cell.bs_power_w
                use.power_share = max(use.power_share, share)
                needed_bits = client.uplink_bits if link else client.downlink_bits
                use.bits_share += bits / needed_bits if needed_bits else 1.0
                use.time_s += own_s
                energy_j += (
                    own_w * on_air_s / (client.ue_efficiency if link else cell.bs_efficiency)
                )
            use.malformed += not sound
    return energy_j


@entry
def inspect_schedule(
    cells: Structs[Cell],
    clients: Structs[ClientValues],
    power_w: tuple[Floats, Floats],
    duration_s: tuple[Floats, Floats],
    active: tuple[Mask, Mask],
    cpu_hz: Floats,
    in_phases: bool,
    most: float,
    uses: Structs[Use],
) -> tuple[bool, float, float]:
    """Returns whether no share of a limit is above `most`, the latency, and the clients' joules."""
    cell, sound = cells[0], True
    energy_j = down_s = up_s = compute_s = whole_s = 0.0
    for link in range(2):
        energy_j += carry(cell, clients, power_w[link], duration_s[link], active[link], link, uses)
        for k in range(cpu_hz.size):
            use = uses[link, k]
            sound &= use.malformed == 0 and use.power_share <= most and use.bits_share * most >= 1
    for k in range(cpu_hz.size):
        client, hz, down, up = clients[k], cpu_hz[k], uses[0, k], uses[1, k]
        sound &= hz > 0 and client.min_cpu_hz / most <= hz <= client.max_cpu_hz * most
        own_s, served_s = client.cycles / hz, down.time_s + up.time_s + 2 * cell.access_s
        energy_j += (client.cpu_static_w + client.alpha / 2 * hz * hz * hz) * own_s
        energy_j += (client.ue_circuit_w + cell.pilots_w / client.ue_efficiency) * served_s
        down_s, up_s = max(down_s, down.time_s), max(up_s, up.time_s)
        compute_s, whole_s = max(compute_s, own_s), max(whole_s, served_s + own_s)
    links_s = down_s + up_s + 2 * cell.access_s
    return sound, links_s + compute_s if in_phases else max(links_s, whole_s), energy_j
