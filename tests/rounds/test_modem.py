"""The modem between transfers, against a clock that is kept here from the run's files alone."""

import json
import math
from collections import defaultdict

import numpy as np
import pytest

from fl_mmimo import FlMmimoWarning, InputError, Order, Run, Scenario, load_run
from ledgers import column, noted, table
from programs import cli
from rounds import NR_LINK
from toy_clients import Clients, first_model
from toy_loop import Loop, scripted, train

MODEM = {"modem_listen_w": 0.39, "modem_listen_s": 0.1, "modem_tail_w": 0.083}
MODEM |= {"modem_tail_s": 10.2, "modem_wake_j": 0.12}
MODEM |= {"modem_tail_delay_s": 0.16, "modem_wake_delay_s": 0.85}
WAKE_J = 0.39 * 0.1 + 0.083 * 10.1 + 0.12
FREE = Scenario.load("measured-phones", deadline_s=10, cycles_per_sample=1e7, local_epochs=2)
CELL = FREE.replace(**MODEM, **NR_LINK)


def quiet_j(quiet_s):
    return (
        0.39 * min(quiet_s, 0.1) + 0.083 * np.clip(quiet_s - 0.1, 0, 10.1) + 0.12 * (quiet_s > 10.2)
    )


def by_the_clock(folder, scheme):
    """Each round's joules of idle modems and its wait, and the time at which the run ends."""
    now_s, last_s, rounds = 0.0, defaultdict(lambda: -math.inf), []
    for record in map(json.loads, (folder / "allocations.jsonl").read_text().splitlines()):
        if (record["design"], record["method"]) != scheme:
            continue
        before = [each for each in record["extra"] if each["phase"] == "probe"]
        rounds.append(np.zeros(2))
        for each in (*before, record, *record["extra"][len(before) :]):
            plan, quietest_s = each["allocation"], max(now_s - last_s[k] for k in each["clients"])
            wait_s = 0 if quietest_s <= 0.1 else 0.16 if quietest_s <= 10.2 else 0.85
            down_s, up_s = (
                0.005 + np.sum(plan[x]["duration_s"], 0) for x in ("downlink", "uplink")
            )
            start_s, now_s = now_s + wait_s, now_s + wait_s + plan["latency_s"]
            for at, k in enumerate(each["clients"]):
                upload_s = now_s - (up_s.max() if plan["design"] == "sync" else up_s[at])
                rounds[-1][0] += quiet_j(start_s - last_s[k]) + quiet_j(
                    upload_s - start_s - down_s[at]
                )
                last_s[k] = upload_s + up_s[at]
            rounds[-1][1] += wait_s
    return np.array(rounds), now_s


@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize(
    "options",
    [
        {"design": "all", "selection": "random"},
        {"design": "sync", "selection": "best-channel"},
        {"selection": "power-of-choice", "charge_evaluation": True},
        {"selection": "joint", "design": "async"},
    ],
)
def test_each_scheme_is_charged_along_its_own_clock(options, tmp_path):
    loop = Loop(0.1, evaluates="charge_evaluation" in options)
    ledger = train(loop, Clients(25), 12, out=tmp_path, scenario=CELL, **options)
    assert load_run(tmp_path).rounds == ledger.rounds
    for scheme in ledger.schemes:
        rows, (wanted, end_s) = ledger.rows_of(scheme), by_the_clock(tmp_path, scheme)
        found = np.array([(row["modem_idle_j"], row["wait_s"]) for row in rows])
        assert found == pytest.approx(wanted, rel=1e-9)
        assert rows[-1]["cumulative_time_s"] == pytest.approx(end_s)
        for row in rows:
            assert row["bs_circuit_j"] == pytest.approx(2.01 * (row["latency_s"] + row["wait_s"]))
            own = ("compute_j", "uplink_j", "ue_circuit_j", "pilot_j", "modem_idle_j")
            assert row["device_j"] == pytest.approx(sum(row[part] for part in own))
            assert row["energy_j"] == pytest.approx(row["device_j"] + row["base_station_j"])
    assert sum(row["energy_j"] for row in ledger.clients) == pytest.approx(
        sum(row["energy_j"] for row in ledger.rounds)
    )


def played(cohorts, **options):
    """The ledger of these cohorts in turn, and the view of each round."""
    views = []

    def choose(view):
        views.append(view)
        return cohorts[view.round - 1]

    options = {"scenario": CELL, "samples": [50 + 10 * k for k in range(4)]} | options
    return train(Loop(), Clients(4), len(cohorts), selection=choose, **options), views


def test_a_policy_sees_who_is_awake_and_what_reaching_each_costs():
    ledger, views = played([[0, 1], [1], [1], [0, 1, 2]])
    assert [row["wait_s"] for row in ledger.rounds] == [0.85, 0, 0, 0.85]
    assert views[0].modem_state.tolist() == ["idle"] * 4
    assert views[3].modem_state.tolist() == ["tail", "listening", "idle", "idle"]
    assert views[3].reach_s.tolist() == [0.16, 0, 0.85, 0.85]
    away_s = ledger.rounds[1]["latency_s"] + ledger.rounds[2]["latency_s"]
    assert views[3].reach_j == pytest.approx([quiet_j(away_s + 0.16), 0, WAKE_J, WAKE_J])


@pytest.mark.notes("ignored-order")
def test_the_views_prices_hold_the_modem_and_the_link():
    cohorts = [[0, 1], [1], [Order(1, samples=32), Order(3, samples=32)], [2]]
    ledger, views = played(cohorts)
    for view, cohort, row in zip(views, cohorts, ledger.rounds, strict=True):
        if view.round != 3:  # its toy clients ignore the order
            assert view.price(cohort) == pytest.approx(row["energy_j"], rel=1e-6)
    view, last = views[3], ledger.clients[-1]
    without = played(cohorts, scenario=FREE.replace(**NR_LINK))[1][3]
    added_j = view.own_device_j[2] - without.own_device_j[2]
    assert added_j == pytest.approx(last["modem_idle_j"], rel=0.1)  # its CPU is estimated slower
    assert view.fastest_s[2] == pytest.approx(view.shortest_s([2]), rel=0.03)  # longer pilots
    tariff = view.tariff(view.time_price_w, 1)
    assert tariff.cost_j.of(140, 0, 0)[2] == pytest.approx(last["energy_j"], rel=0.01)
    assert tariff.time_s.of(140, 0, 0)[2] == pytest.approx(
        0.85 + ledger.rounds[-1]["latency_s"], rel=0.01
    )


def test_without_a_modem_nobody_costs_anything_to_reach():
    ledger, views = played([[0], [1]], scenario=FREE)
    assert not views[1].reach_j.any()
    assert not views[1].reach_s.any()
    assert {row[key] for row in ledger.rounds for key in ("modem_idle_j", "wait_s")} == {0}


def test_a_battery_must_pay_for_waking_its_modem(tmp_path):
    cell = CELL.replace(cycles_per_sample=1e5)
    clients = table(tmp_path, battery_j=[0.9, 1.1, 50, 50])
    ledger, _ = played([[0, 1, 2]] + [[2]] * 40, scenario=cell, clients=clients)
    assert column(ledger, "outcome", 1) == ["battery", "trained", "trained"]
    assert column(ledger, "battery_j", 1)[1] == pytest.approx(
        1.1 - column(ledger, "device_j", 1)[1]
    )
    # Client 1 could go on at once. After a while, its tail costs more than it has left.
    alive = [row["alive"] for row in ledger.rounds]
    assert (alive[0], alive[-1]) == (3, 2)


@pytest.mark.notes("conflict")
def test_a_resumed_run_keeps_every_clock(tmp_path):
    def rounds(out, count):
        options = {"scenario": CELL, "selection": "random", "meter": False, "resume": True}
        with Run(12, "all", out=out, **options) as run:
            loop = Loop(0.3, model=run.restore(first_model()))
            for _ in range(count):
                loop.play(run, Clients())
                run.save(loop.model)
        return run.ledger.rounds

    rounds(tmp_path / "broken", 3)
    assert rounds(tmp_path / "broken", 3) == rounds(tmp_path / "whole", 6)


def test_a_replay_adds_the_modem_or_takes_it_away(tmp_path):
    real, free = (
        scripted(tmp_path / n, [0.5] * 8, scenario=s) for n, s in (("a", CELL), ("b", FREE))
    )
    for source, wanted in ((real, real), (free, real), (real, free)):
        keys = {key: wanted.settings["scenario"][key] or 0 for key in MODEM | NR_LINK}
        flags = [f"--set={k}={v or 'none' if k == 'max_bps_hz' else v}" for k, v in keys.items()]
        cli("replay", source.folder, "--out", tmp_path / "again", "--overwrite", *flags)
        for key in ("energy_j", "modem_idle_j", "cumulative_time_s"):
            found = [row[key] for row in load_run(tmp_path / "again").rounds]
            assert found == pytest.approx([row[key] for row in wanted.rounds], rel=1e-9)


@pytest.mark.parametrize("design", ["sync", "sb"])
def test_the_fair_score_runs_the_clock_anew(design, tmp_path):
    ledger = scripted(tmp_path / "run", [0.5] * 7 + [0.99], design, scenario=CELL)
    last = ledger.rounds[-1]

    def score_j(budget_s):
        flags = ["--hold=1", "--target-accuracy=0.9", f"--time-budget={budget_s}", "--json"]
        found = json.loads(cli("compare", ledger.folder, *flags).stdout)
        return found[0]["equal_time_j"]

    def replayed(price_w):
        flags = ["--out", tmp_path / "again", "--overwrite", f"--set=time_price_w={price_w}"]
        cli("replay", ledger.folder, *flags)
        return load_run(tmp_path / "again").rounds[-1]

    # Hurrying shortens the tails, so a price of time saves joules though there is time to spare.
    plans = [replayed(price_w) for price_w in (0, 0.1, 0.3, 1, 3, 1e4)]
    least_j = min(each["cumulative_energy_j"] for each in plans)
    assert 0.995 * least_j < score_j(100) <= 1.0001 * least_j < last["cumulative_energy_j"]
    shortest_s = plans[-1]["cumulative_time_s"]
    assert least_j < score_j(1.002 * shortest_s) < plans[-1]["cumulative_energy_j"]
    assert score_j(0.99 * shortest_s) is None


def test_a_single_round_says_that_it_lacks_the_modem(tmp_path):
    printed = cli("allocate", table(tmp_path, gain_db=[-100]), "--set=modem_wake_j=0.1")
    assert "idle modems aren't charged" in printed.stderr
    assert not noted(played([[0]])[0], "single rounds")


def test_keys_that_do_nothing_or_are_impossible_are_named():
    with pytest.warns(FlMmimoWarning, match="No effect comes from modem_tail_w"):
        Scenario(modem_tail_w=0.1)
    with pytest.warns(FlMmimoWarning, match="modem_tail_s is in seconds"):
        Scenario(modem_tail_s=10_200)
    with pytest.raises(InputError, match="modem_wake_j must be at least 0"):
        Scenario(modem_wake_j=-1)
