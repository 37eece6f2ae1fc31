"""Cases at the edge of each rule, where a small slip in the code would change a figure."""

import numpy as np
import pytest

from fl_mmimo import InfeasibleError, InputError, Scenario, allocate
from ledgers import column, table
from toy_clients import Clients, first_model
from toy_loop import Loop, train

CELL = Scenario(
    deadline_s=1, cycles_per_sample=1e6, local_epochs=1
)  # 2,000 samples take the whole second


def watched(turns, *arguments, **options):
    """The views of a run whose cohorts are given, and its ledger."""
    seen = []

    def policy(view):
        seen.append(view)
        return turns[len(seen) - 1]

    loop, toy = arguments or (None, None)
    return seen, train(loop, toy, len(turns), selection=policy, **options)


@pytest.mark.notes("dropped")
@pytest.mark.parametrize(("quick", "slow", "stops"), [(2, 2, False), (3, 4, True), (3, 2, False)])
def test_the_typical_client_is_the_lower_median(quick, slow, stops):
    options = {"scenario": CELL, "samples": [100] * quick + [3000] * slow}
    if stops:
        with pytest.raises(InfeasibleError, match=r"choose on_infeasible='extend'.$") as caught:
            train(None, Clients(quick + slow), **options)
        assert caught.value.shortest_deadline_s == pytest.approx(1.5, rel=1e-2)
    else:
        ledger = train(None, Clients(quick + slow), **options)
        assert (ledger.rounds[0]["trained"], ledger.rounds[0]["dropped"]) == (quick, slow)


@pytest.mark.notes("late")
def test_other_schemes_are_not_given_the_time_by_which_the_first_is_late(tmp_path):
    # sync leads. It waits for one client's computing and then for the other's upload, and is late.
    large = [np.ones(20_000, np.float32)]
    toy = Clients(2, update=lambda *_: large, count=lambda k: [1990, 1][k])
    options = {"scenario": CELL, "clients": table(tmp_path, gain_db=[-90, -120])}
    ledger = train(Loop(aggregate=lambda *_: large), toy, design=["sync", "async"], **options)
    assert [row["late_s"] > 0 for row in ledger.rounds] == [True, False]
    assert ledger.rounds[1]["latency_s"] == pytest.approx(1)


@pytest.mark.notes("idle-round")
def test_a_client_that_fails_as_its_link_drops_is_a_dropout():
    toy = Clients(2, update=lambda *_: 1 / 0)
    assert column(train(None, toy, scenario=CELL.replace(dropout=1)), "outcome") == ["dropout"] * 2


def test_two_batteries_give_out_beside_a_failure_on_a_guess(tmp_path):
    toy = Clients(4, count=lambda client: [1500, 1500, 1000][client])
    clients = table(tmp_path, battery_j=[0.05, 0.1, 9, 1e-3])
    seen, ledger = watched([[0, 1, 2, 3], [2]], None, toy, scenario=CELL, clients=clients)
    assert column(ledger, "outcome", 1) == ["exhausted", "exhausted", "trained", "failed"]
    assert column(ledger, "device_j", 1)[:3] == pytest.approx([0.05, 0.1, 0.1], rel=1e-3)
    assert column(ledger, "cycles", 1)[2] == 1e9
    assert seen[1].battery_share[:2].tolist() == [0, 0]
    assert seen[1].available.tolist() == [False, False, True, True]


def test_a_modem_can_empty_a_battery_during_an_upload(tmp_path):
    cell = CELL.replace(ue_circuit_w=1, cycles_per_sample=1)
    toy = Clients(2, update=lambda *_: [np.ones(2_000_000, np.float32)])
    clients = table(tmp_path, battery_j=[9, 0.01])
    ledger = train(Loop(aggregate=lambda *_: first_model()), toy, scenario=cell, clients=clients)
    assert column(ledger, "outcome") == ["trained", "exhausted"]
    assert column(ledger, "device_j")[1] == pytest.approx(0.01, rel=1e-3)
    assert column(ledger, "uplink_bits")[0] == 64e6


def test_the_mean_gain_counts_from_the_second_round(tmp_path):
    trace = {"round": [1, 1, 2, 2], "client": list("abab"), "gain_db": [-100, -100, -100, -135]}
    clients = table(tmp_path, **trace, battery_j=[9, 1e-4] * 2, samples=[1] * 4)
    ledger = train(None, Clients(2), 2, scenario=CELL, clients=clients)
    assert (column(ledger, "outcome")[3], ledger.rounds[1]["alive"]) == ("battery", 2)


@pytest.mark.parametrize(
    ("method", "overheads", "gain_db"),
    [
        ("newton", {"bs_circuit_w": 50, "deadline_s": 9}, -100),  # which hurries the CPU
        ("heuristic", {"ue_efficiency": 0.01, "cycles_per_sample": 1}, -90),  # at full power
    ],
)
def test_a_battery_is_checked_where_a_round_costs_far_more_than_its_estimate(
    tmp_path, method, overheads, gain_db
):
    cell = CELL.replace(**overheads)
    options = {"scenario": cell, "method": method, "samples": [1000] * 2}
    seen, ledger = watched(
        [[0]], None, Clients(2), clients=table(tmp_path, gain_db=[gain_db] * 2), **options
    )
    cost_j = ledger.clients[0]["device_j"]
    assert cost_j > 3 * seen[0].own_energy_j[0]
    clients = table(tmp_path, gain_db=[gain_db] * 2, battery_j=[99, 0.99 * cost_j])
    assert watched([[0]], None, Clients(2), clients=clients, **options)[1].rounds[0]["alive"] == 1


def test_the_own_estimate_is_within_three_per_cent_of_a_lone_round():
    cell = CELL.replace(devices="phone", charge_pilots=True, pilot_power_w=5, deadline_s=3)
    loop, seen = Loop(fraction=0.01, model=[np.ones(2_000_000, np.float32)]), []
    train(
        loop, Clients(1), scenario=cell, samples=[1000], selection=lambda v: seen.append(v) or [0]
    )
    problem = cell.problem(seen[0].gain_db, cycles=[1e9], downlink_bits=64e6, uplink_bits=64e6)
    assert seen[0].own_energy_j[0] == pytest.approx(allocate(problem).energy_j, rel=0.03)


def test_an_upload_is_expected_to_shrink_with_the_download():
    sizes = iter([100_000, 100_000])
    loop = Loop(
        model=[np.ones(400_000, np.float32)],
        aggregate=lambda *_: [np.ones(next(sizes), np.float32)],
    )
    toy = Clients(2, update=lambda _, model, __: [model[0][::2]])
    seen, ledger = watched([[0], [0]], loop, toy, scenario=CELL)
    assert column(ledger, "uplink_bits") == [32 * 200_000, 32 * 50_000]
    assert seen[1].price([0]) == ledger.rounds[1]["energy_j"]


def test_the_view_lowers_only_the_guesses_that_rule_a_client_out(tmp_path):
    clients = table(tmp_path, battery_j=[9, 9, 0.01, 9], max_cpu_hz=[2e9, 2e9, 2e9, 1e8])
    toy = Clients(4, count=lambda _: 1000)
    seen, _ = watched([[0], [0]], None, toy, scenario=CELL, clients=clients)
    assert (seen[1].own_device_j > 0.09).tolist() == [True, True, False, False]
    assert np.isfinite(seen[1].own_device_j).all()
    assert (seen[1].wait.dtype, seen[1].times_trained.dtype) == (np.int64, np.int64)
    assert seen[1].available.dtype == bool


@pytest.mark.parametrize(
    ("choice", "said"),
    [
        (None, "returned None, not a list of whole numbers or orders,"),
        ([True], "returned a mask"),
        ([], "chose 0 clients"),
        ([0, 0], "chose a client twice"),
        ([4], "chose client 4, which isn't available,"),
    ],
)
def test_an_invalid_choice_is_explained(choice, said):
    with pytest.raises(InputError, match=f"'policy' {said} in round 1. It must return 1 to 4 "):
        watched([choice], scenario=CELL)
