"""A scheme is a design with the method that allocates it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fl_mmimo.allocation.allocate import allocate, compile_fixed_rates, method_named, most_clients
from fl_mmimo.allocation.custom import METHODS, Allocator
from fl_mmimo.allocation.designs import DESIGNS, PAPER_DESIGNS, Spatial, design_named
from fl_mmimo.allocation.schedule import ANY_ROUND
from fl_mmimo.common.errors import InputError


class Scheme(NamedTuple):
    """A design with the method that allocates it. Each row of the ledger belongs to one."""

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
    if len({design_named(each.design).sums for each in schemes}) > 1:
        raise InputError(
            "The design air changes what is learnt, so it can't be charged beside digital designs. "
            "Train once with each."
        )
    schemes += [Scheme(each.design, "newton") for each in schemes if each.is_own]
    return tuple(dict.fromkeys(schemes))


def compile_for(schemes: Iterable[Scheme]) -> None:
    """Compile what these schemes need now, before threads or workers would each wait for it."""
    for scheme in (each for each in schemes if not design_named(each.design).sums):
        allocate(ANY_ROUND, scheme.design, scheme.quick_method)


@contextmanager
def compiling_meanwhile(schemes: Sequence[Scheme]) -> Iterator[Callable[[], bool]]:
    """Compile what these schemes need during the block. Yields a test of whether that is done."""
    from fl_mmimo.allocation.newton import compiling  # numba is slow to load

    designs = [design_named(each.design) for each in schemes if each.quick_method == "newton"]
    compiled = [design for design in designs if isinstance(design, Spatial) and not design.sums]
    jobs = [compile_fixed_rates] if compiled else []
    if any(design.has_orders for design in compiled):
        jobs.append(compiling.compile_sessions)
    with compiling.in_helpers(jobs) as helpers:
        if not helpers:
            compile_for(schemes)
        yield lambda: all(helper.poll() is not None for helper in helpers)
