"""The adaptive policy, against toy clients whose updates point the way of their labels."""

import numpy as np
import pytest

from fl_mmimo import InputError, Run, Scenario, load_run
from fl_mmimo.report.scores import jain_index
from ledgers import column, table
from programs import EXAMPLES

MODEL = np.random.default_rng(0).normal(size=(20, 50)).astype("f4")
# The tiny model makes bits cheap, so a long access stands in for a turn's fixed cost.
REAL = Scenario.load("5g-phones", devices="pixel-3", cycles_per_sample=3e6, access_s=0.02)
AXES = np.eye(MODEL.size, dtype="f4").reshape(-1, *MODEL.shape)


def play(
    rounds, selection="adaptive:batch=64", label=lambda client: client, cohort_size=10, **options
):
    options = {"scenario": REAL, "samples": [4000] * 30, "server_step": "muon"} | options
    with Run(len(options["samples"]), "async", selection=selection, meter=False, **options) as run:
        run.restore(MODEL)
        while run.rounds < rounds:
            for turn in (this := run.round(MODEL, cohort_size=cohort_size)):
                batches.add((turn.samples, turn.batch))
                new = turn.model + AXES[label(turn.client)]
                turn.upload(new, turn.samples, trained_samples=turn.samples)
            assert this.next_model.shape == MODEL.shape
            if options.get("resume"):
                run.save(MODEL)
    return run.ledger


batches = set()


def cohort(ledger, round_):
    return set(column(ledger, "client", round_))


def test_it_keeps_the_largest_clients_awake_for_short_compressed_turns():
    batches.clear()
    cell = REAL.replace(cycles_per_sample=3e5)
    ledger = play(5, "adaptive", scenario=cell, samples=[300] * 20 + [3000] * 10)
    assert [cohort(ledger, n) for n in range(1, 6)] == [set(range(20, 30))] * 5
    assert (batches, ledger.settings["compression"]) == ({(128, 64)}, "auto")


def test_dear_samples_get_smaller_batches():
    found = []
    for cycles in (3e5, 2e6, 3e8):
        batches.clear()
        play(1, "adaptive", scenario=REAL.replace(cycles_per_sample=cycles))
        found += batches
    cheap, (samples, batch), dear = found
    assert (cheap, dear) == ((128, 64), (32, 16))
    assert samples == 2 * batch
    assert 16 < batch < 64


def test_its_settings_and_its_longer_turns_without_a_step():
    batches.clear()
    ledger = play(1, "adaptive:batch=16,bits=false", server_step=None)
    assert (batches, ledger.settings["compression"]) == ({(256, 16)}, None)
    for cycles in (3e5, 3e7):
        play(1, "adaptive", server_step=None, scenario=REAL.replace(cycles_per_sample=cycles))
    assert batches == {(256, 16), (512, 32), (128, 8)}


def test_it_swaps_twins_until_the_cohort_covers_the_labels():
    ledger = play(120, label=lambda client: client % 8, samples=[40_000] * 60)
    assert len({client % 8 for client in cohort(ledger, 1)}) < 8
    assert len(cohort(ledger, 2)) == len({client % 8 for client in cohort(ledger, 1)})
    assert {client % 8 for client in cohort(ledger, 120)} == set(range(8))


def test_clients_that_are_all_alike_make_a_small_cohort():
    assert [row["trained"] for row in play(2, label=lambda _: 0).rounds] == [10, 4]


def test_it_moves_on_once_data_is_used_up_and_wakes_newcomers_together():
    ledger = play(70, samples=[200] * 30)
    assert cohort(ledger, 1) == cohort(ledger, 20)  # 13 passes
    assert not cohort(ledger, 1) & cohort(ledger, 35)
    awake = [cohort(ledger, n) | cohort(ledger, n - 1) for n in range(70)]
    woken = [len(cohort(ledger, n + 1) - awake[n]) for n in range(1, 70)]
    assert min(filter(None, woken)) >= 3


@pytest.mark.notes("no-effect")
def test_it_passes_over_weak_links():
    gains_db = [-100] * 10 + [-150] * 5
    assert cohort(play(1, clients={"gain_db": gains_db}, samples=[400] * 15), 1) == set(range(10))


def test_breadth_trades_joules_for_participation():
    narrow, wide = (
        play(40, f"adaptive:batch=64,breadth={each}", samples=[400] * 30) for each in (0, 0.5)
    )
    assert jain_index(wide.participation()) > 1.5 * jain_index(narrow.participation())
    with pytest.raises(InputError, match="breadth must be from 0 to 1"):
        play(1, "adaptive:breadth=2")


@pytest.mark.notes("no-effect")
def test_it_asks_nobody_who_lacks_the_battery_or_the_time(tmp_path):
    columns = {
        "battery_j": [0.5, 0.5, 99, 99, 99, 99],
        "gain_db": [-90, -90, -150, -100, -100, -100],
    }
    options = {"clients": table(tmp_path, **columns), "samples": [9000] * 3 + [400] * 3}
    ledger = play(9, scenario=REAL.replace(deadline_s=0.2), **options)
    assert set(column(ledger, "client")) == {3, 4, 5}
    assert set(column(ledger, "outcome")) == {"trained"}
    assert set(column(ledger, "samples")) == {64}


def test_it_resumes_exactly(tmp_path):
    options = {"label": lambda client: client % 7, "resume": True}
    options["selection"] = "adaptive"
    options["scenario"] = REAL.replace(dropout=0.1, availability=0.8)
    for out, rounds in (("whole", 16), ("parts", 1), ("parts", 8), ("parts", 16)):
        play(rounds, out=tmp_path / out, **options)
    assert load_run(tmp_path / "parts").clients == load_run(tmp_path / "whole").clients


@pytest.mark.parametrize(("pool", "cohort_size"), [(1, 10), (30, 1), (3, 2)])
def test_tiny_pools_and_cohorts_dont_stop_it(pool, cohort_size):
    ledger = play(60, samples=[20] * pool, cohort_size=cohort_size, label=lambda _: 0)
    assert {row["trained"] for row in ledger.rounds} == {min(pool, cohort_size)}


def test_a_fixed_pool_is_the_largest_clients_in_every_round():
    ledger = play(3, "fixed-pool:samples=96", samples=[100, 900, 300, 800, 200], cohort_size=2)
    assert (column(ledger, "client"), set(column(ledger, "samples"))) == ([1, 3] * 3, {96})


@pytest.mark.parametrize("scenario", ["paper", "5g-phones"])
def test_the_manuals_first_policy_chooses_several_clients_on_any_cell(scenario):
    cell = Scenario.load(scenario, devices="pixel-3", cycles_per_sample=3e3, local_epochs=1)
    policy = f"{EXAMPLES / 'my_policy.py'}:patient_and_cheap"
    with Run(30, "async", selection=policy, scenario=cell, samples=[600] * 30) as run:
        for turn in run.round(MODEL, cohort_size=10):
            turn.upload(turn.model)
    assert 2 <= run.ledger.rounds[0]["trained"] < 10
