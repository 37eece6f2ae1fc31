"""The adaptive policy, against toy clients whose losses and updates follow a script."""

from collections import Counter

import numpy as np
import pytest

from fl_mmimo import InputError, Run, Scenario, load_run
from fl_mmimo.report.scores import jain_index
from fl_mmimo.selection.adaptive import adaptive
from ledgers import column, table

MODEL = np.random.default_rng(0).normal(size=(20, 50)).astype("f4")
# The tiny model makes bits cheap, so a long access stands in for a turn's fixed cost.
REAL = Scenario.load("5g-phones", devices="pixel-3", cycles_per_sample=3e6, access_s=0.02)
AXES = np.eye(MODEL.size, dtype="f4").reshape(-1, *MODEL.shape)


def steady(client, steps, round_):
    return AXES[0] * steps**0.5


def own_way(client, steps, round_):
    return AXES[client] * steps**0.5


def play(rounds, selection="adaptive", update=steady, loss=lambda passes: 1.0, **options):
    """`update` gives a client's change, and `loss` its loss after so many passes over its data."""
    options = {"scenario": REAL, "samples": [400] * 30, "design": "async"} | options
    held, size = options["samples"], options.pop("cohort_size", 10)
    with Run(len(held), selection=selection, meter=False, **options) as run:
        seen = Counter()
        for row in run.ledger.clients:
            seen[row["client"]] += row["samples"]
        if options.get("resume"):
            run.restore(MODEL)
        while run.rounds < rounds:
            for turn in (this := run.round(MODEL, cohort_size=size)):
                change = update(turn.client, turn.samples / 32, this.number)
                own_loss = loss(seen[turn.client] / held[turn.client])
                turn.upload(
                    turn.model + change, turn.samples, own_loss, trained_samples=turn.samples
                )
                seen[turn.client] += turn.samples
            assert len(this.updates) <= size
            if options.get("resume"):
                run.save(MODEL)
    return run.ledger


def woken(ledger):
    return sum(map(bool, ledger.participation()))


def test_it_keeps_the_largest_clients_awake_for_short_compressed_turns():
    ledger = play(5, samples=[300] * 24 + [3000] * 6)
    cohorts = {tuple(column(ledger, "client", round_)) for round_ in range(1, 6)}
    assert len(cohorts) == 1
    assert 3 <= len(cohort := cohorts.pop()) <= 6
    assert min(cohort) >= 24
    assert set(column(ledger, "samples")) <= {64, 96}
    assert ledger.settings["compression"] == "auto"
    assert max(column(ledger, "uplink_bits")) < 32 * MODEL.size / 2
    assert not ledger.settings["notes"]


def test_it_wakes_others_once_the_loss_says_that_the_data_is_used_up():
    lasting = play(45, update=own_way)
    fading = play(45, update=own_way, loss=lambda passes: 0.3**passes)
    assert woken(lasting) == lasting.rounds[0]["trained"]
    assert woken(fading) >= 2 * fading.rounds[0]["trained"]
    assert sum(row["wait_s"] > 0.5 for row in fading.rounds) <= 4  # newcomers come together


def test_it_leaves_data_whose_loss_settles_at_half_that_of_fresh_data():
    ledger = play(30, update=own_way, loss=lambda passes: 1.0 if passes < 1 else 0.5)
    assert woken(ledger) == 2 * ledger.rounds[0]["trained"]


@pytest.mark.parametrize("loss", [None, 0.0, -1.0])
def test_without_a_usable_loss_it_goes_by_the_passes(loss):
    ledger = play(30, loss=lambda passes: loss, samples=[100] * 30)
    assert woken(ledger) > ledger.rounds[0]["trained"]


def test_with_a_free_modem_it_starts_small_and_changes_clients(tmp_path):
    free = Scenario.load("measured-phones", cycles_per_sample=3e6)
    ledger = play(6, scenario=free, clients=table(tmp_path, gain_db=[-100] * 30))
    assert ([row["trained"] for row in ledger.rounds], woken(ledger)) == ([2] * 6, 12)


def test_the_cohort_doubles_only_while_successive_updates_disagree():
    noisy = play(45, update=lambda client, steps, round_: AXES[round_])
    sizes = [row["trained"] for row in noisy.rounds]
    assert sorted(set(sizes)) == [sizes[0], min(2 * sizes[0], 10)]
    assert {row["trained"] for row in play(45).rounds} == {sizes[0]}


def turn_lengths(update, rounds):
    """Each round's steps. Rounds 6, 9, 14, 20 and 30 try twice as many."""
    ledger = play(rounds, update=update, samples=[9000] * 30)
    return [column(ledger, "samples", round_)[0] / 32 for round_ in range(1, rounds + 1)]


def test_turns_grow_while_the_optimiser_gains_from_it_and_no_further():
    def with_momentum(client, steps, round_):
        return AXES[0] * (steps**2 if steps <= 8 else 8 * steps) / 64

    assert turn_lengths(steady, 10) == [2] * 5 + [4, 2, 2, 4, 2]
    assert turn_lengths(with_momentum, 16)[4:] == [2, 4, 4, 4, 8, 8, 8, 8, 8, 16, 8, 8]


def test_turns_shrink_again_once_longer_ones_gain_nothing():
    def early_plateau(client, steps, round_):
        return AXES[0] * (steps**2 if round_ < 11 else 1)

    assert turn_lengths(early_plateau, 21)[12:] == [8, 16, 4, 4, 4, 4, 4, 8, 2]


def test_a_trial_that_the_deadline_cuts_short_changes_nothing():
    def jump(client, steps, round_):
        return AXES[0] * (9 if round_ == 6 else 1)

    def policy(view):
        orders = adaptive(view)
        kept.append(view.state.get("steps", 0))
        return orders

    kept = []
    ledger = play(7, policy, jump, scenario=REAL.replace(deadline_s=0.13), compression="auto")
    assert (set(column(ledger, "samples")), kept) == ({32}, [0] * 7)


def test_a_client_that_has_left_is_forgotten_and_called_back():
    ledger = play(110, loss=lambda passes: 1.0 if passes < 1 else 0.01, samples=[200] * 12)
    rounds = [[r["round"] for r in ledger.clients if r["client"] == c] for c in range(12)]
    assert sum(np.diff(own).max() > 5 for own in rounds) >= 6


def test_it_keeps_a_rare_client_and_one_of_those_that_are_alike():
    def update(client, steps, round_):
        first.append(client)
        return AXES[int(client == first[0]) if client in first[:4] else client + 2]

    first = []
    ledger = play(40, update=update, loss=lambda passes: 0.3**passes)
    cohorts = [set(column(ledger, "client", round_)) for round_ in range(1, 41)]
    stayed = cohorts[0] & next(cohort for cohort in cohorts if cohort != cohorts[0])
    assert first[0] in stayed
    assert len(stayed) == 2


def test_a_cohort_that_is_all_alike_leaves_as_one():
    ledger = play(45, loss=lambda passes: 0.3**passes)
    assert not set(column(ledger, "client", 1)) & set(column(ledger, "client", 45))


def test_breadth_trades_joules_for_participation():
    narrow, wide = (play(25, f"adaptive:breadth={each}") for each in (0, 0.5))
    assert jain_index(wide.participation()) > 2 * jain_index(narrow.participation())
    assert wide.energy_j > narrow.energy_j
    with pytest.raises(InputError, match="breadth must be from 0 to 1"):
        play(1, "adaptive:breadth=2")


@pytest.mark.notes("no-effect")
def test_it_asks_nobody_who_lacks_the_battery_or_the_time(tmp_path):
    columns = {
        "battery_j": [0.5, 0.5, 99, 99, 99, 99],
        "gain_db": [-90, -90, -150, -100, -100, -100],
    }
    options = {"clients": table(tmp_path, **columns), "samples": [9000] * 3 + [400] * 3}
    ledger = play(9, scenario=REAL.replace(deadline_s=0.13), **options)
    assert set(column(ledger, "client")) == {3, 4, 5}
    assert set(column(ledger, "outcome")) == {"trained"}
    assert set(column(ledger, "samples")) == {32}


def test_it_resumes_exactly_in_the_middle_of_a_trial(tmp_path):
    def update(client, steps, round_):
        return (AXES[client % 3] + AXES[round_ + 3]) * steps**1.5

    options = {"update": update, "loss": lambda passes: 0.1**passes, "resume": True}
    options["scenario"] = REAL.replace(dropout=0.1, availability=0.95)
    for out, rounds in (("whole", 16), ("parts", 6), ("parts", 8), ("parts", 16)):
        play(rounds, out=tmp_path / out, **options)
    assert load_run(tmp_path / "parts").clients == load_run(tmp_path / "whole").clients


def test_diverged_training_and_a_pool_of_one_dont_stop_it():
    nan = float("nan")
    ledger = play(10, update=lambda *_: nan * AXES[0], loss=lambda _: nan, samples=[50])
    assert [row["trained"] for row in ledger.rounds] == [1] * 10


def test_a_fixed_pool_is_the_largest_clients_in_every_round():
    ledger = play(3, "fixed-pool:samples=96", samples=[100, 900, 300, 800, 200], cohort_size=2)
    assert (column(ledger, "client"), set(column(ledger, "samples"))) == ([1, 3] * 3, {96})
