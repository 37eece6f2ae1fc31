"""A policy's view, made by hand for a case that can be worked out on paper."""

import math
from dataclasses import replace

import numpy as np

from fl_mmimo import Scenario, SelectionView
from fl_mmimo.allocation.designs import DESIGNS
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.hardware import hardware_of
from fl_mmimo.cell.population import Population
from fl_mmimo.loop.run import ADVICE
from fl_mmimo.rounds.deadlines import Rules
from fl_mmimo.rounds.history import History
from fl_mmimo.rounds.messages import Download
from fl_mmimo.rounds.situation import Situation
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
    scenario, samples = scenario or Scenario(devices="phone"), 1.0 * values["samples"]
    load = Load(np.maximum(6e5 * samples, 1), np.full(count, 6e6), np.full(count, 6e6))
    workload = Workload(
        scenario=scenario,
        design=DESIGNS["sb"],
        cohort_size=size,
        extends=False,
        clients=np.arange(count),
        gain_db=1.0 * values["gain_db"],
        hardware=hardware_of(scenario, 0, count, None),
        load=load,
        find_least=lambda: load,
    )
    for key, value in (given or {}).items():
        value = np.array(value, dtype=float)
        vars(workload.own).update(
            {"_cheapest_j": (value, value)} if key == "own_energy_j" else {key: value}
        )
    world = Population(scenario, 0, None, None, None).world(round_, range(count), 0, {})
    world = replace(world, gain_db=1.0 * values.pop("gain_db"))
    view = SelectionView(
        cohort_size=size,
        available=values.pop("available"),
        rng=np.random.default_rng(seed),
        state={} if state is None else state,
        _now=Situation(world, History.of(count, {}), Download(6e6, 200_000), DESIGNS["sb"]),
        _rules=Rules((Scheme(design, "newton"),), "drop"),
        _probe=probe,
        _advice=ADVICE,
    )
    vars(view).update(values, _workload=workload)
    return view


def choose(name, **view):
    return sorted(load_policy(name)[1](make_view(**view)))
