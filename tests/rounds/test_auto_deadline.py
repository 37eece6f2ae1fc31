import pytest

from fl_mmimo import InfeasibleError, InputError, Scenario, load_run
from ledgers import column, noted, table
from toy_clients import Clients
from toy_loop import Loop, train

pytestmark = pytest.mark.filterwarnings("ignore::fl_mmimo.FlMmimoWarning")
AUTO = Scenario(deadline_s="auto")


def needing(*seconds):
    """Clients whose computing takes this long at 2 GHz."""
    return Clients(len(seconds), metrics=lambda client: {"mmimo-cycles": 2e9 * seconds[client]})


def deadlines_s(ledger):
    return [row["deadline_s"] for row in ledger.rounds]


@pytest.mark.parametrize("options", [{}, {"scenario": AUTO}, {"on_infeasible": "raise"}])
def test_a_deadline_is_picked_from_the_first_round_and_kept(options, tmp_path):
    ledger = train(None, needing(2, 3, 3, 4), 3, out=tmp_path, design="all", **options)
    assert set(deadlines_s(ledger)) == {5.1}  # a quarter above the cohort's 4.0003 s, rounded up
    assert column(ledger, "outcome") == ["trained"] * 12
    assert column(ledger, "compute_j")[0] == pytest.approx(1e-28 * 4e9**3 / 5.1**2, rel=0.01)
    assert len(noted(ledger, "This run keeps 5.1 s, from the work of round 1")) == 1
    stored = load_run(tmp_path).settings
    assert (stored["scenario"]["deadline_s"], stored["auto_deadline"]) == (5.1, True)


def test_the_default_stays_if_the_typical_client_meets_it():
    ledger = train(None, needing(0.2, 0.3, 0.9, 4), 2)
    assert (deadlines_s(ledger), noted(ledger, "keeps")) == ([1, 1], [])
    assert column(ledger, "outcome")[3::4] == ["late", "dropped"]


@pytest.mark.parametrize("scenario", [Scenario(deadline_s=1), Scenario(antennas=64), "paper"])
def test_a_given_deadline_is_never_changed(scenario):
    with pytest.raises(InfeasibleError, match="'auto'"):
        train(None, needing(2, 3, 3, 4), scenario=scenario)


def test_an_outlier_does_not_set_the_deadline():
    ledger = train(None, needing(2, 2, 3, 11), 2)
    assert (deadlines_s(ledger), column(ledger, "outcome")[3]) == ([3.8, 3.8], "late")


def test_nobody_is_dropped_for_a_default_that_is_known_to_be_too_short():
    seen, cell = [], AUTO.replace(cycles_per_sample=1e7, local_epochs=2)
    options = {"scenario": cell, "samples": [50, 200, 200, 300]}
    ledger = train(rounds=2, selection=lambda view: seen.append(view) or [0, 1], **options)
    assert seen[0].own_energy_j.max() < 1e9
    assert ([view.deadline_s for view in seen], deadlines_s(ledger)) == ([1, 2.6], [2.6, 2.6])
    assert column(ledger, "outcome") == ["trained"] * 4


def test_one_small_client_in_the_first_round_does_not_speak_for_the_pool(tmp_path):
    toy = Clients(5, metrics=lambda client: {"mmimo-cycles": 1e9 if client == 0 else 6e9})
    clients = table(tmp_path, samples=[100, 600, 600, 600, 600])
    assert deadlines_s(train(None, toy, clients=clients, selection=lambda _: [0])) == [3.8]


def test_a_round_without_replies_picks_nothing():
    toy = needing(3, 3, 3)
    toy.update = lambda _, model, __: 1 / 0 if len(toy.configs) <= 3 else model
    assert deadlines_s(train(Loop(), toy, 3)) == [1, 3.8, 3.8]


def test_a_single_round_has_no_run_to_pick_from():
    with pytest.raises(InputError, match="takes a training run"):
        AUTO.problem([-100])
    assert AUTO.problem([-100], deadline_s=2).deadline_s == 2
    with pytest.raises(InputError, match="deadline_s must be a number"):
        Scenario(deadline_s="soon")
