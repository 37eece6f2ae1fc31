"""Turns at once, a model for each client, split learning, and rounds without a download."""

import pickle
import re
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from fl_mmimo import InputError, Meter, Run, Scenario
from fl_mmimo.common.offline import ray_cluster
from programs import EXAMPLES, run

sys.path.append(str(EXAMPLES))
import process_pool

COHORT, MODEL = [7, 2, 11, 4], [np.ones(50_000, "f4")]


def played(take_turns, rounds=2, **options):
    torch.manual_seed(0)
    weights = process_pool.network().state_dict()
    with Run(20, **options) as charged:
        for _ in range(rounds):
            take_turns(this := charged.round(weights, cohort_size=5))
            weights = {key: sum(u.model[key] for u in this.updates) / 5 for key in weights}
    return charged.ledger, weights["0.weight"].tolist()


def serially(this):
    for turn in this:
        turn.upload(process_pool.train(turn.client, turn.model)[0], samples=256)


def take(turn):
    weights, work = process_pool.train(turn.client, turn.model)
    turn.upload(weights, samples=256, work=pickle.loads(pickle.dumps(work)))


def in_threads(this):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(take, this.turns[::-1]))


@pytest.mark.parametrize("options", [{}, {"compression": "auto", "scenario": "5g-phones"}])
def test_threads_give_the_rows_and_the_weights_of_the_serial_loop(options):
    (ours, weights), (serial, wanted) = played(in_threads, **options), played(serially, **options)
    assert (ours.clients, weights) == (serial.clients, wanted)


def test_ray_tasks_give_them_too():
    def on_ray(this):
        tasks = [(turn, task.remote(turn.client, turn.model)) for turn in this.turns]
        for turn, result in tasks[::-1]:
            weights, work = ray.get(result)
            turn.upload(weights, samples=256, work=work)

    with ray_cluster(None) as ray:
        task = ray.remote(process_pool.train)
        assert played(on_ray, 1)[0].clients == played(serially, 1)[0].clients


def test_the_example_of_a_process_pool_prints_the_joules_of_the_serial_loop():
    printed = run(sys.executable, EXAMPLES / "process_pool.py").stdout
    assert re.search(r"newton\)? (\S+) J|sb (\S+) J", printed).group().split()[-2] == (
        f"{played(serially, 5)[0].energy_j:.4g}"
    )


def test_an_open_turn_without_work_names_the_meter():
    (turn,) = Run(3).round(nn.Linear(3, 3), [1]).turns
    with pytest.raises(InputError, match=r"work=meter\.work"):
        turn.upload(turn.model)


def test_a_metered_turn_is_refused_in_another_thread():
    for turn in Run(3).round(MODEL, [1]):
        with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match=r"this\.turns"):
            pool.submit(turn.upload, MODEL, flops=1e6).result()


def echoed(model=MODEL, models=None, stated=None, **options):
    with Run(20, **options) as charged:
        received = {}
        for turn in charged.round(model, COHORT, models=models):
            received[turn.client] = turn.model
            turn.upload(turn.model if models else MODEL, flops=1e8, **stated or {})
    return charged.ledger, received


@pytest.mark.parametrize("as_function", [False, True])
def test_each_client_is_sent_and_charged_its_own_model(as_function):
    own = {client: [np.full(1000 * client, client, "f4")] for client in COHORT}
    ledger, received = echoed(models=own.get if as_function else own)
    assert all(np.array_equal(received[client], own[client]) for client in COHORT)
    assert {r["client"]: r["downlink_bits"] for r in ledger.clients} == {c: 32e3 * c for c in own}
    assert echoed(models=dict.fromkeys(COHORT, MODEL))[0].energy_j == echoed()[0].energy_j


@pytest.mark.notes("whole-mapping")
def test_a_mapping_of_models_in_the_place_of_the_model_gets_a_note():
    assert echoed(dict.fromkeys(COHORT, MODEL))[0].settings["note_codes"] == ["whole-mapping"]


@pytest.mark.parametrize("design", ["sync", "async", "sb", "fdma", "tdma"])
def test_no_download_is_charged_if_the_scenario_or_the_turn_says_so(design):
    by_turn = echoed(stated={"downlink_bits": 0}, design=design)[0]
    by_scenario = echoed(scenario=Scenario(downlink_bits=0), design=design)[0]
    assert by_turn.rounds == by_scenario.rounds
    assert by_turn.rounds[0]["downlink_j"] == by_turn.rounds[0]["downlink_bits"] == 0
    assert by_turn.energy_j < echoed(design=design)[0].energy_j


@pytest.mark.parametrize("detaches", [False, True])
def test_split_learning_is_charged_the_clients_half(detaches):
    lower, upper = nn.Linear(8, 16), nn.Linear(16, 500)
    optimiser = torch.optim.SGD([*lower.parameters(), *upper.parameters()], 0.1)
    for turn in (charged := Run(1)).round(lower, [0]):
        for _ in range(3):
            cut = lower(torch.ones(4, 8))
            with turn.paused():
                sent = cut.detach().requires_grad_() if detaches else cut
                loss = upper(sent).sum()
                if detaches:
                    loss.backward()
            cut.backward(sent.grad) if detaches else loss.backward()
            torch.optim.SGD(lower.parameters(), 0.1).step()
            with turn.paused():
                torch.optim.SGD(upper.parameters(), 0.1).step()
            optimiser.zero_grad()
        turn.upload(lower, bits=5e6, downlink_bits=14.8e6)
    (row,) = charged.ledger.clients
    assert (row["flops"], row["parameter_updates"]) == (3 * 2 * 2 * 4 * 8 * 16, 3 * 9 * 16)
    assert (row["downlink_bits"], row["uplink_bits"]) == (14.8e6, 5e6)


def test_a_cohort_with_replacement_works_as_its_error_says():
    with pytest.raises(InputError, match="Counter"):
        Run(5).round(MODEL, [3, 1, 3])
    for turn in (this := Run(5).round(MODEL, draws := Counter([3, 1, 3]))):
        turn.upload(turn.model, samples=draws[turn.client], flops=1e8)
    assert [(each.client, each.samples) for each in this.updates] == [(3, 2), (1, 1)]


def test_the_meter_must_have_ended():
    with Meter() as meter, pytest.raises(InputError, match="has ended"):
        _ = meter.work
