"""Models with more in them than weights train under compression as they do without it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import either_api
import toy_loop
from fl_mmimo import InputError, Run
from fl_mmimo_flower import compression_mod
from ledgers import column, noted
from toy_flower import Toy

RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=(200, 100)).astype("f4")
MEANS = np.resize([52_000, -3.2, 0.4], 30).astype("f4") * RNG.uniform(1, 2, 30).astype("f4")


def journey(door, model, train=lambda model: model, rounds=1, **options):
    """What client 0 received and uploaded in the last round, what arrived of it, and the ledger."""
    seen, options = {}, {"compression": "auto"} | options

    class Own(Toy):
        def fit(self, client, model, config):
            seen["received"], seen["uploaded"] = [a.copy() for a in model], train(model)
            return seen["uploaded"]

    toy = Own(2, mods=[compression_mod], count=lambda client: 8)
    options["selection"] = lambda view: [0]
    if door == "run":
        ledger = toy_loop.train(loop := toy_loop.Loop(model=model), toy, rounds, **options)
        return seen["received"], seen["uploaded"], loop.model, ledger
    server = either_api.Server(model=model, evaluate=1.0)
    toy.evaluated = lambda model: seen.update(arrived=model)
    ledger = either_api.train(door, server, toy, rounds, **options)
    return seen["received"], seen["uploaded"], seen["arrived"], ledger


@pytest.fixture(params=["run", "message", "legacy"])
def door(request):
    return request.param


def moved(array):
    return array + np.random.default_rng(1).normal(0, 0.1, array.shape).astype(array.dtype)


@pytest.mark.notes("no-metric")
def test_means_masks_and_variances_keep_their_meaning_both_ways(door):
    mask, variance = (WEIGHTS > 0.5).astype("f4"), RNG.lognormal(0, 3, 5408).astype("f4")
    model = [WEIGHTS, MEANS, mask, variance]
    received, uploaded, arrived, ledger = journey(
        door, model, lambda m: [moved(m[0]), 1.01 * m[1], m[2][::-1].copy(), 0.1 * m[3][::-1]]
    )
    for at in (1, 2, 3):
        assert np.array_equal(received[at], model[at])
        assert np.array_equal(arrived[at], uploaded[at])
    assert column(ledger, "downlink_bits")[0] < 7 * WEIGHTS.size + 32 * 5438


def test_one_small_mean_among_large_ones_is_kept():
    means = np.append(RNG.uniform(5e4, 9e4, 19), -0.4).astype("f4")
    assert np.array_equal(journey("run", [WEIGHTS, means])[0][1], means)


@pytest.mark.notes("no-metric")
def test_pruned_weights_are_zeros_on_the_server(door):
    def prune(model):
        weights = moved(model[0])
        return [weights * (np.abs(weights) > np.median(np.abs(weights)))]

    _, (uploaded,), (arrived,), ledger = journey(door, [WEIGHTS], prune)
    assert np.array_equal(arrived == 0, uploaded == 0)
    assert (arrived - uploaded).std() < 0.1
    assert column(ledger, "uplink_bits")[0] < 2.2 * WEIGHTS.size


@pytest.mark.notes("no-metric")
def test_what_training_leaves_alone_travels_exactly_from_the_second_round(door):
    model = [WEIGHTS, 0.1 * WEIGHTS[:, :20]]
    received, _, arrived, ledger = journey(door, model, lambda m: [m[0], moved(m[1])], rounds=2)
    assert np.array_equal(received[0], WEIGHTS)
    assert np.array_equal(arrived[0], WEIGHTS)
    assert max(column(ledger, "uplink_bits")) < 3 * model[1].size


@pytest.mark.notes("no-metric")
def test_tied_weights_travel_once_and_stay_tied(door):
    received, _, arrived, ledger = journey(door, [WEIGHTS] * 2, lambda m: [moved(m[1])] * 2)
    assert np.array_equal(*received)
    assert np.array_equal(*arrived)
    assert column(ledger, "downlink_bits") == [pytest.approx(5 * WEIGHTS.size, rel=0.05)]
    uncoded = journey(door, [WEIGHTS] * 2, compression=None)[3]
    assert column(uncoded, "downlink_bits") == [64 * WEIGHTS.size]


@pytest.mark.notes("no-metric", "nothing-to-compress")
def test_a_message_that_coding_would_enlarge_goes_as_it_is(door):
    model = [RNG.normal(size=(3, 4)), RNG.normal(size=3)]
    _, uploaded, arrived, ledger = journey(door, model, lambda m: list(map(moved, m)))
    assert column(ledger, "downlink_bits") == column(ledger, "uplink_bits") == [64 * 15]
    assert (column(ledger, "outcome"), column(ledger, "coding_cycles")) == (["trained"], [0])
    assert np.array_equal(arrived[0], uploaded[0])


@pytest.mark.notes("no-metric")
@pytest.mark.parametrize("exact", [[1], [-1], "1", ["[1-9]"]])
def test_an_array_that_is_listed_as_exact_is_rounded_on_neither_link(door, exact):
    model = [WEIGHTS, 2 * WEIGHTS]
    received, uploaded, arrived, ledger = journey(
        door, model, lambda m: list(map(moved, m)), exact=exact
    )
    assert [np.array_equal(*pair) for pair in zip(received, model, strict=True)] == [False, True]
    assert np.array_equal(arrived[1], uploaded[1])
    distortion = ledger.settings["distortion"]
    error = (received[0] - WEIGHTS).std() / np.median(np.abs(WEIGHTS))
    assert distortion["downlink"] == {"0": pytest.approx(error, rel=0.1), "1": 0}
    assert distortion["uplink"]["0"] > distortion["uplink"]["1"] == 0


def test_an_exact_that_would_do_nothing_is_refused():
    for options, said in (
        ({"exact": ["mean"]}, "no such array"),
        ({"exact": [1.5]}, "exact lists"),
        ({"exact": [0], "compression": None}, "Give compression"),
    ):
        with pytest.raises(InputError, match=said):
            journey("run", [WEIGHTS], **options)


@pytest.mark.notes("distortion")
def test_an_array_that_fares_far_worse_than_the_others_is_named():
    uneven = (WEIGHTS * np.where(np.arange(100) < 15, 40, 1)).astype("f4")
    assert noted(journey("run", [WEIGHTS, uneven, -WEIGHTS[:9]])[3], "the array '1' far more")
    assert not noted(journey("run", [WEIGHTS, -WEIGHTS[:1]], compression=1)[3], "far more")


def test_a_resumed_run_knows_what_is_frozen(tmp_path):
    for _ in range(2):
        with Run(1, compression="auto", out=tmp_path, resume=True) as run:
            model = run.restore({"base": WEIGHTS, "head": 2 * WEIGHTS})
            for turn in (this := run.round(model, [0])):
                turn.upload(turn.model | {"head": moved(turn.model["head"])}, flops=4e6)
            run.save(this.updates[0].model)
    assert np.array_equal(turn.model["base"], WEIGHTS)


@pytest.mark.parametrize("width", [20, 300], ids=["short arrays", "long arrays"])
def test_adam_with_its_moments_averaged_learns_as_it_does_uncoded(width):
    rng = np.random.default_rng(2)
    features = rng.normal(size=(2000, 100)) * 10 ** rng.uniform(-5, 0, 100)
    wanted = features @ rng.normal(0, 0.1, (100, width))

    wanted += rng.normal(0, 0.03, wanted.shape)

    def loss(compression):
        run = Run(4, compression=compression, meter=False)
        model = [
            0.01 * np.random.default_rng(3).normal(size=(100, width)),
            *np.zeros((2, 100, width)),
        ]
        for _ in range(12):
            for turn in (this := run.round(model, range(4))):
                (weights, first, second), own = turn.model, slice(turn.client, None, 4)
                for _ in range(5):
                    gradient = features[own].T @ (features[own] @ weights - wanted[own]) / 500
                    first, second = 0.9 * first + 0.1 * gradient, 0.99 * second + 0.01 * gradient**2
                    weights = weights - 0.01 * first / (np.sqrt(second) + 1e-8)
                turn.upload([weights, first, second], samples=500, flops=4e6)
            model = list(np.mean([update.model for update in this.updates], axis=0))
        return np.mean((features @ model[0] - wanted) ** 2)

    assert loss("auto") < 1.2 * loss(None)


VALUES = st.sampled_from([0.0, 2.0**-100, 2.0**100]) | st.floats(-100, 100, width=32)


@pytest.mark.notes("nothing-to-compress")
@given(arrays.arrays("f4", 20, elements=VALUES), st.sampled_from([1, 1000]), st.booleans())
def test_zeros_stay_and_no_sign_appears_that_an_array_lacks(pattern, repeats, one_sign):
    noise = np.random.default_rng(4).uniform(1, 2, (2, 20 * repeats)).astype("f4")
    first, second = (np.tile(np.abs(pattern) if one_sign else pattern, repeats) * n for n in noise)
    (got,), _, (arrived,), _ = journey("run", [first], lambda _: [second], compression=1)
    for sent, came in ((first, got), (second, arrived)):
        assert not came[sent == 0].any()
        if sent.min() >= 0:
            assert came == pytest.approx(sent, rel=0.008, abs=1e-44)
