"""IPOPT on the time-variable form: the oracle of the tests and the rival of the benchmark.

It reads a problem's plain dictionary and shares no code with fl_mmimo. Times are shares of the
deadline. The sparse form makes each session's sums variables, so that no row holds K clients' terms
together with their second derivatives.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

OF_LINKS = ("estimate", "leakage", "nats", "weight")
OF_CLIENTS = ("work", "static_w", "served_w", "uplink_seat")
OF_CELL = ("antennas", "spent", "bs_limit_w", "ue_limit_w", "latency_w", "scale")
OF_CELL += ("gap", "per_top_rate", "access")


def _symbols(names: Sequence[str], rows: int) -> SimpleNamespace:
    return SimpleNamespace(**{name: ca.SX.sym(name, rows) for name in names})


class Ipopt:
    """A solver for one shape of round, with exact Hessians. The round's values are parameters."""

    def __init__(
        self,
        design: str,
        clients: int,
        tolerance: float = 1e-8,
        sparse: bool = False,
        capped: bool = False,
    ) -> None:
        self.design, self.clients, self.sparse, self.capped = design, clients, sparse, capped
        self.links = [_symbols(OF_LINKS, clients), _symbols(OF_LINKS, clients)]
        self.each, self.cell = _symbols(OF_CLIENTS, clients), _symbols(OF_CELL, 1)
        self.limits: list[Any] = []  # each at most zero
        self.balances: list[Any] = []  # each zero
        self.sums: list[tuple[Any, Any]] = []  # a variable, and what it stands for
        latency, compute = ca.SX.sym("latency"), ca.SX.sym("compute", clients)
        times, energy = (self._sessions if design == "sb" else self._fixed_rates)(latency, compute)
        energy += ca.sum1(self.each.work / compute**2 + self.each.static_w * compute)
        energy += self.cell.access * (ca.sum1(self.each.served_w) + self.cell.latency_w)
        own = ca.vertcat(latency, compute, times)
        groups = (*self.links, self.each, self.cell)
        given = ca.vertcat(*(symbol for group in groups for symbol in vars(group).values()))
        sums, values = (ca.vertcat(*(pair[side] for pair in self.sums)) for side in range(2))
        self.starting_sums = ca.Function("sums", [own, given], [values])
        self.balances.append(values - sums)
        nlp = {
            "x": ca.vertcat(own, sums),
            "p": given,
            "f": (energy + self.cell.latency_w * latency) / self.cell.scale,
            "g": ca.vertcat(*self.limits, *self.balances),
        }
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0.0}
        options["max_wall_time"] = 10.0  # at K = 50 it can wander for minutes
        if sparse and design == "sb":  # it starts near the optimum: this saves half its steps
            options |= {"mu_init": 1e-4, "bound_push": 1e-8, "bound_frac": 1e-8}
            options["slack_bound_push"] = 1e-6
        self.solver = ca.nlpsol(
            "rival", "ipopt", nlp, {"ipopt": options, "print_time": 0, "show_eval_warnings": False}
        )

    def _lifted(self, value: Any) -> Any:
        if self.sparse:
            self.sums.append((ca.SX.sym("sum", value.numel()), value))
        return self.sums[-1][0] if self.sparse else value

    def _quiet(self, link: int, first: int, share: Any, time: Any) -> Any:
        """The powers without interference, for the rows from `first` on."""
        own, cell = self.links[link], self.cell
        array_gain = cell.antennas - cell.spent * (self.clients - first)
        if self.capped:
            self.limits.append(share * own.nats[first:] * cell.per_top_rate - time)
        sinr = cell.gap * ca.expm1(share * own.nats[first:] / time)
        return sinr / (array_gain * own.estimate[first:])

    def _weighted(self, weights: Any, values: Any) -> Any:
        return self._lifted(ca.dot(weights, values) / self.cell.scale) * self.cell.scale

    def _fixed_rates(self, latency: Any, compute: Any) -> tuple[Any, Any]:
        times, windows = ca.SX.sym("times", self.clients, 2), ca.SX.sym("windows", 2)
        energy = ca.dot(self.each.served_w, ca.sum2(times))
        for link in range(2):
            own, time = self.links[link], times[:, link]
            quiet = self._quiet(link, 0, 1, time)
            v = self._lifted(ca.dot(own.leakage, quiet))
            if link:
                energy += self._weighted(own.weight * time, quiet) / (1 - v)
                load = quiet / self.cell.ue_limit_w
            else:
                u = self._weighted(ca.SX.ones(self.clients), quiet)
                spread = self._lifted(ca.dot(own.leakage * time, quiet)) * u / (1 - v)
                energy += own.weight[0] * (ca.dot(time, quiet) + spread)
                load = u / self.cell.bs_limit_w
            self.limits += [load + v - 1, time - windows[link]]
        radio = ca.sum1(windows) if self.design == "sync" else ca.sum2(times)
        self.limits += [radio + compute - latency, ca.sum1(windows) - latency]
        return ca.vertcat(ca.vec(times), windows), energy

    def _sessions(self, latency: Any, compute: Any) -> tuple[Any, Any]:
        count, energy, shares = self.clients, 0, []
        lengths = ca.SX.sym("lengths", count, 2)
        for link in range(2):
            delivered = ca.SX.zeros(count)
            for i in range(count):
                shares.append(ca.SX.sym("share", count - i))
                delivered[i:] += shares[-1]
                own, time = self.links[link], lengths[i, link]
                quiet = time * self._quiet(link, i, shares[-1], time)  # all is times the length
                v = self._lifted(ca.dot(own.leakage[i:], quiet))
                drawn = self._weighted(own.weight[i:], quiet)
                energy += drawn * time / (time - v)
                sent = quiet if link else drawn / own.weight[0]
                limit_w = self.cell.ue_limit_w if link else self.cell.bs_limit_w
                self.limits.append(sent / limit_w + v - time)
            self.balances.append(delivered - 1)
        # The clients' own values are in the downlink's order.
        up_end = sum(lengths[i, 1] * (self.each.uplink_seat >= i) for i in range(count))
        served = ca.cumsum(lengths[:, 0]) + up_end
        self.limits += [served + compute - latency, ca.sum1(ca.sum2(lengths)) - latency]
        return ca.vertcat(ca.vec(lengths), *shares), energy + ca.dot(self.each.served_w, served)

    def arguments(
        self,
        problem: dict[str, Any],
        link_s: np.ndarray,
        energy_scale_j: float,
        orders: Sequence[Sequence[int]] | None = None,
    ) -> dict[str, Any]:
        """The call that starts from these times, [link, client]. `orders` is as in `allocate`."""
        count, deadline_s = self.clients, problem["deadline_s"]
        rows = [np.arange(count)] * 2 if orders is None else np.array([orders[0], orders[1][::-1]])
        given = _parameters(problem, rows, energy_scale_j)
        cycles = np.array(problem["cycles"]) / deadline_s
        fastest = (cycles / problem["max_cpu_hz"])[rows[0]]
        slowest = (cycles / np.maximum(problem.get("min_cpu_hz", 0), cycles))[rows[0]]
        times, longest = link_s / deadline_s, 1 - 2 * problem.get("access_s", 0) / deadline_s
        if self.design == "sb":
            ends = np.sort(times, axis=1) * np.linspace(0.9, 1, count + 1)[1:]
            lengths = np.diff(ends, prepend=0)
            shares = [lengths[link, i] / ends[link, i:] for link in range(2) for i in range(count)]
            rest = np.concatenate([lengths.ravel(), *shares])
        else:
            rest = np.concatenate([times.ravel(), times.max(axis=1)])
        radio = times.max(axis=1).sum() if self.design == "sync" else times.sum(axis=0)[rows[0]]
        start = np.concatenate([[longest], np.clip(longest - radio, fastest, slowest), rest])
        sums = np.array(self.starting_sums(start, given)).ravel()
        balances = sum(each.numel() for each in self.balances)
        limits, free = self.solver.size1_in("lbg") - balances, np.full(sums.size, np.inf)
        return {
            "x0": ca.DM(np.concatenate([start, sums])),
            "p": ca.DM(given),
            "lbx": ca.DM(np.concatenate([[0], fastest, np.zeros(rest.size), -free])),
            "ubx": ca.DM(np.concatenate([[longest], slowest, np.ones(rest.size), free])),
            "lbg": ca.DM(np.concatenate([np.full(limits, -np.inf), np.zeros(balances)])),
            "ubg": 0,
        }

    def solve(self, arguments: dict[str, Any]) -> float | None:
        """The energy over its scale, or None if IPOPT didn't converge."""
        objective = float(self.solver(**arguments)["f"])
        return objective if self.solver.stats()["success"] else None


def _parameters(problem: dict[str, Any], rows: Any, energy_scale_j: float) -> np.ndarray:
    """In the order of OF_LINKS for each link, OF_CLIENTS and OF_CELL."""
    count, deadline_s = len(problem["gain_db"]), problem["deadline_s"]

    def each(key: str, default: float = 0.0) -> np.ndarray:
        return np.ones(count) * problem.get(key, default)

    gain = 10 ** ((each("gain_db") - problem["noise_dbm"] + 30) / 10)
    pilot, share = count * problem["pilot_power_w"] * gain, count / problem["coherence_samples"]
    per_bit = np.log(2) / (problem["bandwidth_hz"] * (1 - share) * deadline_s)
    zero_forcing = problem.get("precoder", "zf") == "zf"
    channel = [gain * pilot / (pilot + 1), gain / (pilot + 1) if zero_forcing else gain]

    def link(name: str, efficiency: str) -> list[np.ndarray]:
        duty = each(f"{name}_duty", 1)
        nats = each(f"{name}_bits") * per_bit / (each(f"{name}_share", 1) * duty)
        return [*channel, nats, duty / each(efficiency, 1)]

    down, up = link("downlink", "bs_efficiency"), link("uplink", "ue_efficiency")
    pilots_w = each("charge_pilots") * problem["pilot_power_w"] * share / each("ue_efficiency", 1)
    own = [each("alpha") / 2 * (each("cycles") / deadline_s) ** 3, each("cpu_static_w")]
    own += [each("ue_circuit_w") + pilots_w, np.argsort(rows[1])]
    cell = [problem["antennas"], zero_forcing, problem["bs_power_w"], problem["ue_power_w"]]
    cell += [problem.get("bs_circuit_w", 0), energy_scale_j / deadline_s]
    cell += [10 ** (problem.get("sinr_gap_db", 0) / 10)]
    cell += [1 / (np.log(2) * (problem.get("max_bps_hz") or np.inf))]
    cell += [2 * problem.get("access_s", 0) / deadline_s]
    tables = (np.array(down)[:, rows[0]], np.array(up)[:, rows[1]], np.array(own)[:, rows[0]])
    return np.concatenate([*(table.ravel() for table in tables), cell])
