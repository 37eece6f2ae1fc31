"""Without a stated deadline nobody is dropped, and a round takes the time worth its price."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import InfeasibleError, Run, Scenario, allocate, load_run
from fl_mmimo.report.tables import print_run
from ledgers import column, noted, table
from programs import EXAMPLES, cli

TINY = np.zeros(10, "f4")  # the uploads state their bits
LARGE = np.zeros(2_000_000, "f4")


def charged(model=LARGE, rounds=1, pool=100, cohort=10, work=1.0, bits=None, **options):
    """A dense model's run of two epochs over 600 samples."""
    with Run(pool, meter=False, **options) as run:
        for _ in range(rounds):
            for turn in run.round(model, cohort_size=cohort):
                turn.upload(TINY, 600, flops=work * 7200 * model.size, bits=bits or 32 * model.size)
    return run.ledger


def test_a_bare_run_drops_nobody_and_its_seeds_agree():
    ledgers = [charged(rounds=20, seed=seed, design="async") for seed in range(8)]
    assert {row["outcome"] for each in ledgers for row in each.clients} == {"trained"}
    assert all(row["late_s"] == 0 for each in ledgers for row in each.rounds)
    joules = [each.energy_j for each in ledgers]
    assert max(joules) < 1.5 * min(joules)


def test_less_work_and_fewer_bits_show_as_a_saving():
    whole_j = charged(rounds=3).energy_j
    assert charged(rounds=3, work=0.5).energy_j < 0.9 * whole_j
    assert charged(rounds=3, bits=8 * LARGE.size).energy_j < 0.9 * whole_j


@given(
    size=st.integers(3, 7).map(lambda power: 3 * 10 ** (power - 1)),
    design=st.sampled_from(["sync", "async"]),
    price_w=st.sampled_from([0.01, 0.5, 20]),
    circuit_w=st.sampled_from([0, 1]),
    static_w=st.sampled_from([0, 0.3]),
    seed=st.integers(0, 99),
)
def test_no_deadline_gives_less_energy_and_overtime(
    size, design, price_w, circuit_w, static_w, seed
):
    cell = Scenario(
        devices="phone", cpu_static_w=static_w, overtime_price_w=price_w, bs_circuit_w=circuit_w
    )
    ledger = charged(np.zeros(size, "f4"), cohort=4, design=design, scenario=cell, seed=seed)
    (row,) = ledger.rounds
    problem = cell.problem(
        column(ledger, "gain_db"), cycles=column(ledger, "cycles"), downlink_bits=32 * size
    )
    own_j = row["energy_j"] + price_w * max(row["latency_s"] - 1, 0)
    for deadline_s in (1, *row["latency_s"] * np.array([0.5, 0.9, 1.01, 1.1, 2])):
        try:
            other = allocate(replace(problem, deadline_s=deadline_s), design)
        except InfeasibleError:
            continue
        assert own_j <= (other.energy_j + price_w * max(other.latency_s - 1, 0)) * (1 + 1e-5)


def test_a_small_model_takes_its_free_second_as_under_the_papers_deadline():
    cells = Scenario(), Scenario(deadline_s=1, lowest_gain_db=-128)
    free, stated = (charged(np.zeros(20_000, "f4"), 3, scenario=cell) for cell in cells)
    assert free.energy_j == pytest.approx(stated.energy_j)
    assert [row["latency_s"] for row in free.rounds] == pytest.approx([1] * 3)


@pytest.mark.parametrize("method", ["heuristic", "sca", f"{EXAMPLES / 'my_allocator.py'}:fair"])
def test_other_methods_get_newtons_time_and_more_only_if_they_must(method, tmp_path):
    options = {"pool": 3, "cohort": 3, "design": "async"}
    options["clients"] = table(tmp_path, gain_db=[-100, -103, -106])
    (best,), (own, *_) = (charged(**options, method=each).rounds for each in ("newton", method))
    assert own["latency_s"] == pytest.approx(best["latency_s"], rel=1e-3)
    assert (own["late_s"], best["latency_s"] > 2) == (0, True)


def test_a_heuristic_that_cannot_meet_newtons_time_is_not_late(tmp_path):
    options = {"pool": 3, "cohort": 3, "clients": table(tmp_path, gain_db=[-135] * 3)}
    ledger = charged(work=0.01, design="all", **options)
    best, own = (ledger.rows_of(("sync", method))[0] for method in ("newton", "heuristic"))
    assert own["deadline_s"] == own["latency_s"] > 1.2 * best["latency_s"]
    assert (own["late_s"], own["trained"]) == (0, 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"scenario": Scenario(deadline_s=1), "on_infeasible": "extend"}],
    ids=["no deadline", "extended"],
)
def test_a_schemes_joules_do_not_depend_on_its_place(options, tmp_path):
    designs, found = ("sb", "sync", "fdma"), set()
    for at, order in enumerate(itertools.permutations(designs, 2)):
        ledger = charged(rounds=2, cohort=4, design=order, out=tmp_path / str(at), **options)
        flags = [flag for design in order for flag in ("--design", design)]
        cli("replay", tmp_path / "0", *flags, "--antennas", 16, "--out", tmp_path / f"again{at}")
        for name, each in (("run", ledger), ("replay", load_run(tmp_path / f"again{at}"))):
            found |= {(name, r["round"], r["design"], r["energy_j"]) for r in each.rounds}
    assert len(found) == 2 * 2 * len(designs)


@pytest.mark.notes("dropped")
@pytest.mark.notes("dropped")
def test_a_stated_deadline_tells_of_its_drops_and_charges_them_nothing(tmp_path, capsys):
    options = {"clients": table(tmp_path, gain_db=[-100, -100, -100, -150]), "pool": 4}
    ledger = charged(np.zeros(10**5, "f4"), 2, scenario="paper", **options)
    assert len(noted(ledger, "Client '3' in round 1 was the first")) == 1
    for key in ("samples", "cycles", "flops", "activations", "downlink_bits", "uplink_bits"):
        assert [value > 0 for value in column(ledger, key, 2)] == [True, True, True, False]
    assert [ledger.rounds[1][key] for key in ("downlink_bits", "uplink_bits")] == [96e5] * 2
    print_run(ledger)
    assert "The deadline dropped 25% of the chosen clients." in capsys.readouterr().out


@pytest.mark.notes("gain-floor")
@pytest.mark.notes("gain-floor")
def test_only_drawn_gains_have_a_floor_and_by_default_only_without_a_deadline(tmp_path):
    def gains_db(**options):
        ledger = charged(TINY, pool=40, cohort=40, design="async", work=1e-3, **options)
        return min(column(ledger, "gain_db")), ledger.settings["note_codes"]

    wide = Scenario(side_m=600)
    assert gains_db(scenario=wide) == (-128, ["gain-floor"])
    assert gains_db(scenario=wide.replace(lowest_gain_db=-120, deadline_s=9)) == (-120, [])
    assert gains_db(scenario=wide.replace(deadline_s=9))[0] < -135
    assert gains_db(scenario=wide.replace(lowest_gain_db=-250))[0] < -135
    assert gains_db(clients=table(tmp_path, gain_db=[-140] * 40)) == (-140, [])


def test_a_policy_is_charged_the_price_that_it_was_shown():
    def policy(view):
        seen.append((view.price([0, 1, 2]), view.own_energy_j[:3].sum(), view.extends))
        return [0, 1, 2]

    seen, cell = [], Scenario(local_epochs=2, samples=600)
    ledger = charged(rounds=2, cohort=3, scenario=cell, selection=policy)
    price_j, estimate_j, extends = seen[1]
    assert (price_j, extends) == (pytest.approx(ledger.rounds[1]["energy_j"]), True)
    assert estimate_j == pytest.approx(price_j, rel=0.35)
