"""How many samples a reply shows its client to have trained on, and to hold.

A client can state both. Most send one count, their update's weight, which may mean either.
"""

import math
from typing import NamedTuple

from fl_mmimo.rounds.messages import Reply, Source

CONFLICT = 2.0  # two figures for one thing conflict if they differ by more than this factor
ROUNDING = 0.1  # whole batches may take an obedient client this share past its order


class Effort(NamedTuple):
    """What one reply shows. Without `trained_samples`, the client ran its epochs over its data."""

    trained_samples: float | None = None  # with repeats
    held_samples: float | None = None
    obeyed: bool = False  # false without an order of samples too


class Expectation(NamedTuple):
    """What the server knew of a turn before its reply. What it didn't know is None."""

    ordered_samples: float | None
    declared_samples: float | None
    epochs: float
    cycles_per_sample: float | None


def effort_of(reply: Reply, expected: Expectation) -> Effort:
    """The samples that a reply's client trained on and holds, and whether it obeyed its order.

    If the reply has only one count, the metered work tells which of the two that means.
    """
    ordered, count, trained = expected.ordered_samples, reply.samples, reply.trained_samples
    if trained is None and ordered is not None:
        trained = _trained_under_order(reply, ordered, expected)
    counts_the_turn = ordered is not None and count == trained
    held = reply.held_samples if reply.held_samples is not None or counts_the_turn else count
    if ordered is None or trained is None:
        return Effort(trained, held)
    return Effort(trained, held, obeyed=abs(trained - ordered) <= ROUNDING * ordered)


def conflict(first: float | None, second: float | None) -> bool:
    """Whether two figures for one thing are far apart."""
    if first is None or second is None:
        return False
    return max(first, second) > CONFLICT * min(first, second)


def counted_cycles(reply: Reply) -> float | None:
    """A reply's cycles, unless they come from the clock, which is too rough to judge by."""
    return None if reply.cycles_source is Source.CPU_TIME else reply.cycles


def _trained_under_order(reply: Reply, ordered: float, expected: Expectation) -> float | None:
    """The order, the reply's count, or None for the client's usual epochs over its data."""
    count, cycles, each = reply.samples, counted_cycles(reply), expected.cycles_per_sample
    if count == ordered:
        return ordered
    held = expected.declared_samples or reply.held_samples
    if not (cycles and each):
        if count is None:
            return ordered
        return count if held and count > held else None  # too many to be its data or its batches
    metered = cycles / each
    usual = expected.epochs * (held or count or 0)
    readings = [(ordered, ordered), (usual, None), (count or 0, count)]
    fitting = [reading for reading in readings if not conflict(reading[0], metered)]
    return min(fitting, key=lambda each: abs(math.log(each[0] / metered)), default=(0, None))[1]
