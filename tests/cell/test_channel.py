import math

import numpy as np
import pytest

from fl_mmimo import (
    FlMmimoWarning,
    InputError,
    Scenario,
    line_of_sight_probability,
    paper_path_loss_db,
    uma_path_loss_db,
    umi_path_loss_db,
)
from fl_mmimo.cell.channel import Channel
from fl_mmimo.common.streams import Lots

MANY = 20_000


def at_round(scenario, round_, count=MANY, seed=3):
    channel = Channel(scenario, Lots(seed), count)
    channel.advance(round_)
    return channel


def shadowing_db(channel):
    return channel.gain_db() + paper_path_loss_db(np.hypot(*channel.positions_m.T))


@pytest.mark.parametrize(
    ("model", "in_sight", "wanted_db"),  # from the tests of ns-3
    [
        (uma_path_loss_db, True, [72.9380, 86.2362, 109.7252, 137.6794]),
        (uma_path_loss_db, False, [82.5131, 106.1356, 144.7641, 172.0753]),
        (umi_path_loss_db, True, [69.8591, 88.4122, 119.3114, 147.2696]),
        (umi_path_loss_db, False, [76.7563, 107.9432, 143.1886, 167.8617]),
    ],
)
def test_3gpp_path_loss(model, in_sight, wanted_db):
    assert model([10, 100, 1000, 5000], 5.0, in_sight) == pytest.approx(wanted_db, abs=0.02)
    assert model(100, 5.0, in_sight) == pytest.approx(wanted_db[1], abs=0.02)


def test_the_other_closed_forms():
    assert paper_path_loss_db([1000, 100]) == pytest.approx([148.1, 110.5])
    assert line_of_sight_probability([5, 18, 63], "uma") == pytest.approx([1, 1, 0.5485], abs=1e-4)
    assert line_of_sight_probability(36, "umi") == pytest.approx(0.5 + 0.5 / math.e)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((5, 3.5, True), "distances"),
        ((50, 0.1, True), "carriers"),
        ((50, 3.5, True, 40), "base station"),
        ((50, 3.5, True, 25, 20), "users"),
    ],
)
def test_leaving_the_range_of_validity_is_said(arguments, named):
    with pytest.warns(FlMmimoWarning, match=named):
        uma_path_loss_db(*arguments)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 1.0])
def test_the_papers_cell(correlation):
    fifth, sixth = (at_round(Scenario(shadowing_correlation=correlation), r) for r in (5, 6))
    assert np.hypot(*sixth.positions_m.T).min() >= 35
    assert 124 < abs(sixth.positions_m).max() <= 125
    assert shadowing_db(sixth).std() == pytest.approx(7, rel=0.02)
    measured = np.corrcoef(shadowing_db(fifth), shadowing_db(sixth))[0, 1]
    assert measured == pytest.approx(correlation, abs=0.02)


@pytest.mark.parametrize("name", ["paper", "urban-macro", "moving-micro"])
def test_a_gain_depends_only_on_seed_client_and_round(name):
    scenario = Scenario.load(name)
    few, many = at_round(scenario, 40, count=7), at_round(scenario, 40, count=300)
    assert np.array_equal(few.gain_db(), many.gain_db()[:, :7])
    assert not np.array_equal(few.gain_db(), at_round(scenario, 40, count=7, seed=4).gain_db())


def test_the_line_of_sight_state_has_its_probability_and_its_shadowing():
    channel, distance_m = at_round(Scenario(channel="umi"), 2), np.full(MANY, 36.0)
    seen, gain_db = channel.in_sight(distance_m), channel.gain_db(distance_m)
    assert seen.mean() == pytest.approx(0.684, abs=0.01)
    assert (gain_db[seen].std(), gain_db[~seen].std()) == pytest.approx((4, 7.82), rel=0.03)
    assert gain_db[seen].mean() == pytest.approx(-umi_path_loss_db(36, 3.5, True), abs=0.1)


def test_users_move_at_their_speed_and_decorrelate_with_the_distance():
    scenario = Scenario(speed_m_s=5, round_interval_s=2, decorrelation_m=20, side_m=2000)
    before, after = at_round(scenario, 30), at_round(scenario, 31)
    moved_m = np.hypot(*(after.positions_m - before.positions_m).T)
    assert np.median(moved_m) == pytest.approx(10)
    assert abs(after.positions_m).max() <= 1000
    assert np.hypot(*after.positions_m.T).min() >= 35 - 1e-9
    measured = np.corrcoef(shadowing_db(before), shadowing_db(after))[0, 1]
    assert measured == pytest.approx(math.exp(-0.5), abs=0.02)


def test_sight_changes_only_with_movement():
    def changed(speed_m_s):
        states = [at_round(Scenario(channel="uma", speed_m_s=speed_m_s), r) for r in (1, 2)]
        return np.not_equal(*(each.in_sight(np.full(MANY, 70.0)) for each in states)).mean()

    assert 0 == changed(0) < changed(1) < changed(15) < 0.5


@pytest.mark.notes("no-effect")
def test_an_implausible_coherence_length_is_said():
    with pytest.warns(FlMmimoWarning, match="lasts about 18 samples"):
        Scenario(speed_m_s=30, carrier_ghz=28)


def test_a_path_loss_function_of_the_users():
    own = at_round(Scenario(channel=lambda m: 40 + 30 * math.log10(m), shadowing_db=0), 1, 5)
    assert own.gain_db()[0] == pytest.approx(-40 - 30 * np.log10(np.hypot(*own.positions_m.T)))
    with pytest.raises(InputError, match="positive path loss"):
        at_round(Scenario(channel=lambda m: -100), 1, 5).gain_db()
