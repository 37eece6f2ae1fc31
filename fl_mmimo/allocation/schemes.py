"""A scheme is a design with the method that allocates it."""

from collections.abc import Sequence
from typing import NamedTuple

from fl_mmimo.allocation.allocate import METHODS
from fl_mmimo.model.allocation import design_name
from fl_mmimo.model.errors import InputError, unknown_name


class Scheme(NamedTuple):
    """A row of the ledger belongs to one of these."""

    design: str
    method: str

    @property
    def quick_method(self) -> str:
        """The method for prices, in which `newton` stands in for `sca`."""
        return "newton" if self.method == "sca" else self.method

    def __str__(self) -> str:
        return f"{self.design} ({self.method})"


def parse_schemes(design: str | Sequence[str], method: str) -> tuple[Scheme, ...]:
    """`all` is the three designs and their heuristics. The first scheme leads the run."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    schemes = []
    for name in [design] if isinstance(design, str) else design:
        if name == "all":
            designs = ("sb", "async", "sync")
            schemes += [Scheme(each, how) for how in (method, "heuristic") for each in designs]
        else:
            schemes.append(Scheme(design_name(name), method))
    if not schemes:
        raise InputError("design is empty. Give sync, async, sb or all.")
    return tuple(dict.fromkeys(schemes))
