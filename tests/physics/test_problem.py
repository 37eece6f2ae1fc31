import json
import math
import pickle

import numpy as np
import pytest

from fl_mmimo import InfeasibleError, InputError, Problem, allocate
from rounds import PAPER

GOOD = {**PAPER, "gain_db": [-100.0, -110.0], "cycles": [1e6, 2e6]}
POSITIVE = [key for key in PAPER if key != "noise_dbm"] + ["bs_efficiency", "ue_efficiency"]


def test_round_trip_through_json():
    data = {**GOOD, "uplink_bits": [1e5, 2e5], "bs_circuit_w": 0.0}
    assert json.loads(json.dumps(Problem.from_dict(data).to_dict())) == data


def test_numpy_values_are_accepted():
    data = {**GOOD, "gain_db": np.array(GOOD["gain_db"]), "antennas": np.int32(75)}
    assert Problem.from_dict(data) == Problem.from_dict(GOOD)


@pytest.mark.parametrize("key", POSITIVE)
@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "1", None, True])
def test_a_bad_number_is_named(key, value):
    value = -8 if (key, value) == ("downlink_bits", 0) else value  # a download may be nothing
    with pytest.raises(InputError, match=key):
        Problem.from_dict({**GOOD, key: value})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"antennas": 7.5}, "antennas"),
        ({"coherence_samples": 2}, "coherence_samples"),
        ({"cycles": [1e6]}, "cycles"),
        ({"cycles": [1e6, 0]}, r"cycles\[1\]"),
        ({"max_cpu_hz": [1e9] * 3}, "max_cpu_hz"),
        ({"gain_db": [-100, math.nan]}, r"gain_db\[1\]"),
        ({"gain_db": [-100, 110]}, r"gain_db\[1\]"),
        ({"gain_db": [], "cycles": []}, "gain_db"),
        ({"ue_efficiency": 1.2}, "ue_efficiency"),
        ({"charge_pilots": "no"}, "charge_pilots"),
        ({"antenas": 5}, "Did you mean 'antennas'"),
    ],
)
def test_an_impossible_round_is_named(change, named):
    with pytest.raises(InputError, match=named):
        Problem.from_dict({**GOOD, **change})


def test_a_missing_key_is_named():
    with pytest.raises(InputError, match="lacks alpha"):
        Problem.from_dict({key: value for key, value in GOOD.items() if key != "alpha"})


def test_the_papers_names_for_designs_are_accepted():
    problem = Problem.from_dict(GOOD)
    assert [allocate(problem, name).design for name in ("syn", "asyn")] == ["sync", "async"]


@pytest.mark.parametrize(("method", "clients"), [("newton", 201), ("sca", 16)])
def test_a_round_past_the_limit_is_refused(method, clients):
    large = {"gain_db": [-100] * clients, "cycles": [1e6] * clients, "coherence_samples": 999}
    with pytest.raises(InputError, match=f"at most {clients - 1} clients"):
        allocate(Problem.from_dict({**GOOD, **large, "antennas": 999}), "sb", method)


def test_infeasible_survives_pickling():
    assert pickle.loads(pickle.dumps(InfeasibleError("late", 2.5))).shortest_deadline_s == 2.5
