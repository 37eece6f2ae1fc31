"""The transmission designs, by name. A design is one file of this folder, and one line below."""

from fl_mmimo.allocation.designs.asynchronous import Asynchronous
from fl_mmimo.allocation.designs.design import Design
from fl_mmimo.allocation.designs.fdma import Fdma
from fl_mmimo.allocation.designs.session_based import SessionBased
from fl_mmimo.allocation.designs.synchronous import Synchronous
from fl_mmimo.allocation.designs.tdma import Tdma
from fl_mmimo.model.errors import unknown_name

DESIGNS: dict[str, Design] = {
    design.name: design
    for design in (
        Synchronous(),
        Asynchronous(),
        SessionBased(),
        Fdma(),
        Tdma(),
    )
}
PAPER_DESIGNS = ("sync", "async", "sb")
_PAPER_SPELLINGS = {"syn": "sync", "asyn": "async"}


def design_named(name: str) -> Design:
    """The design of this name, which may be spelt as in the paper."""
    if (design := DESIGNS.get(_PAPER_SPELLINGS.get(name, name))) is None:
        raise unknown_name("design", name, DESIGNS)
    return design
