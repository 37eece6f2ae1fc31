"""Views for a policy, made by hand for cases that can be worked out on paper."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from fl_mmimo import Scenario, SelectionView
from fl_mmimo.allocation.designs import DESIGNS
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.population import Population
from fl_mmimo.cell.scenario import hardware_of
from fl_mmimo.common.streams import Lots
from fl_mmimo.loop.run import ADVICE
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.history import History, Situation
from fl_mmimo.rounds.model_size import Download
from fl_mmimo.rounds.prices import Linear, Tariff
from fl_mmimo.rounds.workload import Load, Workload
from fl_mmimo.selection.registry import load_policy

NAN = math.nan


def make_view(
    count=4,
    size=2,
    round_=1,
    seed=0,
    scenario=None,
    given=None,
    state=None,
    probe=None,
    design="sb",
    **arrays,
):
    """`given` replaces estimates that a worked case wants in round numbers."""
    values = {"gain_db": -105, "samples": 600, "loss": NAN, "loss_rms": NAN, "wait": round_}
    values |= {"times_trained": 0, "spent_j": 0.0, "battery_j": math.inf, "battery_share": 1.0}
    values = {
        key: np.full(count, value) for key, value in (values | {"available": True} | arrays).items()
    }
    scenario, samples = scenario or Scenario(devices="phone", deadline_s=1), 1.0 * values["samples"]
    load = Load(np.maximum(6e5 * samples, 1), np.full(count, 6e6), np.full(count, 6e6))
    world = Population(scenario, Lots(0), None, samples, None).world(round_, range(count), 0, {})
    world = replace(world, gain_db=1.0 * values.pop("gain_db"))
    now = Situation(world, History.of(count, {}), Download(6e6, 200_000), DESIGNS["sb"])
    workload = Workload(
        now=now,
        cohort_size=size,
        extends=False,
        clients=np.arange(count),
        gain_db=world.gain_db,
        hardware=hardware_of(scenario, Lots(0), count, None),
        load=load,
        find_certain=lambda: load,
    )
    for key, value in (given or {}).items():
        value = np.array(value, dtype=float)
        vars(workload.alone).update(
            {"_cheapest_j": (value, value)} if key == "own_energy_j" else {key: value}
        )
    view = SelectionView(
        cohort_size=size,
        available=values.pop("available"),
        rng=np.random.default_rng(seed),
        state={} if state is None else state,
        _now=now,
        _rules=Rules((Scheme(design, "newton"),), "drop", None),
        _probe=probe,
        _advice=ADVICE,
    )
    vars(view).update(values, _workload=workload)
    return view


def choose(name, **view):
    return sorted(load_policy(name)[1](make_view(**view)))


def priced_view(count=2, size=1, round_=2, state=None, time_price_w=0.0, bits=False, **arrays):
    """A view with round prices: a turn costs 0.64 J once awake, and 0.004 J for each sample.

    It takes `turn_s`, and `sample_s` for each sample. With `bits`, a bit a value has a price too.
    """
    values = {"samples": 1e6, "samples_trained": 0, "times_trained": 0, "loss": NAN, "wait": 1}
    values |= {"reach_j": 0, "reach_s": 0, "battery_j": math.inf, "turn_j": 0.64}
    values |= {"sample_j": 0.004, "turn_s": 0.1, "sample_s": 1e-6, "bit_j": 0.01 * bits}
    view = SimpleNamespace(**{k: np.full(count, v, float) for k, v in (values | arrays).items()})

    def tariff(second_j, cohort_size=None):
        turn_j, nothing = view.turn_j + view.reach_j + second_j * view.reach_s, np.zeros(count)
        return Tariff(
            Linear(turn_j, view.sample_j, view.bit_j, view.bit_j),
            Linear(view.reach_s, nothing, nothing, nothing),
            Linear(view.turn_s, view.sample_s, nothing, nothing),
        )

    vars(view).update(round=round_, cohort_size=size, state={} if state is None else state)
    vars(view).update(available=np.full(count, True), candidates=np.arange(count), updates=None)
    vars(view).update(
        server_step="muon", deadline_s=1.0, extends=False, time_price_w=time_price_w, tariff=tariff
    )
    vars(view).update(bits_per_value=(4.0, 1.0) if bits else None, rng=np.random.default_rng(0))
    return view
