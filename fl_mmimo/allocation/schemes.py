"""A scheme is a design with the method that allocates it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fl_mmimo.allocation.allocate import METHODS, allocate, method_named, most_clients
from fl_mmimo.allocation.designs import DESIGNS, PAPER_DESIGNS, design_named
from fl_mmimo.allocation.own import Allocator
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.problem import Problem

_ANY_ROUND = Problem.from_dict(
    {"gain_db": [-100, -100], "cycles": [1e8, 1e8], "max_cpu_hz": 1e9, "alpha": 1e-28}
    | {"antennas": 50, "bandwidth_hz": 1e7, "coherence_samples": 100, "noise_dbm": -90}
    | {"deadline_s": 1, "downlink_bits": 1e6, "uplink_bits": 1e6}
    | {"bs_power_w": 1, "ue_power_w": 0.1, "pilot_power_w": 0.1}
)


class Scheme(NamedTuple):
    """A row of the ledger belongs to one of these."""

    design: str
    method: str

    @property
    def quick_method(self) -> str:
        """The method for prices, in which `newton` stands in for those that may be slow."""
        return "heuristic" if self.method == "heuristic" else "newton"

    @property
    def is_own(self) -> bool:
        """Whether the method is a user's."""
        return self.method not in METHODS

    def __str__(self) -> str:
        return f"{self.design} ({self.method})"


def parse_schemes(design: str | Sequence[str], method: str | Allocator) -> tuple[Scheme, ...]:
    """`all` is the paper's three designs and their heuristics. The first scheme leads the run.

    A user's own method gets newton beside it, to be measured against.
    """
    method, schemes = method_named(method), list[Scheme]()
    for name in [design] if isinstance(design, str) else design:
        if name == "all":
            designs = PAPER_DESIGNS[::-1]
            schemes += [Scheme(each, how) for how in (method, "heuristic") for each in designs]
        else:
            schemes.append(Scheme(design_named(name).name, method))
    if not schemes:
        raise InputError(f"design is empty. Give {', '.join(DESIGNS)} or all.")
    for scheme in schemes:
        most_clients(*scheme)  # refuses a method that the design lacks
    schemes += [Scheme(each.design, "newton") for each in schemes if each.is_own]
    return tuple(dict.fromkeys(schemes))


def compile_for(schemes: Iterable[Scheme]) -> None:
    """Compile what these schemes need now, before threads or workers would each wait for it."""
    for scheme in schemes:
        allocate(_ANY_ROUND, scheme.design, scheme.quick_method)
