"""Clients' places, their movement, and their large-scale gains.

These depend only on the seed, the client and the round.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fl_mmimo.cell.scenario import Scenario, deadline_of
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.streams import Lots, Stream, generator
from fl_mmimo.physics import path_loss
from fl_mmimo.physics.problem import Floats, effective_gain_db


def places_m(scenario: Scenario, lots: Lots, count: int, waypoint: int = 0) -> Floats:
    """Each client's place, or a later waypoint, as [client, xy] around the base station."""
    if lots.by_name:
        found, attempt = np.zeros((count, 2)), 0
        while (too_near := np.hypot(*found.T) < max(scenario.min_distance_m, 1e-9)).any():
            shares = [lots.uniform(count, Stream.PLACE, waypoint, attempt, xy) for xy in (0, 1)]
            found[too_near] = scenario.side_m * (np.transpose(shares)[too_near] - 0.5)
            attempt += 1
        return found
    rng, found = generator(lots.seed, Stream.PLACE, waypoint), np.zeros((0, 2))
    while len(found) < count:
        drawn = rng.uniform(-scenario.side_m / 2, scenario.side_m / 2, (count, 2))
        found = np.concatenate([found, drawn[np.hypot(*drawn.T) >= scenario.min_distance_m]])
    return found[:count]


class Walkers:
    """Clients that head for one waypoint after another, at one speed and without pauses."""

    def __init__(self, scenario: Scenario, lots: Lots, count: int) -> None:
        self._scenario, self._lots = scenario, lots
        self._at_m, self._goal_m = (places_m(scenario, lots, count, leg) for leg in (0, 1))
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
                goals_m = places_m(self._scenario, self._lots, self._leg.size, leg)
                self._goal_m[turning] = goals_m[turning]


PAPER_SHADOWING_DB = 7.0
DECORRELATION_M = 50.0  # of the line-of-sight state, and of shadowing outside the 3GPP models


def path_loss_db(scenario: Scenario, distance_m: Floats, in_sight: ArrayLike) -> Floats:
    """The scenario's path loss without shadowing."""
    if callable(scenario.channel):
        loss_db = np.array([scenario.channel(each) for each in distance_m.ravel().tolist()], float)
        if loss_db.shape != (distance_m.size,) or not (np.isfinite(loss_db) & (loss_db > 0)).all():
            raise InputError("The channel function must return one positive path loss in dB.")
        return loss_db.reshape(distance_m.shape)
    if scenario.channel == "paper":
        return path_loss.paper_path_loss_db(distance_m)
    model = path_loss.uma_path_loss_db if scenario.channel == "uma" else path_loss.umi_path_loss_db
    bs_height_m = scenario.bs_height_m or path_loss.URBAN[scenario.channel].bs_height_m
    return model(distance_m, scenario.carrier_ghz, in_sight, bs_height_m, scenario.ue_height_m)


def floored(gain_db: Floats, floor_db: float | None) -> Floats:
    """Gains as [access point, client], with each client's lifted until its mean is at a floor."""
    if floor_db is None:
        return gain_db
    if len(gain_db) == 1:
        return np.maximum(gain_db, floor_db)
    return gain_db + np.maximum(floor_db - effective_gain_db(gain_db), 0)


def access_points_m(scenario: Scenario) -> Floats:
    """The access points' positions as [point, xy]: those given, or a nearly square grid."""
    if not isinstance(count := scenario.access_points, int):
        return np.array(count)
    rows = max(each for each in range(1, math.isqrt(count) + 1) if count % each == 0)
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in (count // rows, rows)))
    return scenario.side_m * np.column_stack([x.ravel(), y.ravel()])


class Channel:
    """The large-scale gains of the current round. They only move forward, and keep no history.

    Arrays are [access point, client].
    """

    def __init__(self, scenario: Scenario, lots: Lots, count: int) -> None:
        self._scenario, self._lots, self.count = scenario, lots, count
        self._urban = None if callable(scenario.channel) else path_loss.URBAN.get(scenario.channel)
        self._walkers, self._points_m = Walkers(scenario, lots, count), access_points_m(scenario)
        self.round = 1
        self.positions_m = self._walkers.positions_m
        self._at_own_places: tuple[Floats | float, Floats] | None = None
        # Standard normal variables behind the shadowing and the line-of-sight state.
        self._shade, self._sight = self._fresh(Stream.SHADOWING), self._fresh(Stream.SIGHT)

    def advance(self, to_round: int) -> None:
        """Go forward to this round."""
        scenario = self._scenario
        while self.round < to_round:
            self.round += 1
            kept: Floats | float = scenario.shadowing_correlation
            if scenario.speed_m_s or callable(scenario.channel):  # a user's function may draw lots
                self._at_own_places = None
            if scenario.speed_m_s:
                interval_s = scenario.round_interval_s or deadline_of(scenario)
                self._walkers.walk(scenario.speed_m_s * interval_s)
                before_m, self.positions_m = self.positions_m, self._walkers.positions_m
                moved_m = np.hypot(*(self.positions_m - before_m).T)
                self._sight = self._blend(
                    Stream.SIGHT, self._sight, np.exp(-moved_m / DECORRELATION_M)
                )
                kept = np.exp(-moved_m / self._decorrelation_m())
            self._shade = self._blend(Stream.SHADOWING, self._shade, kept)

    def distances_m(self, positions_m: Floats) -> Floats:
        """How far these places are from each access point. None comes nearer than to a mast."""
        distance_m: Floats = np.hypot(*(positions_m[:, None] - self._points_m).T)
        return np.maximum(distance_m, self._scenario.min_distance_m * (len(distance_m) > 1))

    def in_sight(self, distance_m: Floats) -> ArrayLike:
        """Who has a line of sight; nobody outside the 3GPP models."""
        if not self._urban:
            return False
        from scipy.special import ndtr  # slow to load

        chance = path_loss.line_of_sight_probability(distance_m, str(self._scenario.channel))
        return np.asarray(ndtr(self._sight) < chance)

    def gain_db(self, distance_m: Floats | None = None) -> Floats:
        """Every client's gains, at its own place or at distances given for it."""
        if distance_m is not None:
            spread_db, loss_db = self._spread_and_loss_db(distance_m)
        else:
            self._at_own_places = self._at_own_places or self._spread_and_loss_db(
                self.distances_m(self.positions_m)
            )
            spread_db, loss_db = self._at_own_places
        return spread_db * self._shade - loss_db

    def _spread_and_loss_db(self, distance_m: Floats) -> tuple[Floats | float, Floats]:
        in_sight = self.in_sight(distance_m)
        spread_db: Floats | float | None = self._scenario.shadowing_db
        if spread_db is None:
            hidden_db, seen_db = (
                self._urban.shadowing_db if self._urban else [PAPER_SHADOWING_DB] * 2
            )
            spread_db = np.where(in_sight, seen_db, hidden_db)
        return spread_db, path_loss_db(self._scenario, distance_m, in_sight)

    def _decorrelation_m(self) -> Floats | float:
        if self._scenario.decorrelation_m or not self._urban:
            return self._scenario.decorrelation_m or DECORRELATION_M
        hidden_m, seen_m = self._urban.decorrelation_m
        return np.where(self.in_sight(self.distances_m(self.positions_m)), seen_m, hidden_m)

    def _fresh(self, stream: Stream) -> Floats:
        """A draw for each pair. A client's draws share a part, which is all for a single point."""
        draw, points = partial(self._lots.normal, self.count, stream, self.round), self._points_m
        if len(points) == 1:
            return draw()[None]
        shared = self._scenario.ap_shadowing_correlation
        own = np.array([draw(point) for point in range(len(points))])
        return math.sqrt(shared) * draw() + math.sqrt(1 - shared) * own

    def _blend(self, stream: Stream, old: Floats, kept: Floats | float) -> Floats:
        blended: Floats = kept * old + np.sqrt(1 - kept**2) * self._fresh(stream)
        return blended
