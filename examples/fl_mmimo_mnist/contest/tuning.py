"""Tune one setting at a time. A setting moves along its ladder for as long as that pays."""

import math
from collections.abc import Generator
from typing import NamedTuple

from fl_mmimo_mnist.contest.rules import CLOSED_ENDS, LADDERS, Settings

WORTH_MOVING = 0.97  # a smaller gain is within the noise of a seed
SLACK = 1.5  # times the best mean joules, at which a single seed's run is given up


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
    first_seed_only: bool


class Tuned(NamedTuple):
    """The best settings so far, with their scores on all tuning seeds and on the first alone."""

    settings: Settings
    score: Score
    first_score: Score

    @property
    def at_an_end(self) -> list[str]:
        """The settings that stand at an end of their ladder, beyond which there are more values."""
        return [
            key
            for key, value in self.settings.items()
            if value in (LADDERS[key][0], LADDERS[key][-1]) and (key, value) not in CLOSED_ENDS
        ]


def tune(start: Settings, most_j: float) -> Generator[Trial, Score, Tuned]:
    """Yields each trial, and is sent its score. Many tunings can so share the same workers.

    The learning rate is tuned once more at the end, as it depends on all the other settings.
    """
    first_score = yield Trial(start, most_j, first_seed_only=True)
    best = Tuned(start, (yield Trial(start, most_j, first_seed_only=False)), first_score)
    tried = [start]
    for key in [*start, *start.keys() & {"lr"}]:
        ladder = LADDERS[key]
        for direction in (1, -1):
            while 0 <= (place := ladder.index(best.settings[key]) + direction) < len(ladder):
                if (settings := {**best.settings, key: ladder[place]}) in tried:
                    break
                tried.append(settings)
                if (better := (yield from _challenge(best, settings, most_j))) is None:
                    break
                best = better
    return best


def _challenge(
    best: Tuned, settings: Settings, most_j: float
) -> Generator[Trial, Score, Tuned | None]:
    """These settings, if they beat the best. Most lose on the first seed, and need no others."""
    # The best settings may have been lucky on the first seed, so their mean counts too.
    bar = max(best.first_score, best.score)
    first = yield Trial(settings, min(most_j, bar.energy_j), first_seed_only=True)
    if bar.energy_j < math.inf and first > bar:
        return None
    score = yield Trial(settings, min(most_j, SLACK * best.score.energy_j), first_seed_only=False)
    return Tuned(settings, score, first) if score.beats(best.score) else None
