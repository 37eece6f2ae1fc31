"""`Run` as a user's loop meets it: the order of calls, errors midway, stopping and resuming."""

import subprocess
import sys

import numpy as np
import pytest

from fl_mmimo import InfeasibleError, InputError, Run, Scenario, allocate, load_run
from ledgers import column, noted, table
from toy_clients import BITS, Clients, first_model
from toy_loop import Loop, train


def play(run, clients=(0, 1), **figures):
    this = run.round(first_model(), clients)
    for turn in this:
        turn.upload(turn.model, **{"samples": 50, "flops": 4e8} | figures)
    return this


def test_a_round_costs_the_optimum_for_its_flops_and_bytes():
    play(run := Run(5, "async"), np.array([3, 1]), bits=5000)
    load = {"cycles": [1e8] * 2, "downlink_bits": BITS, "uplink_bits": 5000}
    problem = Scenario(devices="phone").problem(column(run.ledger, "gain_db"), **load)
    assert run.ledger.energy_j == allocate(problem, "async").energy_j
    assert column(run.ledger, "cycles_source") == ["reported"] * 2


@pytest.mark.parametrize("clients", [[3, 0, 2], np.array([3, 0, 2]), iter((3, 0, 2))])
def test_turns_and_updates_keep_the_users_order(clients):
    this = play(Run(4), clients)
    assert [(each.client, each.samples) for each in this.updates] == [(3, 50), (0, 50), (2, 50)]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({}, "either its clients"),
        ({"clients": [0], "cohort_size": 1}, "either its clients"),
        ({"clients": [4]}, "no client 4"),
        ({"clients": [-1]}, "no client -1"),
        ({"clients": [1, 1]}, "twice"),
        ({"clients": [0.5]}, "whole numbers"),
        ({"clients": 3}, "whole numbers"),
        ({"clients": [True, False]}, "mask"),
        ({"cohort_size": 0}, "cohort_size"),
    ],
)
def test_a_bad_cohort_is_refused_and_costs_no_round(arguments, said):
    with pytest.raises(InputError, match=said):
        (run := Run(4)).round(first_model(), **arguments)
    assert play(run).number == 1


@pytest.mark.parametrize(
    "figures", [{"samples": -1}, {"flops": np.nan}, {"loss": "x"}, {"bits": []}]
)
def test_a_bad_figure_is_refused_and_the_turn_goes_on(figures):
    for turn in (this := Run(1).round(first_model(), [0])):
        with pytest.raises(InputError, match=next(iter(figures))):
            turn.upload(turn.model, **figures)
        turn.upload(turn.model, samples=1, flops=4e6)
    assert len(this.updates) == 1


def test_a_policy_and_own_clients_exclude_each_other():
    with pytest.raises(InputError, match="Give cohort_size"):
        play(Run(4, selection="random"))


def test_a_probe_needs_a_function_and_may_then_be_tried_again():
    run = Run(6, selection="power-of-choice", meter=False)
    with pytest.raises(InputError, match="probe=lambda"):
        run.round(first_model(), cohort_size=2)
    this = run.round(first_model(), cohort_size=3, probe=lambda client, _: (client, 10, 1e5))
    for turn in this:
        turn.upload(turn.model, samples=10, flops=1e6)
    assert (this.number, this.clients) == (1, (3, 4, 5))
    assert column(run.ledger, "client", phase="probe") == list(range(6))


def test_calls_out_of_order_say_what_comes_first():
    def refused(call, said):
        with pytest.raises(InputError, match=said):
            call()

    this = (run := Run(4)).round(first_model(), [0, 1])
    refused(lambda: this.updates, "too early for updates")
    refused(lambda: this.report(0.5), "too early for report")
    refused(lambda: play(run), "has turns left")
    for turn in this:
        refused(lambda: this.updates, "too early")
        refused(lambda: iter(this), "each turn once")
        if turn.client == 0:
            turn.upload(turn.model, flops=4e6)
            refused(lambda turn=turn: turn.upload(turn.model), "uploaded already")
    refused(lambda: turn.upload(turn.model), "ended when the loop went on")
    refused(lambda: iter(this), "each turn once")
    this.report(0.5)
    refused(lambda: this.report(0.6), "too late for report")
    refused(lambda: run.save(first_model()), "needs a run folder")
    run.close()
    refused(lambda: play(run), "closed")
    assert (column(run.ledger, "outcome"), run.rounds) == (["trained", "failed"], 1)


@pytest.mark.notes("loop-left-early")
def test_leaving_the_turns_early_fails_the_rest_with_a_note():
    for turn in (this := (run := Run(4)).round(first_model(), [0, 1, 2])):
        turn.upload(turn.model, flops=4e6)
        break
    assert [each.client for each in this.updates] == [0]
    assert column(run.ledger, "outcome") == ["trained", "failed", "failed"]
    assert noted(run.ledger, "left early")


@pytest.mark.notes("idle-round")
def test_an_empty_cohort_makes_an_idle_round():
    assert play(run := Run(4), []).updates == []
    assert (run.rounds, run.ledger.energy_j) == (1, 0)


@pytest.mark.notes("idle-round")
def test_an_idle_round_is_recorded_though_its_updates_are_never_read():
    with Run(4, scenario=Scenario(availability=0.2), meter=False) as run:
        for number in range(1, 9):
            for turn in (this := run.round(first_model(), cohort_size=2)):
                turn.upload(turn.model, samples=10, flops=1e6)
            assert number % 2 or run.rounds == this.number
    assert [row["round"] for row in run.ledger.rounds] == list(range(1, 9))
    assert sum(not row["trained"] for row in run.ledger.rounds) > 1


@pytest.mark.notes("idle-round", "updates-unread")
def test_updates_that_are_altered_but_never_read_get_a_note():
    for options, notes in (
        ({}, 0),
        ({"compression": 4}, 1),
        ({"scenario": Scenario(dropout=1)}, 1),
    ):
        with Run(4, **options) as run:
            play(run).report(0.5)
        assert len(noted(run.ledger, "never read")) == notes


def test_a_users_own_bits_are_not_compressed_again():
    (update,) = play(run := Run(4, compression=1), [0], bits=777).updates
    assert column(run.ledger, "uplink_bits") == [777]
    assert column(run.ledger, "downlink_bits")[0] < BITS / 10
    assert update.model[0].tolist() == first_model()[0].tolist()


@pytest.mark.notes("loop-left-early")
@pytest.mark.parametrize(
    ("error", "status"), [(ZeroDivisionError, "failed"), (KeyboardInterrupt, "interrupted")]
)
def test_an_error_in_a_turn_leaves_the_finished_rounds_on_disk(tmp_path, error, status):
    def loop():
        with Run(4, out=tmp_path) as run:
            play(run).report(0.5)
            play(run).report(0.6)
            for _ in run.round(first_model(), [0, 1]):
                raise error

    with pytest.raises(error):
        loop()
    ledger = load_run(tmp_path)
    assert [row["accuracy"] for row in ledger.rounds] == [0.5, 0.6]
    assert ledger.settings["status"] == status
    assert (tmp_path / "accuracy_vs_energy.png").exists()


def test_a_run_that_is_never_closed_has_its_rounds_on_disk(tmp_path):
    assert play(run := Run(4, out=tmp_path)).updates
    assert load_run(tmp_path).rounds == run.ledger.rounds != []


@pytest.mark.notes("conflict")
def test_a_missed_deadline_can_be_caught_and_another_cohort_tried():
    cell = Scenario(deadline_s=1, cycles_per_sample=1e6, local_epochs=1)
    run = Run(3, scenario=cell, samples=[10, 10, 9000], on_infeasible="raise")
    with pytest.raises(InfeasibleError):
        play(run, [0, 2])
    assert (play(run).number, column(run.ledger, "outcome")) == (1, ["trained"] * 2)


def test_a_target_a_budget_and_batteries_each_stop_the_run(tmp_path):
    cell = Scenario(cycles_per_sample=1e7, local_epochs=1)
    free = train(Loop(central=lambda r: {"accuracy": r / 10}), rounds=9, scenario=cell)
    spent_j = max(column(free, "device_j", 1))
    for options, rounds, status in (
        ({"target_accuracy": 0.3, "hold": 3}, 4, "reached the target accuracy"),
        ({"energy_budget_j": free.rounds[1]["cumulative_energy_j"]}, 2, "spent the energy budget"),
        (
            {"clients": table(tmp_path, battery_j=[0, 0, 0, 1.5 * spent_j])},
            1,
            "every battery is flat",
        ),
    ):
        loop = Loop(central=lambda r: {"accuracy": r / 10})
        ledger = train(loop, rounds=9, scenario=cell, **options)
        assert (len(ledger.rounds), ledger.settings["status"]) == (rounds, status)
    play(run := Run(4, energy_budget_j=1e-9))
    with pytest.raises(InputError, match=r"spent the energy budget.*run\.stopped"):
        play(run)


def test_central_accuracy_wins_over_federated_and_a_key_names_it():
    loop = Loop(evaluates=True, central=lambda r: {"auc": r / 10} if r > 1 else None)
    ledger = train(loop, rounds=3, accuracy_key="auc")
    assert [row["accuracy"] for row in ledger.rounds] == [None, 0.2, 0.3]
    assert [row["federated_accuracy"] for row in ledger.rounds] == pytest.approx([0.015] * 3)


@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize("selection", ["joint", "power-of-choice", None])
@pytest.mark.notes("finished")
def test_a_resumed_loop_goes_on_exactly(tmp_path, selection):
    cell = Scenario(deadline_s="auto", availability=0.9, dropout=0.1, battery_j=1)
    options = {"scenario": cell, "selection": selection, "compression": "auto", "meter": False}

    def go_on(out, rounds, unsaved=0):
        loop, toy = Loop(0.3, central=lambda r: {"accuracy": r / 10}), Clients()
        with Run(12, out=tmp_path / out, resume=True, **options) as run:
            loop.model = run.restore(first_model())
            while run.rounds < rounds + unsaved:
                loop.play(run, toy)
                if run.rounds <= rounds:
                    run.save(loop.model)
        return loop.model[0]

    go_on("broken", 2, unsaved=1)
    assert go_on("broken", 5).tolist() == go_on("whole", 5).tolist()
    for name in ("rounds.csv", "clients.csv", "allocations.jsonl"):
        assert (tmp_path / "broken" / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_a_resume_that_cannot_be_exact_is_refused_and_loses_nothing(tmp_path):
    with Run(4, out=tmp_path) as run:
        play(run)
        run.save(first_model())
    with pytest.raises(InputError, match="overwrite"):
        Run(4, out=tmp_path)
    with pytest.raises(InputError, match="seed was 0 and is now 1"):
        Run(4, out=tmp_path, resume=True, seed=1)
    with pytest.raises(InputError, match="num_clients was 4"):
        Run(5, out=tmp_path, resume=True)
    with pytest.raises(InputError, match=r"run\.restore"):
        play(again := Run(4, out=tmp_path, resume=True))
    with pytest.raises(InputError, match="differ in the array"):
        again.restore([np.zeros(3)])
    assert load_run(tmp_path).rounds == run.ledger.rounds


def test_a_whole_run_loads_no_framework(tmp_path):
    program = """
import sys, numpy, fl_mmimo
with fl_mmimo.Run(9, selection="joint", out=sys.argv[1]) as run:
    for turn in (this := run.round([numpy.arange(999.0)], cohort_size=3)):
        turn.upload(turn.model, samples=turn.samples, flops=4e6)
    run.save(this.updates[0].model)
print(sorted({"flwr", "ray", "torch", "jax", "keras", "cvxpy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True) == "[]\n"
