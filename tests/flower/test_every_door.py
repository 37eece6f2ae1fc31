"""The same seed, cohorts, work and bytes cost the same joules on both APIs as through `Run`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import either_api
import toy_loop
from fl_mmimo import Scenario
from fl_mmimo_flower import compression_mod
from toy_flower import Toy

MODEL = [np.random.default_rng(0).normal(size=shape).astype("f4") for shape in ((40, 50), 50)]


def clients(obey):
    def update(client, model, _):
        return 1 / 0 if client == 5 else model

    def count(client):
        return (obey and toy.ordered(client)) or 50 + 10 * client

    toy = Toy(8, update, count, mods=[compression_mod])
    toy.metrics = lambda client: {"mmimo-flops": 4e5 * count(client), "mmimo-activations": 9e3}
    return toy


@pytest.mark.notes("estimated-counts", "idle-round", "ignored-order", "unknown-samples")
@settings(max_examples=20)
@given(
    selection=st.sampled_from(["random", "joint", "power-of-choice", "energy-aware"]),
    compression=st.sampled_from([None, "auto"]),
    scenario=st.builds(
        Scenario,
        local_epochs=st.just(2),
        deadline_s=st.sampled_from(["auto", 0.01]),
        battery_j=st.sampled_from([None, 0.01]),
        dropout=st.sampled_from([0, 0.2]),
        availability=st.sampled_from([1, 0.8]),
        time_price_w=st.sampled_from([0, 0.1]),
        devices=st.sampled_from([None, "meizu-16t"]),
        modem_wake_j=st.sampled_from([0, 1e-3]),
    ),
    seed=st.integers(0, 99),
    design=st.sampled_from(["sb", "sb", "fdma", "tdma"]),
    obey=st.booleans(),
)
def test_the_ledgers_are_equal(obey, **options):
    def aggregate(round_, _):
        return [round_ * each for each in MODEL]

    options |= {"rounds": 4, "on_infeasible": "extend"}
    plain = toy_loop.train(toy_loop.Loop(0.5, False, MODEL, aggregate), clients(obey), **options)
    for api in ("message", "legacy"):
        server = either_api.Server(fraction=0.5, model=MODEL, aggregate=aggregate)
        wrapped = either_api.train(api, server, clients(obey), **options)
        assert (wrapped.rounds, wrapped.clients) == (plain.rounds, plain.clients)
