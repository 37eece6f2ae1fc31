"""What a policy is shown, held against what the clients did."""

import math

import numpy as np
import pytest

from fl_mmimo import Scenario
from ledgers import column, table
from toy_clients import Clients
from toy_loop import Loop, train

CELL = Scenario(deadline_s=1, cycles_per_sample=1e6, local_epochs=1)


def views(turns, loop=None, toy=None, **options):
    seen = []

    def policy(view):
        seen.append(view)
        return turns[len(seen) - 1]

    return seen, train(loop, toy, len(turns), selection=policy, **options)


def test_the_view_follows_the_turns():
    toy = Clients(
        clients=4,
        update=lambda client, model, _: 1 / 0 if client == 2 else model,
        metrics=lambda client: {"loss_rms": 9.0} if client == 1 else {},
    )
    seen, ledger = views([[0, 1], [1, 2], [0]], toy=toy, scenario=Scenario(battery_j=2))
    assert [view.wait.tolist() for view in seen] == [[1] * 4, [1, 1, 2, 2], [2, 1, 1, 3]]
    last = seen[-1]
    assert (last.times_trained.tolist(), last.samples.tolist()) == ([1, 2, 0, 0], [50, 60, 55, 55])
    assert np.array_equal(last.loss, [1, 2, np.nan, np.nan], equal_nan=True)
    assert last.loss_rms[:2].tolist() == [1, 9]
    device_j = column(ledger, "device_j")
    assert last.spent_j.tolist() == [device_j[0], device_j[1] + device_j[2], device_j[3], 0]
    assert last.battery_share.tolist() == (last.battery_j / 2).tolist() != [1] * 4
    assert [row["cumulative_time_s"] for row in ledger.rounds] == pytest.approx([1, 2, 3])


def test_the_own_estimates_come_close_to_the_allocator_with_overheads(tmp_path):
    cell = CELL.replace(ue_circuit_w=0.1, bs_efficiency=0.2, ue_efficiency=0.4, charge_pilots=True)
    loop = Loop(fraction=0.1, model=[np.ones(200_000, np.float32)])
    options = {
        "scenario": cell,
        "clients": table(tmp_path, gain_db=[-108] * 4),
        "samples": [400] * 4,
    }
    seen, ledger = views([[0]], loop, **options)
    (row,) = ledger.clients
    assert seen[0].own_energy_j[0] == pytest.approx(row["energy_j"], rel=0.15)
    assert seen[0].own_device_j[0] == pytest.approx(row["device_j"], rel=0.15)


@pytest.mark.notes("late")
def test_a_guess_rules_nobody_out_of_the_view(tmp_path):
    toy = Clients(8, count=lambda client: [300, 300, 9000][client])
    seen, _ = views([[0, 1], [2], [0]], toy=toy, scenario=CELL)
    assert seen[2].samples[3] == 3200
    assert np.isfinite(seen[2].own_energy_j).tolist() == [True, True, False, *[True] * 5]


@pytest.mark.notes("dropped")
def test_with_extend_a_price_is_that_of_the_extended_round():
    options = {"scenario": CELL, "samples": [100, 100, 100, 4000]}
    seen, ledger = views([[0, 3]], on_infeasible="extend", **options)
    assert seen[0].price([0, 3]) == ledger.energy_j
    assert seen[0].own_energy_j[3] == pytest.approx(column(ledger, "energy_j")[1], rel=0.02)
    assert seen[0].shortest_s([0, 3]) == pytest.approx(ledger.rounds[0]["deadline_s"] / 1.25)
    seen, _ = views([[0, 3]], **options)
    assert seen[0].price([0, 3]) == seen[0].own_device_j[3] == math.inf
    assert seen[0].price([]) == 0


@pytest.mark.notes("far-extended")
@pytest.mark.parametrize("selection", ["energy-aware", "lyapunov", "fedcs"])
def test_policies_go_on_choosing_when_every_round_is_extended(selection):
    toy = Clients(100, count=lambda client: 400 + 4 * client)
    options = {"scenario": CELL.replace(deadline_s=1e-3), "on_infeasible": "extend"}
    options["samples"] = [toy.count(client) for client in range(100)]
    ledger = train(Loop(fraction=0.05), toy, 40, selection=selection, **options)
    if selection == "fedcs":  # it favours the quickest under any deadline
        assert [row["trained"] for row in ledger.rounds] == [5] * 40
    else:
        assert np.count_nonzero(ledger.participation()) >= 40  # a new client a round, at least


def test_a_large_pools_tariff_is_that_of_a_small_one():
    def costs_j(pool):
        seen, _ = views(
            [[0]], Loop(10 / pool), Clients(pool), scenario=Scenario.load("measured-phones")
        )
        return seen[0].tariff(0.5, 10).cost_j.of(64, 32, 32)[:100]

    assert costs_j(5000) == pytest.approx(costs_j(100), rel=1e-4)
