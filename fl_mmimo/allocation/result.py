"""The answer to a problem: powers, sessions and CPU frequencies."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fl_mmimo.allocation.designs import design_named
from fl_mmimo.common.display import html_table
from fl_mmimo.common.errors import InputError
from fl_mmimo.physics.beams import single_sum_s, sum_error
from fl_mmimo.physics.energy import (
    ENERGY_PARTS,
    Bill,
    Link,
    Timeline,
    counted_parts,
    frozen,
    make_bill,
)
from fl_mmimo.physics.problem import Floats, Problem, client_arrays, gains_db


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """The powers, times and CPU frequencies of one round, as `allocate` returns them.

    Example:
        >>> from fl_mmimo import Scenario, allocate
        >>> allocate(Scenario().problem(gain_db=[-98, -107]), "async")
        <Allocation async (newton) of 2 clients: 0.00914 J in 1 s>

    Attributes:
        problem: The round. Every array here has its clients in the same order.
        design: The design's name.
        method: The name of the method that found it.
        energy_j: The round's joules, without any price of time.
        latency_s: The round's seconds.
        lower_bound_j: No allocation of this design costs fewer joules.
        cpu_hz: Each client's CPU frequency.
        downlink: Its `power_w`, `duration_s` and `active`, each as [session, client] in time order.
            Under "fdma" it also has `band_share`.
        uplink: The same for the uplink. Under "air", its last session is the sum.
        iterations: The method's Newton steps or convex subproblems.
        history: For the method "sca", a row for each iteration.
        excess_over_newton: For your own method: 0.1 says that it costs 10% more than "newton".
    """

    problem: Problem = field(repr=False)
    design: str
    method: str
    energy_j: float
    latency_s: float
    lower_bound_j: float
    cpu_hz: Floats = field(repr=False)
    downlink: Link = field(repr=False)
    uplink: Link = field(repr=False)
    iterations: int = 0
    history: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    excess_over_newton: float | None = None

    def __post_init__(self) -> None:
        vars(self)["cpu_hz"] = frozen(self.cpu_hz)

    def __repr__(self) -> str:
        return f"<{self._heading}>"

    def _repr_html_(self) -> str:
        bill = bill_of(self)
        columns: dict[str, Any] = {
            "Gain, dB": gains_db(self.problem),
            "Download, s": bill.downlink_s,
        }
        columns |= {"Computing, s": bill.compute_s, "CPU, MHz": self.cpu_hz / 1e6}
        columns |= {"Upload, s": bill.uplink_s, "Energy, J": bill.joules.sum(axis=0)}
        rows = zip(range(self.cpu_hz.size), *columns.values(), strict=True)
        counted = counted_parts(part for part, joules in self.energy_parts_j.items() if joules)
        return html_table(
            f"{self._heading}. Energy model: {counted}.", ("Client", *columns), list(rows)
        )

    @property
    def _heading(self) -> str:
        totals = f"{self.energy_j:.3g} J in {self.latency_s:.3g} s"
        return f"Allocation {self.design} ({self.method}) of {self.cpu_hz.size} clients: {totals}"

    @cached_property
    def _bill(self) -> Bill:
        problem, pilots = self.problem, design_named(self.design).sends_pilots(self.problem)
        return make_bill(problem, self.downlink, self.uplink, self.cpu_hz, self.latency_s, pilots)

    @property
    def energy_parts_j(self) -> dict[str, float]:
        """`energy_j` split into downlink, compute, uplink and the overheads."""
        return dict(zip(ENERGY_PARTS, bill_of(self).joules.sum(axis=1).tolist(), strict=True))

    @property
    def repetitions(self) -> float | None:
        """Under the design "air", how often each value of the sum is sent."""
        if not self.problem.air_values:
            return None
        return float(self.uplink.duration_s[-1, 0] / single_sum_s(self.problem))

    @property
    def air_error(self) -> float | None:
        """Under the design "air", the relative error that the sum has."""
        return (
            self.repetitions and sum_error(self.problem, self.uplink.power_w[-1]) / self.repetitions
        )

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON, with `energy_parts_j` and without the problem."""
        excess = self.excess_over_newton
        return {
            "design": self.design,
            "method": self.method,
            "energy_j": self.energy_j,
            "latency_s": self.latency_s,
            "lower_bound_j": self.lower_bound_j,
            "energy_parts_j": self.energy_parts_j,
            "cpu_hz": self.cpu_hz.tolist(),
            "downlink": _link_to_dict(self.downlink),
            "uplink": _link_to_dict(self.uplink),
            "iterations": self.iterations,
            "history": [dict(row) for row in self.history],
            **({} if excess is None else {"excess_over_newton": excess}),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], problem: Problem) -> "Allocation":
        """Read back a stored allocation. Pass the result to `audit` to check it.

        Args:
            data: What `to_dict` gave.
            problem: The round that it was for.

        Raises:
            InputError: If a key is missing or malformed.
        """
        try:
            return cls(
                problem=problem,
                design=design_named(data["design"]).name,
                method=data["method"],
                energy_j=float(data["energy_j"]),
                latency_s=float(data["latency_s"]),
                lower_bound_j=float(data["lower_bound_j"]),
                cpu_hz=data["cpu_hz"],
                downlink=_link_from_dict(data["downlink"]),
                uplink=_link_from_dict(data["uplink"]),
                iterations=data.get("iterations", 0),
                history=tuple(data.get("history", ())),
                excess_over_newton=data.get("excess_over_newton"),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This isn't what Allocation.to_dict() gives: {error!r}.") from error


def _link_to_dict(link: Link) -> dict[str, Any]:
    return {name: array.tolist() for name, array in vars(link).items() if array is not None}


def _link_from_dict(data: Mapping[str, Any]) -> Link:
    return Link(data["power_w"], data["duration_s"], data["active"], data.get("band_share"))


def bill_of(allocation: Allocation) -> Bill:
    """Times and joules per client, from the powers, durations, frequencies and the latency."""
    return allocation._bill


def uplink_sinr_of(allocation: Allocation) -> Floats:
    """Each client's SINR on the uplink as a ratio: its mean over the time in which it sends."""
    sinr = design_named(allocation.design).uplink_sinr(allocation.problem, allocation.uplink)
    return np.asarray(np.average(sinr, axis=0, weights=allocation.uplink.duration_s))


def timeline_of(allocation: Allocation) -> Timeline:
    """When each client takes each step, counted from the allocation's start."""
    problem, design = allocation.problem, design_named(allocation.design)
    compute_s = client_arrays(problem).cycles / allocation.cpu_hz
    return design.timeline(allocation.downlink, compute_s, allocation.uplink, problem.access_s)
