"""IPOPT on FDMA and TDMA: the oracle of the tests and the rival of the benchmark.

It reads a problem's plain dictionary and shares no code with fl_mmimo. Its variables are the
logarithms of times, shares and powers, in which both designs are convex.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

OF_TRANSFERS = ("nats", "signal", "leakage", "drawn", "served_w")
OF_CLIENTS = ("work", "static_w")
OF_CELL = ("bs_limit_w", "latency_w", "per_top_rate", "scale")


class IpoptAccess:
    """A solver for one shape of round, with exact Hessians. The round's values are parameters."""

    def __init__(self, design: str, clients: int, broadcast: bool, tolerance: float = 1e-8) -> None:
        self.design, self.clients, self.downloads = design, clients, 1 if broadcast else clients
        count, first = self.downloads + clients, self.downloads
        sizes = dict.fromkeys(OF_TRANSFERS, count) | dict.fromkeys(OF_CLIENTS, clients)
        sizes |= dict.fromkeys(OF_CELL, 1) | {"waits": clients * count * (design == "tdma")}
        given = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        further = (count, 2) if design == "fdma" else (0, 0)
        logs = [ca.SX.sym("log", size) for size in (count, count, clients, 1, *further)]
        time, power, compute, latency, share, windows = map(ca.exp, logs)
        share = share if design == "fdma" else 1
        rate = ca.log1p(given["signal"] * power / (given["leakage"] * power + share))
        airtime = share * time
        limits = [ca.log(given["nats"] / (airtime * rate))]
        limits.append(given["nats"] * given["per_top_rate"] / airtime - 1)
        if design == "fdma":
            busy = time[:first] + time[first:]
            limits += [ca.sum1(share[:first]) - 1, ca.sum1(share[first:]) - 1]
            limits += [logs[0][:first] - logs[5][0], logs[0][first:] - logs[5][1]]
            limits.append(ca.sum1(windows) / latency - 1)
            limits.append(ca.sum1(power[:first]) / given["bs_limit_w"] - 1)
        else:
            busy = ca.reshape(given["waits"], count, clients).T @ time
            limits.append(ca.sum1(time) / latency - 1)
        limits.append((busy + compute) / latency - 1)
        energy = ca.dot(given["drawn"] * power + given["served_w"], time)
        energy += ca.sum1(given["work"] / compute**2 + given["static_w"] * compute)
        nlp = {
            "x": ca.vertcat(*logs),
            "p": ca.vertcat(*given.values()),
            "f": (energy + given["latency_w"] * latency) / given["scale"],
            "g": ca.vertcat(*limits),
        }
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0.0}
        options |= {"max_wall_time": 10.0, "acceptable_iter": 0}
        self.solver = ca.nlpsol(
            "rival", "ipopt", nlp, {"ipopt": options, "print_time": 0, "show_eval_warnings": False}
        )

    def arguments(
        self, problem: dict[str, Any], scale_j: float, orders: Sequence[Sequence[int]] | None = None
    ) -> dict[str, Any]:
        """The call for this round. `orders` gives TDMA's slots in time order, on each link."""
        count, first = self.downloads + self.clients, self.downloads
        transfers, cpus = _transfers(problem), np.ones(self.clients)
        cycles, allowed_s = np.array(problem["cycles"]), problem["deadline_s"]
        allowed_s -= 2 * problem.get("access_s", 0)
        latency_w = problem.get("bs_circuit_w", 0) + problem.get("time_price_w", 0)
        given = [
            *transfers,
            problem["alpha"] * cycles**3 / 2,
            cpus * problem.get("cpu_static_w", 0),
        ]
        top_rate = np.log(2) * (problem.get("max_bps_hz") or np.inf)
        given.append([problem["bs_power_w"], latency_w, 1 / top_rate, scale_j])
        limit_w = np.repeat([problem["bs_power_w"], problem["ue_power_w"]], [first, self.clients])
        fastest_s = cycles / problem["max_cpu_hz"]
        slowest_s = np.maximum(cycles / np.maximum(problem.get("min_cpu_hz", 0), 1e-9), fastest_s)
        sharers = np.repeat([first, self.clients], [first, self.clients])
        time_s = allowed_s / 3 / (sharers if self.design == "tdma" else np.ones(count))
        start = [
            time_s,
            limit_w / sharers,
            np.clip(allowed_s / 3, fastest_s, slowest_s),
            [allowed_s],
        ]
        highest = [np.full(count, allowed_s), limit_w, slowest_s, [allowed_s]]
        if self.design == "tdma":
            down, up = (np.argsort(order) for order in orders)
            waits = [down[:, None] >= down if first > 1 else np.ones((self.clients, 1))]
            given.append(np.hstack([*waits, up[:, None] <= up]).ravel())
        else:
            start += [1 / sharers, [allowed_s / 3] * 2]
            highest += [np.ones(count), [allowed_s] * 2]
        lowest = np.full(self.solver.size1_in("x0"), -np.inf)
        lowest[2 * count : 2 * count + self.clients] = np.log(fastest_s)
        x0, ubx = (ca.DM(np.log(np.concatenate(each))) for each in (start, highest))
        return {"x0": x0, "p": ca.DM(np.concatenate(given)), "lbx": lowest, "ubx": ubx, "ubg": 0}

    def solve(self, arguments: dict[str, Any]) -> float | None:
        """The objective over its scale and without the access, or None if it didn't converge."""
        objective = float(self.solver(**arguments)["f"])
        return objective if self.solver.stats()["success"] else None

    def energy_j(
        self, problem: dict[str, Any], scale_j: float, orders: Sequence[Sequence[int]] | None = None
    ) -> float | None:
        """The least energy of a round without a price of time, or None."""
        scaled = self.solve(self.arguments(problem, scale_j, orders))
        drawn_w = _transfers(problem)[-1][self.downloads :].sum() + problem.get("bs_circuit_w", 0)
        return scaled and scaled * scale_j + 2 * problem.get("access_s", 0) * drawn_w


def _transfers(problem: dict[str, Any]) -> np.ndarray:
    """The rows of OF_TRANSFERS, for the downloads and then the uploads."""
    count, antennas = len(problem["gain_db"]), problem["antennas"]

    def each(key: str, default: float = 0.0) -> np.ndarray:
        return np.ones(count) * problem.get(key, default)

    signal = gain = 10 ** ((each("gain_db") - problem["noise_dbm"] + 30) / 10)
    leakage, pilots = 0 * gain, count / problem["coherence_samples"] * (antennas > 1)
    if pilots:
        snr, by_zf = count * problem["pilot_power_w"] * gain, problem.get("precoder", "zf") == "zf"
        signal, leakage = (antennas - by_zf) * gain * snr / (snr + 1), gain / (snr * by_zf + 1)
    signal = signal / 10 ** (each("sinr_gap_db") / 10)
    served_w = each("charge_pilots") * problem["pilot_power_w"] * pilots / each("ue_efficiency", 1)
    served_w, links = served_w + each("ue_circuit_w"), []
    for name, amplifier in (("downlink", "bs_efficiency"), ("uplink", "ue_efficiency")):
        duty = each(f"{name}_duty", 1)
        data_hz = problem["bandwidth_hz"] * (1 - pilots) * each(f"{name}_share", 1) * duty
        nats = each(f"{name}_bits") * np.log(2) / data_hz
        links.append(np.array([nats, signal, leakage, duty / each(amplifier, 1), served_w]))
    if antennas == 1:
        links[0] = np.c_[[links[0][0].max(), signal.min(), 0, links[0][3, 0], served_w.sum()]]
    return np.hstack(links)
