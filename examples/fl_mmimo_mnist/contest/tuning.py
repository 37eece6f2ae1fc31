"""Tune one setting at a time. A setting moves along its ladder for as long as that pays."""

import math
from collections.abc import Generator
from typing import NamedTuple

from fl_mmimo_mnist.contest.rules import LADDERS, Settings

WORTH_MOVING = 0.97  # a smaller gain is within the noise of a seed
MOST_SWEEPS = 2


class Score(NamedTuple):
    """Lower is better. Among settings that miss the target, those that come nearest win."""

    energy_j: float  # infinite if some seed missed the target
    shortfall: float

    def beats(self, other: "Score") -> bool:
        """Whether this is clearly the better one."""
        if other.energy_j < math.inf:
            return self.energy_j < WORTH_MOVING * other.energy_j
        return self < other


class Trial(NamedTuple):
    """Settings to score. Their runs may stop once they have spent `give_up_j`."""

    settings: Settings
    give_up_j: float


class Tuned(NamedTuple):
    """The best settings, and those among them that stand at the open end of their ladder."""

    settings: Settings
    score: Score
    at_an_end: list[str]


def tune(start: Settings, most_j: float) -> Generator[Trial, Score, Tuned]:
    """Yields each trial, and is sent its score. Many tunings can so share the same workers."""
    best, least = dict(start), (yield Trial(start, most_j))
    tried = [best]
    for _ in range(MOST_SWEEPS):
        before = best
        for key in start:
            ladder = LADDERS[key]
            for direction in (1, -1):
                while 0 <= (place := ladder.index(best[key]) + direction) < len(ladder):
                    if (settings := best | {key: ladder[place]}) in tried:
                        break
                    tried.append(settings)
                    score = yield Trial(settings, min(most_j, 1.5 * least.energy_j))
                    if not score.beats(least):
                        break
                    best, least = settings, score
        if best == before:
            break
    # No momentum, no compression, one client, one epoch and one batch are true ends.
    closed = {"server_momentum": 0.0, "compression": None, "cohort": 1, "epochs": 1, "samples": 32}
    ends = [
        k
        for k, v in best.items()
        if v in (LADDERS[k][0], LADDERS[k][-1]) and v != closed.get(k, "")
    ]
    return Tuned(best, least, ends)
