"""IPOPT on cell-free arrays and on analog sums, in the logarithms of powers and times.

It reads a problem's keys, and shares no code with fl-mmimo. Its solver is built beforehand.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np


def coupling(p: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal a watt, the interference as [victim, beam], and each access point's shares."""
    gain = 10 ** ((np.atleast_2d(p["gain_db"]) - p["noise_dbm"] + 30) / 10)
    points, count = gain.shape
    antennas, pilots = p["antennas"] / points, count * p["pilot_power_w"]
    known = pilots * gain**2 / (pilots * gain + 1)
    signal = antennas * known.sum(axis=0)
    if p.get("precoder") == "mr":
        return signal, gain.T @ (antennas * known / signal), antennas * known / signal
    for _ in range(20_000):
        free = 1 / (1 + known @ (1 / signal))
        signal, before = antennas * free @ known, signal
        if np.abs(signal / before - 1).max() < 1e-14:
            break
    used = free[:, None] * known / signal
    shares = (
        np.linalg.inv(np.eye(count) - antennas * used.T @ used) @ (antennas * used.T * free)
    ).T
    return signal, (gain / (pilots * gain + 1)).T @ shares, shares


def build(p: dict, design: str) -> Callable[[], float]:
    """A function that solves the problem and returns its joules, or NaN if IPOPT fails."""
    (signal, leaks, shares), count = coupling(p), len(p["cycles"])
    variables, starts, limits = [], [], []

    def each(key: str, default: float = 0.0) -> np.ndarray:
        return np.ones(count) * p.get(key, default)

    def positive(start: np.ndarray | float, lowest=1e-30, highest=1e30) -> ca.SX:
        variables.append(ca.SX.sym("x", np.size(start)))
        bounds = (np.resize(bound, np.size(start)) for bound in (start, lowest, highest))
        starts.append(np.log(list(bounds)))
        return ca.exp(variables[-1])

    band_hz = p["bandwidth_hz"] * (1 - count / p["coherence_samples"])
    allowed_s, efficiency = p["deadline_s"] - 2 * p.get("access_s", 0), each("ue_efficiency", 1)
    pilots_w = p.get("charge_pilots", 0) * p["pilot_power_w"] * count / p["coherence_samples"]
    served_w, cycles = each("ue_circuit_w") + pilots_w / efficiency, each("cycles")
    slowest_s = cycles / np.maximum(each("min_cpu_hz"), 1e-9)
    compute_s = positive(np.full(count, allowed_s / 3), cycles / each("max_cpu_hz"), slowest_s)
    latency_s, turn_s, windows_s = positive(0.9 * allowed_s, highest=allowed_s), compute_s, 0
    energy_j = ca.dot(each("alpha") / 2 * cycles**3, compute_s**-2)
    energy_j += ca.dot(each("cpu_static_w"), compute_s)
    for name, matrix, amplifier in (
        ("down", leaks, p.get("bs_efficiency", 1)),
        ("up", leaks.T, efficiency),
    ):
        if not (bits := each(f"{name}link_bits")).any():
            continue
        top_w = each("ue_power_w") if name == "up" else np.full(count, p["bs_power_w"])
        duty, power_w = p.get(f"{name}link_duty", 1), positive(top_w / 20, highest=top_w)
        symbols_hz = band_hz * duty * p.get(f"{name}link_share", 1)
        least_s = bits / symbols_hz / (p.get("max_bps_hz") or 1e3)
        time_s = positive(np.full(count, allowed_s / 4), least_s)
        sinr = signal * power_w / (1 + ca.DM(matrix) @ power_w)
        sinr /= 10 ** (p.get("sinr_gap_db", 0) / 10)
        window_s = positive(allowed_s / 3)
        limits += [bits * np.log(2) / (symbols_hz * time_s * ca.log1p(sinr)), time_s / window_s]
        if name == "down":
            limits.append(ca.DM(shares) @ power_w * len(shares) / p["bs_power_w"])
        energy_j += ca.dot(duty * power_w / amplifier + served_w, time_s)
        turn_s, windows_s = turn_s + time_s, windows_s + window_s
    if p.get("air_values"):
        duty, squares = p.get("uplink_duty", 1), each("air_weight", 1) ** 2
        share = p.get("air_share") or p.get("uplink_share", 1)
        power_w = positive(each("ue_power_w") / 20, highest=each("ue_power_w"))
        repetitions = positive(2.0, lowest=1)
        error = ca.sum1(squares / (signal * power_w)) * (1 + ca.dot(leaks[:, 0], power_w))
        limits.append(error / repetitions / squares.sum() / p.get("air_error", 0.1))
        sum_s = repetitions * np.ceil(p["air_values"] / 2) / (band_hz * share * duty)
        energy_j += ca.sum1(duty * power_w / efficiency + served_w) * sum_s
        turn_s, windows_s = turn_s + sum_s, windows_s + sum_s
    limits += [(windows_s + compute_s if design == "sync" else turn_s) / latency_s]
    limits += [windows_s / latency_s]
    energy_j += p.get("bs_circuit_w", 0) * latency_s
    program = {"x": ca.vertcat(*variables), "f": ca.log(energy_j), "g": ca.log(ca.vertcat(*limits))}
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0, "max_iter": 500}
    solver = ca.nlpsol("beams", "ipopt", program, {"ipopt": quiet, "print_time": False})
    start, lowest, highest = np.concatenate(starts, axis=1)
    fixed_j = 2 * p.get("access_s", 0) * (served_w.sum() + p.get("bs_circuit_w", 0))
    bits = each("downlink_bits").sum() + each("uplink_bits").sum()
    fixed_j += p.get("fronthaul_j_per_bit", 0) * len(shares) * bits

    def solve() -> float:
        found = solver(x0=start, lbx=lowest, ubx=np.maximum(highest, lowest), ubg=0)
        return np.exp(float(found["f"])) + fixed_j if solver.stats()["success"] else np.nan

    return solve
