"""Where the clients are: uniform places in the square, and random waypoints between them."""

import numpy as np

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.model.problem import Floats
from fl_mmimo.model.streams import Stream, generator


def places_m(scenario: Scenario, seed: int, count: int, waypoint: int = 0) -> Floats:
    """Each client's place, or a later waypoint, as [client, xy] around the base station."""
    rng, found = generator(seed, Stream.PLACE, waypoint), np.zeros((0, 2))
    while len(found) < count:
        drawn = rng.uniform(-scenario.side_m / 2, scenario.side_m / 2, (count, 2))
        found = np.concatenate([found, drawn[np.hypot(*drawn.T) >= scenario.min_distance_m]])
    return found[:count]


class Walkers:
    """Clients that head for one waypoint after another, at one speed and without pauses."""

    def __init__(self, scenario: Scenario, seed: int, count: int) -> None:
        self._scenario, self._seed = scenario, seed
        self._at_m, self._goal_m = (places_m(scenario, seed, count, leg) for leg in (0, 1))
        self._leg = np.ones(count, dtype=int)

    @property
    def positions_m(self) -> Floats:
        """A path that would cut through the base station's clearing follows its edge."""
        distance_m = np.hypot(*self._at_m.T)
        positions_m: Floats = (
            self._at_m * np.maximum(self._scenario.min_distance_m / distance_m, 1)[:, None]
        )
        return positions_m

    def walk(self, distance_m: float) -> None:
        """Move everyone this far along their paths."""
        left_m = np.full(self._leg.size, distance_m)
        while left_m.any():
            ahead_m = self._goal_m - self._at_m
            to_goal_m = np.hypot(*ahead_m.T)
            stride_m = np.minimum(left_m, to_goal_m)
            self._at_m += ahead_m * (stride_m / to_goal_m)[:, None]
            left_m -= stride_m
            arrived = stride_m == to_goal_m
            self._leg += arrived
            for leg in np.unique(self._leg[arrived]).tolist():
                turning = arrived & (self._leg == leg)
                goals_m = places_m(self._scenario, self._seed, self._leg.size, leg)
                self._goal_m[turning] = goals_m[turning]
