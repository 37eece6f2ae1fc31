"""Play our plans on 5G's MCS and BLER tables, as the optional package Sionna has them.

The playing shares no code with fl_mmimo. It keeps a plan's powers, orders and CPU frequencies,
and lets each transfer take as long as the tables need.
"""

import argparse
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from fl_mmimo import InfeasibleError, Scenario, allocate
from rounds import NR_LINK, drop_gains_db

SINR_DB = np.arange(-5, 30, 0.1)
MOST_BLOCK_ERRORS = 0.1
# 20 MHz at 30 kHz: 51 resource blocks of 12 subcarriers, and 14 symbols in each half millisecond.
ELEMENTS_PER_S = 51 * 12 * 14 * 2000
OVERHEAD = {"downlink": 0.14, "uplink": 0.08}  # 3GPP TS 38.306
# The pattern DDDSU, whose special slot has ten symbols down and two up.
DUTY = {"downlink": (3 + 10 / 14) / 5, "uplink": (1 + 2 / 14) / 5}
ACCESS_S = NR_LINK["access_s"]  # the tables say nothing of it


def bits_per_element() -> np.ndarray:
    """The best MCS's goodput at each of SINR_DB. A block that fails is sent once more."""
    try:
        import torch
        from sionna.phy.nr.utils import decode_mcs_index
        from sionna.sys import PHYAbstraction
    except ImportError:
        sys.exit("This benchmark needs Sionna. Install it: pip install 'sionna>=2.2'")
    # Sionna's tables for the uplink lack the low MCSs, so the downlink's serve both.
    mcs = torch.arange(2, 28)[:, None].expand(-1, SINR_DB.size)
    sinr = torch.tensor(10 ** (SINR_DB / 10), dtype=torch.float32).expand(mcs.shape)
    errors = PHYAbstraction().get_bler(mcs, 2, 1, 8448, sinr).numpy()
    order, code_rate = (each.numpy() for each in decode_mcs_index(mcs, 2, is_pusch=False))
    return np.where(errors <= MOST_BLOCK_ERRORS, order * code_rate / (1 + errors), 0).max(axis=0)


def rates_bps(cell: dict[str, Any], link: str, plan: dict[str, Any], table: np.ndarray) -> Any:
    """Each client's rate in each session of a link, under zero-forcing."""
    power_w, served = np.array(plan["power_w"]), np.sum(plan["active"], axis=1, keepdims=True)
    gain = 10 ** ((np.array(cell["gain_db"]) - cell["noise_dbm"] + 30) / 10)
    error = gain / (gain.size * cell["pilot_power_w"] * gain + 1)
    leaked = (
        error * power_w.sum(axis=1)[:, None] if link == "downlink" else (power_w @ error)[:, None]
    )
    sinr = (cell["antennas"] - served) * (gain - error) * power_w / (leaked + 1)
    bits = np.interp(10 * np.log10(sinr + 1e-30), SINR_DB, table)
    # Below the lowest MCS, a block is repeated until its SINRs add up to what that one needs.
    lowest = np.flatnonzero(table)[0]
    repeats = 10 ** (SINR_DB[lowest] / 10) / (sinr + 1e-30)
    bits = np.where(repeats > 1, table[lowest] / repeats, bits)
    data_share = (1 - gain.size / cell["coherence_samples"]) * (1 - OVERHEAD[link]) * DUTY[link]
    return bits * ELEMENTS_PER_S * data_share


def durations_s(bits: np.ndarray, rate_bps: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Each client's time in each session. The sessions run from the fullest to the emptiest."""
    if len(active) == 1:
        return bits / rate_bps
    found, left = np.zeros(active.shape), bits.copy()
    for session, staying in enumerate([*active[1:], np.zeros(bits.size, bool)]):
        needed_s = np.maximum(left, 0) / np.maximum(rate_bps[session], 1e-30)
        found[session] = (
            np.minimum(needed_s, needed_s[active[session] & ~staying]) * active[session]
        )
        left -= found[session] * rate_bps[session]
    return found


def played(cell: dict[str, Any], plan: dict[str, Any], table: np.ndarray) -> tuple[float, float]:
    """The latency and the joules of a plan on the real link."""
    count, hz = len(cell["gain_db"]), np.array(plan["cpu_hz"])
    compute_s, link_s = np.array(cell["cycles"]) / hz, []
    energy_j = ((cell["cpu_static_w"] + cell["alpha"] / 2 * hz**3) * compute_s).sum()
    for link, step, amplifier in (("downlink", 1, "bs"), ("uplink", -1, "ue")):
        rate_bps = rates_bps(cell, link, plan[link], table)[::step]
        bits, active = np.full(count, cell[f"{link}_bits"]), np.array(plan[link]["active"])[::step]
        time_s = durations_s(bits, rate_bps, active)
        radiated_j = DUTY[link] * (time_s * np.array(plan[link]["power_w"])[::step]).sum()
        energy_j += radiated_j / cell[f"{amplifier}_efficiency"]
        link_s.append(time_s.sum(axis=0) + ACCESS_S)
    down_s, up_s = link_s
    latency_s = down_s.max() + up_s.max() + compute_s.max()
    if plan["design"] != "sync":
        latency_s = max(down_s.max() + up_s.max(), (down_s + compute_s + up_s).max())
    pilots_w = cell["pilot_power_w"] * count / cell["coherence_samples"] / cell["ue_efficiency"]
    energy_j += (cell["ue_circuit_w"] + pilots_w) * (down_s + up_s).sum()
    return latency_s, energy_j + cell["bs_circuit_w"] * latency_s


def main() -> None:
    """Print a Markdown table, with medians and in brackets the 5th and 95th percentiles."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scenario", default="5g-phones", help="one with a single kind of phone")
    options = parser.parse_args()
    table, real = bits_per_element(), Scenario.load(options.scenario, downlink_bits=6.4e6)
    links = {"5G": NR_LINK, "Shannon's": {key: getattr(Scenario(), key) for key in NR_LINK}}
    print("| Planned for | Design | Longer than planned | More joules | Past the deadline |")
    print("|---|---|---|---|---|")
    for name, keys in links.items():
        for design in ("sync", "async", "sb"):
            results = []
            for seed in range(options.first_seed, options.first_seed + options.drops):
                problem = real.problem(drop_gains_db(np.random.default_rng(seed), 10), **keys)
                with suppress(InfeasibleError):
                    plan = allocate(problem, design)
                    latency_s, energy_j = played(problem.to_dict(), plan.to_dict(), table)
                    late = latency_s > problem.deadline_s
                    results.append((latency_s / plan.latency_s, energy_j / plan.energy_j, late + 1))
            excess = np.array(results) - 1
            cells = np.percentile(excess[:, :2], [50, 5, 95], axis=0).T
            shown = " | ".join("{:+.1%} ({:+.1%} to {:+.1%})".format(*each) for each in cells)
            print(f"| {name} | `{design}` | {shown} | {excess[:, 2].mean():.1%} of {len(excess)} |")


if __name__ == "__main__":
    main()
