"""What a policy is shown, held against what the clients did."""

import math

import numpy as np
import pytest

from either_api import Server, column, table, train
from fl_mmimo import Scenario
from toy_flower import Toy

pytestmark = pytest.mark.filterwarnings("ignore::fl_mmimo.FlMmimoWarning")
CELL = Scenario(cycles_per_sample=1e6, local_epochs=1)


def views(api, turns, server=None, toy=None, **options):
    seen = []

    def policy(view):
        seen.append(view)
        return turns[len(seen) - 1]

    return seen, train(api, server, toy, len(turns), selection=policy, **options)


def test_the_view_follows_the_turns(api):
    toy = Toy(
        clients=4,
        update=lambda client, model, _: 1 / 0 if client == 2 else model,
        extra=lambda client: {"loss_rms": 9.0} if client == 1 and api == "legacy" else {},
    )
    seen, ledger = views(api, [[0, 1], [1, 2], [0]], toy=toy, scenario=Scenario(battery_j=2))
    assert [view.wait.tolist() for view in seen] == [[1] * 4, [1, 1, 2, 2], [2, 1, 1, 3]]
    last = seen[-1]
    assert (last.times_trained.tolist(), last.samples.tolist()) == ([1, 2, 0, 0], [50, 60, 55, 55])
    assert np.array_equal(last.loss, [1, 2, np.nan, np.nan], equal_nan=True)
    assert last.loss_rms[:2].tolist() == [1, 9 if api == "legacy" else 2]
    device_j = column(ledger, "device_j")
    assert last.spent_j.tolist() == [device_j[0], device_j[1] + device_j[2], device_j[3], 0]
    assert last.battery_share.tolist() == (last.battery_j / 2).tolist() != [1] * 4
    assert [row["cumulative_time_s"] for row in ledger.rounds] == pytest.approx([1, 2, 3])


def test_only_the_named_loss_counts(api):
    seen, _ = views(api, [[0], [0]], loss_key="other")
    assert np.isnan(seen[1].loss).all()


def test_prices_follow_each_clients_last_order_and_upload(api):
    def order(client, model):
        return [model[0][: 250 * (client + 1)]], {"local-epochs": client + 1}

    toy = Toy(clients=4, update=lambda _, model, __: [model[0][:100]], count=lambda _: 90_000)
    server = Server(order=order, aggregate=lambda *_: [np.ones(1000, np.float32)])
    seen, ledger = views(api, [[0, 2], [0, 2]], server, toy)
    assert seen[1].price([0, 2]) == ledger.rounds[1]["energy_j"]
    assert seen[1].own_energy_j[[0, 2]] == pytest.approx(column(ledger, "energy_j", 2), rel=0.1)
    assert seen[1].own_device_j[[0, 2]] == pytest.approx(column(ledger, "device_j", 2), rel=0.1)
    # The others are expected to get the mean order: two epochs, on half of the model.
    assert seen[1].fastest_s[1] == pytest.approx(2 * 90_000 * 1.5 * 500 / 2e9, rel=0.01)


def test_the_own_estimates_come_close_to_the_allocator_with_overheads(tmp_path):
    cell = CELL.replace(ue_circuit_w=0.1, bs_efficiency=0.2, ue_efficiency=0.4, charge_pilots=True)
    server = Server(fraction=0.1, model=[np.ones(200_000, np.float32)])
    options = {
        "scenario": cell,
        "clients": table(tmp_path, gain_db=[-108] * 4),
        "samples": [400] * 4,
    }
    seen, ledger = views("message", [[0]], server, **options)
    (row,) = ledger.clients
    assert seen[0].own_energy_j[0] == pytest.approx(row["energy_j"], rel=0.15)
    assert seen[0].own_device_j[0] == pytest.approx(row["device_j"], rel=0.15)


def test_a_guess_rules_nobody_out_of_the_view(tmp_path):
    toy = Toy(clients=8, count=lambda client: [300, 300, 9000][client])
    seen, _ = views("message", [[0, 1], [2], [0]], toy=toy, scenario=CELL)
    assert seen[2].samples[3] == 3200
    assert np.isfinite(seen[2].own_energy_j).tolist() == [True, True, False, *[True] * 5]


def test_with_extend_a_price_is_that_of_the_extended_round(api):
    options = {"scenario": CELL, "samples": [100, 100, 100, 4000]}
    seen, ledger = views(api, [[0, 3]], on_infeasible="extend", **options)
    assert seen[0].price([0, 3]) == ledger.energy_j
    assert seen[0].own_energy_j[3] == pytest.approx(column(ledger, "energy_j")[1], rel=0.02)
    assert seen[0].shortest_s([0, 3]) == pytest.approx(ledger.rounds[0]["deadline_s"] / 1.25)
    seen, _ = views(api, [[0, 3]], **options)
    assert seen[0].price([0, 3]) == seen[0].own_device_j[3] == math.inf
    assert seen[0].price([]) == 0


@pytest.mark.parametrize("selection", ["energy-aware", "lyapunov", "fedcs"])
def test_policies_go_on_choosing_when_every_round_is_extended(api, selection):
    toy = Toy(clients=100, count=lambda client: 400 + 4 * client)
    options = {"scenario": CELL.replace(deadline_s=1e-3), "on_infeasible": "extend"}
    options["samples"] = [toy.count(client) for client in range(100)]
    ledger = train(api, Server(fraction=0.05), toy, 40, selection=selection, **options)
    if selection == "fedcs":  # it favours the quickest under any deadline
        assert [row["trained"] for row in ledger.rounds] == [5] * 40
    else:
        assert np.count_nonzero(ledger.participation()) >= 40  # a new client a round, at least
