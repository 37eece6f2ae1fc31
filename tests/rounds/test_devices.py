import numpy as np
import pytest

from fl_mmimo import Scenario
from ledgers import clients_with
from toy_clients import Clients
from toy_loop import Loop, train


def run(rounds, selection="random", toy=None, **scenario):
    options = {"selection": selection, "scenario": Scenario(local_epochs=2, **scenario)}
    return (loop := Loop(0.5)), train(loop, toy or Clients(), rounds, design="async", **options)


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize("selection", ["random", "power-of-choice", None])
def test_batteries_drain_by_the_devices_share_and_stay_above_zero(selection):
    _, ledger = run(
        200, selection, battery_j=0.002, ue_circuit_w=0.1, bs_circuit_w=1, charge_pilots=True
    )
    for client in range(12):
        rows = [row for row in ledger.clients if row["client"] == client]
        parts = ("compute_j", "uplink_j", "ue_circuit_j", "pilot_j")
        spent_j = sum(row[part] for row in rows for part in parts)
        assert spent_j <= 0.002
        assert rows[-1]["battery_j"] == pytest.approx(0.002 - spent_j)
    alive = [row["alive"] for row in ledger.rounds]
    assert alive == sorted(alive, reverse=True)
    assert (alive[-1], ledger.settings["status"]) == (0, "every battery is flat")


def test_availability_is_seeded_and_the_same_for_every_policy():
    seen = [], []
    for log, pick in zip(seen, (slice(1), slice(-1, None)), strict=True):
        run(
            30,
            lambda v, log=log, pick=pick: log.append(v.available) or v.candidates[pick],
            availability=0.7,
        )
    assert np.array_equal(*seen)
    assert np.mean(seen[0]) == pytest.approx(0.7, abs=0.07)


@pytest.mark.notes("float64", "sparse-upload")
def test_a_dropout_is_charged_but_not_aggregated():
    toy = Clients(update=lambda client, model, _: [np.eye(1, model[0].size, client)[0]])
    loop, ledger = run(1, toy=toy, dropout=0.5)
    assert clients_with(ledger, "dropout")
    assert all(row["energy_j"] > 0 for row in ledger.clients)
    assert np.flatnonzero(loop.model[0]).tolist() == clients_with(ledger, "trained")


def test_cpu_classes_limit_the_frequencies():
    _, ledger = run(4, cpu_classes_hz=[1e7, 3e7], bs_circuit_w=100)
    fastest = {row["client"]: row["cpu_hz"] for row in ledger.clients}
    assert max(fastest.values()) <= 3e7
    assert any(hz == pytest.approx(1e7) for hz in fastest.values())
    assert max(fastest.values()) > 1e7 * 1.01


def test_a_mixed_pool_charges_each_client_for_its_own_phone():
    _, ledger = run(4, devices="pixel-3,pixel-6")
    for row in ledger.clients:
        alpha, static_w, modem_w = [(9.2e-29, 0.2, 0.41), (5.3e-29, 0.083, 0.73)][row["client"] % 2]
        assert row["cpu_hz"] == pytest.approx((static_w / alpha) ** (1 / 3))
        assert row["compute_j"] == pytest.approx(1.5 * static_w * row["compute_s"])
        assert row["ue_circuit_j"] == pytest.approx(modem_w * (row["downlink_s"] + row["uplink_s"]))
    assert {row["client"] % 2 for row in ledger.clients} == {0, 1}


def test_a_policy_sees_what_a_phone_costs():
    views = []
    _, ledger = run(4, lambda v: views.append(v) or [v.round % 2], devices="pixel-3,pixel-6")
    for view, row in list(zip(views, ledger.clients, strict=True))[2:]:
        assert view.own_energy_j[row["client"]] == pytest.approx(row["energy_j"], rel=0.15)
