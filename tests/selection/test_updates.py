"""What a policy sees of the updates, through every door."""

import math

import numpy as np
import pytest

import either_api
import toy_loop
from fl_mmimo import Run, Scenario
from fl_mmimo_flower import compression_mod
from ledgers import noted
from toy_flower import Toy

MODEL = [np.random.default_rng(0).normal(size=shape).astype("f4") for shape in ((40, 50), 50)]
ALONG, ACROSS = np.linalg.qr(np.random.default_rng(1).normal(size=(2000, 2)))[0].T.reshape(
    2, 40, 50
)
CHANGES = [3 * ALONG, 4 * ACROSS, -ALONG]  # with the weights 10, 20 and 30, the mean is across


def trained(client, model, _=None):
    """The vector moves far, as batch norm's statistics do."""
    return [model[0] + CHANGES[client].astype("f4"), model[1] + 100]


def watching(seen):
    def policy(view):
        seen.append(view.updates)
        return [0, 1, 2]

    return policy


@pytest.mark.parametrize("compression", [None, 8])
@pytest.mark.parametrize("door", ["loop", "message", "legacy"])
def test_sizes_agreement_and_metrics(door, compression):
    toy, seen = Toy(3, None, lambda client: 10 * (client + 1), mods=[compression_mod]), []
    toy.fit = trained  # without the toy's own noise
    toy.metrics = lambda client: {"own": client / 2}
    options = {"rounds": 3, "selection": watching(seen), "compression": compression}
    if door == "loop":
        toy_loop.train(toy_loop.Loop(model=MODEL), toy, **options)
    else:
        either_api.train(door, either_api.Server(model=MODEL), toy, **options)
    nothing, first, second = seen
    assert nothing is None
    assert (first.round, first.clients.tolist(), first.samples.tolist()) == (
        1,
        [0, 1, 2],
        [10, 20, 30],
    )
    assert [each["own"] for each in first.metrics] == [0, 0.5, 1]
    assert first.norms == pytest.approx([3, 4, 1], rel=1e-3)
    assert first.cosines == pytest.approx(np.array([[1, 0, -1], [0, 1, 0], [-1, 0, 1]]), abs=2e-3)
    assert (first.agreement, first.mean_norm) == pytest.approx((-1 / 3, 4 / 3), rel=3e-3)
    assert math.isnan(first.persistence)
    assert second.with_previous == pytest.approx([0, 1, 0], abs=2e-3)
    assert second.persistence == pytest.approx(1, rel=1e-3)


def play(out, rounds, answer=trained, pool=5, **options):
    seen = []

    def policy(view):
        seen.append(view.updates and repr(view.updates.to_dict()))
        return view.best(view.rng.random(pool) + (view.candidates < 3))

    with Run(pool, selection=policy, out=out, resume=True, meter=False, **options) as run:
        model = run.restore(MODEL)
        while run.rounds < rounds:
            this = run.round(model, cohort_size=3)
            for turn in this:
                turn.upload(answer(turn.client, turn.model), samples=5, flops=1e6, loss=math.nan)
            model = this.updates[-1].model if this.updates and answer is trained else model
            run.save(model)
    return seen, run.ledger


@pytest.mark.notes("idle-round")
def test_it_resumes_exactly_and_shows_only_what_arrived(tmp_path):
    options = {"compression": 2, "scenario": Scenario(dropout=0.5)}
    whole, ledger = play(tmp_path / "whole", 12, **options)
    assert [each for r in (3, 4, 12) for each in play(tmp_path / "parts", r, **options)[0]] == whole
    arrived = [row["trained"] for row in ledger.rows_of()][:-1]
    assert 0 in arrived
    assert [(each or "").count("train_loss") for each in whole[1:]] == arrived


def test_its_memory_doesnt_grow_with_the_pool_or_the_rounds(tmp_path):
    sizes = []
    for pool, rounds in ((5, 2), (500, 6)):
        play(tmp_path / str(pool), rounds, pool=pool)
        with np.load(tmp_path / str(pool) / "checkpoint.npz") as saved:
            sizes.append(sum(saved[key].size for key in saved if key.startswith("mean_update")))
    assert sizes == [2000, 2000]


@pytest.mark.notes("unseen-updates")
def test_too_many_updates_are_absent_with_a_note(monkeypatch):
    monkeypatch.setattr("fl_mmimo.selection.updates.MOST_UPDATES", 2)
    seen = []
    with Run(3, "async", selection=watching(seen), meter=False) as run:
        for _ in range(2):
            for turn in run.round(MODEL, cohort_size=3):
                turn.upload(trained(turn.client, turn.model), samples=5, flops=1e6)
    assert seen == [None, None]
    assert noted(run.ledger, "A round had more than")


@pytest.mark.notes("unseen-updates")
@pytest.mark.notes("float64")
def test_replies_that_arent_the_model_are_absent_with_a_note(tmp_path):
    seen, ledger = play(tmp_path, 2, lambda client, model: {"sketch": np.ones(7)})
    assert seen == [None, None]
    assert noted(ledger, "no array that has the name and the shape")


@pytest.mark.parametrize("samples", [(1, 5), (0, 5), (None, 5)])
def test_a_model_of_many_arrays_is_measured_whole_though_in_pieces(monkeypatch, samples):
    def policy(view):
        seen.append(view.updates)
        return [0, 1]

    monkeypatch.setattr("fl_mmimo.selection.updates._VALUES_AT_ONCE", 10)
    monkeypatch.setattr("fl_mmimo.selection.updates.MOST_UPDATES", 2)
    model, seen = {"a": np.ones((3, 4)), "b": np.ones((4, 3))}, []
    changes = np.random.default_rng(2).normal(size=(3, 2, 24)) / 100  # by round and client
    with Run(2, "async", selection=policy, meter=False) as run:
        for own in changes:
            for turn in run.round(model, cohort_size=2):
                a, b = np.split(1 + own[turn.client], 2)
                turn.upload(
                    {"a": a.reshape(3, 4), "b": b.reshape(4, 3)}, samples[turn.client], flops=1e6
                )
    weights = samples if samples[0] else None
    before, mean = (np.average(each, axis=0, weights=weights) for each in changes[:2])
    found, vectors = seen[-1], np.array([*changes[1], mean, before])
    norms = np.linalg.norm(vectors, axis=1)
    cosines = vectors @ vectors.T / np.outer(norms, norms)
    assert [*found.norms, found.mean_norm] == pytest.approx(norms[:3])
    assert found.cosines == pytest.approx(cosines[:2, :2])
    assert [*found.with_previous, found.persistence] == pytest.approx(cosines[3, :3], abs=1e-6)
