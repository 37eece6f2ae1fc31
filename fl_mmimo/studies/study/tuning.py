"""Find a contender's best settings within a number of trials, one setting at a time."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from fl_mmimo.studies.study.jobs import Settings

Ladders = Mapping[str, Sequence[Any]]  # the values that each setting may take
Point = tuple[int, ...]  # a place on each ladder
SLACK = 1.25  # times the best joules so far, at which a trial is given up


class Score(NamedTuple):
    """Lower is better. Among settings that miss the target, those that come nearest win."""

    energy_j: float  # infinite if some seed missed the target
    shortfall: float


# Scores several settings side by side. Their runs may stop once they have spent so many joules.
Judge = Callable[[Sequence[Settings], float], list[Score]]


def tuned(ladders: Ladders, defaults: Settings, trials: int, judge: Judge) -> Settings:
    """The best settings that so many trials find.

    It starts at the defaults, or else in the middle of each ladder, and tries each setting's
    neighbours in turn. Once none is better, it spends the rest on changing two settings at once.
    """
    if not ladders:
        return {}
    scores: dict[Point, Score] = {}

    def settings_at(point: Point) -> Settings:
        return {key: ladders[key][place] for key, place in zip(ladders, point, strict=True)}

    def try_out(points: list[Point]) -> bool:
        new = [each for each in dict.fromkeys(points) if each not in scores][: trials - len(scores)]
        give_up_j = SLACK * min((each.energy_j for each in scores.values()), default=math.inf)
        scores.update(zip(new, judge(list(map(settings_at, new)), give_up_j), strict=True))
        return bool(new)

    def around(point: Point, axis: int) -> list[Point]:
        ladder, here = list(ladders.values())[axis], point[axis]
        near = (p for p in range(len(ladder)) if abs(p - here) == 1 or not _is_ordered(ladder))
        return [(*point[:axis], place, *point[axis + 1 :]) for place in near]

    def best() -> Point:
        return min(scores, key=scores.__getitem__)

    try_out([tuple(_start(list(own), key, defaults) for key, own in ladders.items())])
    rng, axes = random.Random(0), range(len(ladders))
    while len(scores) < min(trials, math.prod(map(len, ladders.values()))):
        tried = len(scores)
        for axis in axes:
            while try_out(around(best(), axis)):
                pass
        point = best()
        while len(scores) == tried:  # a random walk from the best, to the first new point
            point = rng.choice(around(point, rng.choice(axes)) or [point])
            try_out([point])
    return settings_at(best())


def _start(ladder: list[Any], key: str, defaults: Settings) -> int:
    is_listed = key in defaults and defaults[key] in ladder
    return ladder.index(defaults[key]) if is_listed else len(ladder) // 2


def _is_ordered(ladder: Sequence[Any]) -> bool:
    return all(isinstance(each, Real) and not isinstance(each, bool) for each in ladder)


def at_an_edge(ladders: Ladders, settings: Settings) -> list[str]:
    """The settings that stand at an end of their range, beyond which there are more numbers."""
    return [
        f"{key}={value}"
        for key, ladder in ladders.items()
        if len(ladder) > 1 and _is_ordered(ladder)
        if (value := settings[key]) == max(ladder)
        or (value == min(ladder) and value != 0 and not (value == 1 and isinstance(value, int)))
    ]
