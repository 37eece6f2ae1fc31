"""Work is counted, stated or declared. An update's weight is no evidence of it."""

import numpy as np
import pytest
import torch

from fl_mmimo import InputError, Order, Run, Scenario, load_run
from ledgers import column, noted

MODEL = np.random.default_rng(0).normal(size=(50, 100)).astype("f4")
DECLARED = Scenario(cycles_per_sample=1e5, local_epochs=2, samples=600)


def played(upload, rounds=1, model=MODEL, **options):
    """The ledger of a run whose clients give `upload(turn)` as the arguments of their uploads."""
    with Run(20, "async", **options) as run:
        for _ in range(rounds):
            for turn in run.round(model, cohort_size=4):
                turn.upload(turn.model, **upload(turn))
    return run.ledger


def order_of(samples):
    return lambda view: [Order(0, samples=samples(view.round))]


@pytest.mark.notes("loop-left-early")
@pytest.mark.parametrize(
    ("model", "meter", "line"),
    [
        (MODEL, True, "give upload flops="),
        (MODEL, False, "give upload flops="),
        (torch.zeros(3, 3), False, "leave the run's meter on"),
    ],
)
def test_unknown_work_stops_the_run_at_its_first_upload(model, meter, line, tmp_path):
    turns = []
    with pytest.raises(InputError, match=line):
        played(lambda t: turns.append(t) or {"samples": 600}, 3, model, meter=meter, out=tmp_path)
    assert (len(turns), load_run(tmp_path).rounds) == (1, [])


def test_a_probe_of_unknown_work_stops_the_run_too():
    run = Run(4, selection="power-of-choice")
    with pytest.raises(InputError, match=r"return \(figure, samples, flops\)"):
        run.round(MODEL, cohort_size=2, probe=lambda client, model: (1.0, 600))


@pytest.mark.notes("cpu-time")
@pytest.mark.notes("cpu-time")
@pytest.mark.parametrize("meter", [True, False])
def test_cpu_time_is_a_request_and_yields_to_a_statement(meter):
    ledger = played(lambda t: {"flops": 4e6} if t.client % 2 else {}, 3, cpu_time=True, meter=meter)
    sources = dict(zip(column(ledger, "client"), column(ledger, "cycles_source"), strict=True))
    assert sources == {client: "reported" if client % 2 else "cpu-time" for client in sources}


@pytest.mark.parametrize(
    ("options", "stated"),
    [
        ({}, {"flops": 4e8}),
        ({"scenario": DECLARED}, {}),
        ({"scenario": DECLARED.replace(samples=None)}, {"held_samples": 600}),
        ({"scenario": Scenario(cycles_per_sample=1e5)}, {"trained_samples": 1200}),
    ],
)
def test_the_weight_changes_no_joule(options, stated):
    weights = (None, 0.01, 19, 600)
    assert (
        len(
            {played(lambda _, n=n: stated | {"samples": n}, 2, **options).energy_j for n in weights}
        )
        == 1
    )


@pytest.mark.notes("loop-left-early")
@pytest.mark.parametrize(
    ("changes", "selection", "said"),
    [
        ({"samples": None}, None, r"how many samples it holds.* samples=\[\.\.\.\]"),
        ({"local_epochs": None}, None, "how many epochs.* local_epochs"),
        ({}, order_of(lambda _: 64), "whether it obeyed its order of 64"),
    ],
)
@pytest.mark.parametrize("weight", [64, 600])
def test_declared_work_stops_where_its_samples_are_unclear(changes, selection, said, weight):
    options = {"scenario": DECLARED.replace(**changes), "selection": selection}
    with pytest.raises(InputError, match=f"{said}.* trained_samples="):
        played(lambda _: {"samples": weight}, **options)


@pytest.mark.notes("ignored-order")
@pytest.mark.notes("ignored-order")
@pytest.mark.parametrize(("counted", "samples"), [(70, 64), (1000, 1200)])
def test_under_an_order_a_count_tells_which_declared_turn_was_taken(counted, samples):
    options = {"scenario": DECLARED, "selection": order_of(lambda _: 64)}
    ledger = played(lambda _: {"samples": 600, "flops": 4e5 * counted}, **options)
    assert column(ledger, "cycles") == [1e5 * samples]
    assert bool(noted(ledger, "ignored its order")) == (samples != 64)


@pytest.mark.notes("estimated-counts", "updates-unread")
@pytest.mark.notes("estimated-counts")
def test_an_obedient_client_may_give_any_weight_and_adaptive_keeps_its_course():
    def run(weight):
        def upload(turn):
            return {"samples": weight(turn), "loss": 1.0, "flops": 3e4 * turn.samples}

        options = {"scenario": "5g-phones", "selection": "adaptive", "samples": [600] * 20}
        return played(upload, 15, **options)

    as_in_the_readme, as_ordered = run(lambda _: 600), run(lambda turn: turn.samples)
    assert as_in_the_readme.clients == as_ordered.clients
    assert set(column(as_in_the_readme, "samples_source")) == {"ordered"}


@pytest.mark.notes("ignored-order")
@pytest.mark.notes("ignored-order")
def test_the_same_work_under_another_order_shows_that_orders_are_ignored():
    policy = order_of(lambda round_: 64 if round_ < 3 else 128)
    assert not played(lambda _: {"flops": 4e8}, 2, selection=policy).settings["notes"]
    ledger = played(lambda _: {"flops": 4e8}, 4, selection=policy)
    assert noted(ledger, "Client '0' in round 3 was to train on 128")
    assert column(ledger, "cycles") == [1e8] * 4


@pytest.mark.notes("ignored-order")
@pytest.mark.notes("ignored-order")
def test_more_steps_than_samples_show_it_at_once():
    layer = torch.nn.Linear(8, 8)

    def train(_):
        for _ in range(12):
            layer(torch.ones(32, 8)).sum().backward()
            torch.optim.SGD(layer.parameters(), lr=0.1).step()
        return {}

    assert noted(played(train, 1, layer, selection=order_of(lambda _: 8)), "ignored its order")


@pytest.mark.notes("idle-round")
@pytest.mark.notes("idle-round")
def test_before_any_reply_a_silent_client_is_charged_no_invented_work():
    with Run(4) as run:
        assert not [turn.client for turn in run.round(MODEL, [0, 1])][2:]
    assert (column(run.ledger, "flops"), column(run.ledger, "outcome")) == ([0, 0], ["failed"] * 2)


def test_a_fixed_pool_is_the_largest_clients_or_a_refusal():
    with pytest.raises(InputError, match=r"samples=\[\.\.\.\]"):
        played(lambda _: {"flops": 1e6}, selection="fixed-pool")
    ledger = played(lambda _: {"flops": 1e6}, selection="fixed-pool", samples=range(1, 21))
    assert column(ledger, "client") == [16, 17, 18, 19]
