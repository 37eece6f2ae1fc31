"""IPOPT on the time-variable form: the oracle of the tests and the rival of the benchmark.

It reads a problem's plain dictionary and shares no code with fl_mmimo.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np


class Ipopt:
    """A solver for one shape of round, with exact Hessians. The round's values are parameters."""

    def __init__(self, design: str, clients: int, tolerance: float = 1e-8) -> None:
        self.design, self.clients = design, clients
        self.table = ca.SX.sym("table", clients, 8)
        self.cell = ca.SX.sym("cell", 8)
        self.limits: list[Any] = []  # each at most zero
        self.balances: list[Any] = []  # each zero
        latency = ca.SX.sym("latency")
        variables, energy = (self._sessions if design == "sb" else self._fixed_rates)(latency)
        nlp = {
            "x": ca.vertcat(latency, variables),
            "p": ca.vertcat(ca.vec(self.table), self.cell),
            "f": (energy + self.cell[6] * latency) / self.cell[7],
            "g": ca.vertcat(*self.limits, *self.balances),
        }
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0.0}
        options["max_wall_time"] = 30.0  # at K = 50 it can wander for minutes
        self.solver = ca.nlpsol(
            "rival", "ipopt", nlp, {"ipopt": options, "print_time": 0, "show_eval_warnings": False}
        )

    def _powers(self, link: int, first: int, nats: Any) -> tuple[Any, list[Any]]:
        """Powers drawn, and loads that must stay below one, for the rows from `first` on."""
        estimate, error = self.table[first:, 3 * link], self.table[first:, 3 * link + 1]
        quiet = ca.expm1(nats) / ((self.cell[0] - (self.clients - first)) * estimate)
        u, v = ca.sum1(quiet), ca.dot(quiet, error)
        power = quiet / (1 - v) if link else quiet * (error * u / (1 - v) + 1)
        loads = ca.vertsplit(quiet) if link else [u]
        return power / self.cell[3 + link], [load / self.cell[1 + link] + v for load in loads]

    def _fixed_rates(self, latency: Any) -> tuple[Any, Any]:
        times, windows = ca.SX.sym("times", self.clients, 2), ca.SX.sym("windows", 2)
        compute = ca.SX.sym("compute", self.clients)
        energy = ca.sum1(self.table[:, 6] / compute**2) + self.cell[5] * ca.sum1(ca.sum2(times))
        for link in range(2):
            power, loads = self._powers(link, 0, self.table[:, 3 * link + 2] / times[:, link])
            energy += ca.dot(power, times[:, link])
            self.limits += [load - 1 for load in loads] + [times[:, link] - windows[link]]
        radio = ca.sum1(windows) if self.design == "sync" else ca.sum2(times)
        self.limits += [radio + compute - latency, ca.sum1(windows) - latency]
        return ca.vertcat(compute, ca.vec(times), windows), energy

    def _sessions(self, latency: Any) -> tuple[Any, Any]:
        count = self.clients
        lengths, compute = ca.SX.sym("lengths", count, 2), ca.SX.sym("compute", count)
        energy, shares = ca.sum1(self.table[:, 6] / compute**2), []
        for link in range(2):
            delivered = ca.SX.zeros(count)
            for i in range(count):
                shares.append(ca.SX.sym("share", count - i))
                delivered[i:] += shares[-1]
                nats = shares[-1] * self.table[i:, 3 * link + 2] / lengths[i, link]
                power, loads = self._powers(link, i, nats)
                energy += lengths[i, link] * (ca.sum1(power) + self.cell[5] * (count - i))
                self.limits += [lengths[i, link] * (load - 1) for load in loads]
            self.balances.append(delivered - 1)
        # Rows are in downlink order; column 7 holds each row's position on the uplink.
        down_end = ca.cumsum(lengths[:, 0])
        up_end = sum(lengths[i, 1] * (self.table[:, 7] >= i) for i in range(count))
        self.limits += [down_end + up_end + compute - latency, ca.sum1(ca.sum2(lengths)) - latency]
        return ca.vertcat(compute, ca.vec(lengths), *shares), energy

    def arguments(
        self,
        problem: dict[str, Any],
        link_s: np.ndarray,
        energy_scale_j: float,
        orders: Sequence[Sequence[int]] | None = None,
    ) -> dict[str, Any]:
        """The call that starts from these times, [link, client]. `orders` is as in `allocate`."""
        count, deadline_s = self.clients, problem["deadline_s"]
        gain = 10 ** ((np.array(problem["gain_db"]) - problem["noise_dbm"] + 30) / 10)
        pilot = count * problem["pilot_power_w"] * gain
        share = count / problem["coherence_samples"]
        per_bit = np.log(2) / (problem["bandwidth_hz"] * (1 - share) * deadline_s)
        cycles = np.array(problem["cycles"])
        rows = [np.arange(count)] * 2 if orders is None else np.array([orders[0], orders[1][::-1]])
        table = np.zeros((count, 8))
        for link, bits in enumerate([problem["downlink_bits"], problem["uplink_bits"]]):
            columns = [gain * pilot / (pilot + 1), gain / (pilot + 1), bits * np.ones(count)]
            table[:, 3 * link : 3 * link + 3] = np.transpose(columns)[rows[link]] * [1, 1, per_bit]
        table[:, 6] = (problem["alpha"] / 2 * (cycles / deadline_s) ** 3)[rows[0]]
        table[:, 7] = np.argsort(rows[1])[rows[0]]
        fastest = (cycles / problem["max_cpu_hz"] / deadline_s)[rows[0]]
        ue_efficiency = problem.get("ue_efficiency", 1)
        pilots_w = problem.get("charge_pilots", 0) * problem["pilot_power_w"] * share
        cell = [
            problem["antennas"],
            problem["bs_power_w"],
            problem["ue_power_w"],
            problem.get("bs_efficiency", 1),
            ue_efficiency,
            problem.get("ue_circuit_w", 0) + pilots_w / ue_efficiency,
            problem.get("bs_circuit_w", 0),
            energy_scale_j / deadline_s,
        ]
        times = link_s / deadline_s
        if self.design == "sb":
            ends = np.sort(times, axis=1) * np.linspace(0.9, 1, count + 1)[1:]
            lengths = np.diff(ends, prepend=0)
            shares = [lengths[link, i] / ends[link, i:] for link in range(2) for i in range(count)]
            rest = np.concatenate([lengths.ravel(), *shares])
        else:
            rest = np.concatenate([times.ravel(), times.max(axis=1)])
        radio = times.max(axis=1).sum() if self.design == "sync" else times.sum(axis=0)[rows[0]]
        start = np.concatenate([[1], np.maximum(1 - radio, fastest), rest])
        balances = count * len(self.balances)
        limits = self.solver.size1_in("lbg") - balances
        return {
            "x0": ca.DM(start),
            "p": ca.DM(np.concatenate([table.T.ravel(), cell])),
            "lbx": ca.DM(np.concatenate([[0], fastest, np.zeros(rest.size)])),
            "ubx": ca.DM(np.ones(start.size)),
            "lbg": ca.DM(np.concatenate([np.full(limits, -np.inf), np.zeros(balances)])),
            "ubg": 0,
        }

    def solve(self, arguments: dict[str, Any]) -> float | None:
        """The energy over its scale, or None if IPOPT didn't converge."""
        objective = float(self.solver(**arguments)["f"])
        return objective if self.solver.stats()["success"] else None
