"""Whoever was sent the model is charged, and the ledger says what came of it."""

import numpy as np
import pytest

from fl_mmimo import FlMmimoError, InfeasibleError, Scenario, allocate, load_run
from fl_mmimo.report.tables import print_run
from ledgers import column, noted, table
from toy_clients import BITS, Clients, first_model
from toy_loop import Loop, train

HEAVY = Scenario(
    deadline_s=1, cycles_per_sample=1e6, local_epochs=2
)  # 1,000 samples take the whole second


def one_too_many(client):
    return 1500 if client == 3 else 200


def shortest_s(problem, *scheme):
    with pytest.raises(InfeasibleError) as caught:
        allocate(problem, *scheme)
    return caught.value.shortest_deadline_s


@pytest.mark.notes("dropped", "late")
def test_a_reply_with_too_much_work_is_charged_and_late():
    toy = Clients(4, count=one_too_many)
    ledger = train(loop := Loop(), toy, rounds=2, scenario=HEAVY)
    assert column(ledger, "outcome") == [*["trained"] * 3, "late", *["trained"] * 3, "dropped"]
    assert loop.arrived == [[0, 1, 2, 3], [0, 1, 2]]
    assert ledger.participation() == [2, 2, 2, 1]
    # At 2 GHz, 3e9 cycles take 1.5 s and 1e-28 * 3e9 * 2e9**2 joules.
    assert column(ledger, "compute_j")[3] == pytest.approx(1.2, rel=3e-3)
    first, second = ledger.rounds
    assert (first["deadline_s"], first["trained"], second["late_s"]) == (1, 4, 0)
    assert first["late_s"] == pytest.approx(first["latency_s"] - 1)
    assert first["late_s"] == pytest.approx(0.5, abs=5e-3)
    assert (column(ledger, "energy_j")[-1], second["dropped"]) == (0, 1)
    assert noted(ledger, "Client '3' in round 1 was the first")


def test_with_extend_the_same_reply_is_in_time():
    ledger = train(toy=Clients(4, count=one_too_many), scenario=HEAVY, on_infeasible="extend")
    (row,) = ledger.rounds
    assert (set(column(ledger, "outcome")), row["late_s"]) == ({"trained"}, 0)
    assert row["deadline_s"] == pytest.approx(1.25 * 1.5, rel=2e-3)


@pytest.mark.parametrize(
    ("on_infeasible", "count", "said"),
    [("raise", one_too_many, "it needs 1.50"), ("drop", lambda _: 1500, "A deadline of 1.6 s")],
)
def test_a_round_that_ends_the_run_is_still_charged(tmp_path, on_infeasible, count, said):
    options = {"scenario": HEAVY, "on_infeasible": on_infeasible, "out": tmp_path}
    with pytest.raises(InfeasibleError, match=said):
        train(toy=Clients(4, count=count), rounds=3, **options)
    ledger = load_run(tmp_path)
    assert (ledger.settings["status"], column(ledger, "outcome")) == ("failed", ["discarded"] * 4)
    assert ledger.energy_j > 1.19


@pytest.mark.notes("late")
@pytest.mark.parametrize("cohort", [[3], [2, 3], [0, 1, 3]])
def test_a_few_slow_replies_make_no_deadline_hopeless(cohort):
    toy = Clients(9, count=lambda client: 9000 if client > 1 else 100)
    ledger = train(toy=toy, scenario=HEAVY, selection=lambda _: cohort)
    assert column(ledger, "outcome")[-1] == "late"


def test_known_work_that_is_hopeless_is_refused_before_anything_is_sent():
    with pytest.raises(InfeasibleError, match=r"download 0.004 MB.*within 1 s.*of 3.1 s"):
        train(toy=(toy := Clients(4)), scenario=HEAVY, samples=[10, 1500, 1500, 3000])
    assert toy.configs == []


@pytest.mark.notes("late")
def test_a_guess_of_the_work_drops_nobody():
    # Once 0 and 1 have answered, the mean of the known clients is too slow.
    toy = Clients(8, count=lambda client: [300, 300, 4000][client] if client < 3 else 100)
    turns = iter([[0, 1], [2], [3, 4]])
    ledger = train(toy=toy, rounds=3, scenario=HEAVY, selection=lambda _: next(turns))
    assert column(ledger, "outcome") == ["trained", "trained", "late", "trained", "trained"]


@pytest.mark.notes("late")
def test_a_guess_makes_no_round_late():
    toy = Clients(8, count=lambda client: [300, 300, 4000][client])  # the others raise
    turns = iter([[0, 1], [2], [0, 3]])
    ledger = train(toy=toy, rounds=3, scenario=HEAVY, selection=lambda _: next(turns))
    assert column(ledger, "outcome", 3) == ["trained", "failed"]
    assert ledger.rounds[-1]["late_s"] == 0


def test_a_guess_of_the_upload_stops_no_run(tmp_path):
    model = [np.ones(250_000, np.float32)]  # 0.26 s down at this gain, and over a second up
    loop = Loop(model=model, aggregate=lambda *_: model)
    toy = Clients(2, update=lambda *_: first_model())
    options = {"clients": table(tmp_path, gain_db=[-132, -132]), "scenario": Scenario(deadline_s=1)}
    ledger = train(loop, toy, rounds=2, **options)
    assert column(ledger, "outcome") == ["trained"] * 4
    with pytest.raises(InfeasibleError, match="typical client"):
        train(loop, Clients(2), **options)


@pytest.mark.notes("idle-round")
def test_a_dropout_is_charged_what_it_did_and_tells_the_server_nothing():
    seen = []
    ledger = train(
        loop := Loop(),
        rounds=2,
        scenario=Scenario(dropout=1),
        selection=lambda view: seen.append(view) or [0, 3],
    )
    assert (column(ledger, "outcome", 1), column(ledger, "samples", 1)) == (
        ["dropout"] * 2,
        [50, 80],
    )
    assert loop.arrived == [[], []]
    assert (seen[1].samples.tolist(), np.isnan(seen[1].loss).all()) == ([100] * 4, True)


@pytest.mark.notes("idle-round")
def test_a_cohort_without_data_makes_an_idle_round():
    toy = Clients(4, count=lambda client: 50 * (client > 1), tested=lambda _: 0)
    turns = iter([[0, 1], [1, 2]])
    loop = Loop(evaluates=True)
    ledger = train(loop, toy, rounds=2, selection=lambda _: next(turns))
    assert column(ledger, "outcome") == ["no-data", "no-data", "trained", "trained"]
    assert [(row["trained"], row["failed"]) for row in ledger.rounds] == [(0, 2), (2, 0)]
    assert (loop.arrived, min(column(ledger, "energy_j")) > 0) == ([[], [1, 2]], True)
    with pytest.raises(FlMmimoError, match=r"for 10 rounds. In round 10: 2 no-data"):
        train(toy=toy, rounds=12, selection=lambda _: [0, 1])


@pytest.mark.notes("idle-round")
@pytest.mark.parametrize("seed", range(3))
def test_energy_aware_tries_a_client_without_data_once(seed):
    toy = Clients(20, count=lambda client: 100 * (client % 4 > 0))
    ledger = train(Loop(fraction=0.2), toy, 40, selection="energy-aware", seed=seed)
    empty = [client for client in column(ledger, "client") if client % 4 == 0]
    assert len(empty) == len(set(empty)) > 0
    assert ledger.settings["status"] == "finished"


def test_unavailable_clients_answer_no_probe():
    seen = []

    def asking(view):
        seen.append((view.available, view.ask_losses([*range(12), 12, -1])))
        return view.candidates[:1]

    ledger = train(toy=(toy := Clients()), selection=asking, scenario=Scenario(availability=0.5))
    ((available, losses),) = seen
    assert sorted(toy.asked) == np.flatnonzero(available).tolist() != list(range(12))
    assert np.array_equal(losses[:12], np.where(available, range(12), np.nan), equal_nan=True)
    assert np.isnan(losses[12:]).all()
    outcomes = column(ledger, "outcome", phase="probe")
    assert outcomes == ["answered" if each else "unavailable" for each in available]
    assert [each > 0 for each in column(ledger, "energy_j", phase="probe")] == available.tolist()


def test_nor_do_they_answer_a_charged_evaluation():
    options = {"scenario": Scenario(availability=0.5), "charge_evaluation": True}
    ledger = train(Loop(evaluates=True), toy := Clients(), accuracy_key="score", **options)
    present = [k for k, outcome in enumerate(column(ledger, "outcome")) if outcome == "trained"]
    assert sorted(toy.asked) == present != list(range(12))
    assert ledger.rounds[0]["accuracy"] == pytest.approx(np.mean(present) / 100)


def test_an_evaluation_is_extended_in_batches_and_drops_nobody():
    toy = Clients(25, count=lambda _: 10, tested=lambda _: 9000)
    ledger = train(Loop(evaluates=True), toy, scenario=HEAVY, charge_evaluation=True)
    assert column(ledger, "outcome", phase="evaluate") == ["answered"] * 25
    assert ledger.rounds[0]["latency_s"] == pytest.approx(1 + 2 * 1.25 * 1.5, rel=5e-3)


@pytest.mark.parametrize("on_infeasible", ["drop", "extend", "raise"])
def test_further_schemes_change_nothing_for_the_leading_one(on_infeasible, tmp_path, capsys):
    # The heuristics share one client's uplink power among all, and so miss this deadline.
    cell = Scenario(deadline_s=0.1, local_epochs=1, battery_j=1)
    options = {"scenario": cell, "on_infeasible": on_infeasible, "rounds": 2}
    options["clients"] = table(tmp_path, gain_db=[-100, -135, -135, -136])
    alone, both = (train(design=design, **options) for design in ("sb", "all"))
    assert both.rows_of() == alone.rounds
    assert [row for row in both.clients if row["method"] == "newton"][:4] == alone.clients[:4]
    assert alone.rounds[0]["trained"] == 4
    problem = cell.replace(devices="phone").problem(
        column(alone, "gain_db", 1),
        cycles=column(alone, "cycles", 1),
        downlink_bits=BITS,
        uplink_bits=BITS,
    )
    row = both.rows_of(("sync", "heuristic"))[0]
    needed_s = shortest_s(problem, "sync", "heuristic")
    extends = on_infeasible == "extend"
    assert row["latency_s"] == pytest.approx(needed_s * (1.25 if extends else 1), rel=2e-3)
    allowed_s = row["latency_s"] if extends else 0.1
    assert (row["deadline_s"], row["late_s"]) == pytest.approx(
        (allowed_s, row["latency_s"] - allowed_s)
    )
    print_run(both)
    lines = {line[:16].strip(): line.split()[-1] for line in capsys.readouterr().out.splitlines()}
    assert (lines["sb (newton)"], lines["sync (heuristic)"]) == ("0", "0" if extends else "2")
