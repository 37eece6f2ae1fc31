import json

import numpy as np
import pytest

from fl_mmimo import Allocation, AuditError, Problem, allocate, audit
from fl_mmimo.physics.energy import make_bill
from rounds import paper_round

PROBLEM = paper_round(2, 4, ue_circuit_w=0.01, charge_pilots=True, bs_efficiency=0.5)
SLIGHTLY = 1 + 2e-5


@pytest.fixture(params=["sync", "async", "sb"])
def data(request):
    return json.loads(json.dumps(allocate(PROBLEM, request.param).to_dict()))


def check(data, **limits):
    audit(Allocation.from_dict(data, Problem.from_dict(PROBLEM.to_dict() | limits)))


def test_a_sound_allocation_passes_after_json(data):
    check(data)
    assert sum(data["energy_parts_j"].values()) == pytest.approx(data["energy_j"], rel=1e-9)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
@pytest.mark.parametrize("what", ["power_w", "duration_s"])
def test_too_few_bits(data, link, what):
    data[link][what] = np.array(data[link][what]) / SLIGHTLY
    with pytest.raises(AuditError, match=f"{link} delivers"):
        check(data)


def test_each_limit(data):
    used = {
        "bs_power_w": ("downlink power", np.sum(data["downlink"]["power_w"], axis=1).max()),
        "ue_power_w": ("uplink power", np.max(data["uplink"]["power_w"])),
        "max_cpu_hz": ("CPU frequency", max(data["cpu_hz"])),
        "deadline_s": ("latency", data["latency_s"]),
    }
    for key, (name, value) in used.items():
        check(data, **{key: value})
        with pytest.raises(AuditError, match=name):
            check(data, **{key: value / SLIGHTLY})


@pytest.mark.parametrize("key", ["energy_j", "latency_s"])
@pytest.mark.parametrize("factor", [SLIGHTLY, 1 / SLIGHTLY, np.nan])
def test_a_false_claim(data, key, factor):
    data[key] *= factor
    with pytest.raises(AuditError, match=key):
        check(data)


def test_a_bound_above_the_energy(data):
    with pytest.raises(AuditError, match="lower bound"):
        check(data | {"lower_bound_j": data["energy_j"] * SLIGHTLY})


@pytest.mark.parametrize("value", [np.nan, -1.0, np.inf])
def test_numbers_that_make_no_sense(data, value):
    with pytest.raises(AuditError):
        check(data | {"cpu_hz": [value, *data["cpu_hz"][1:]]})
    data["downlink"]["power_w"][0][0] = value
    with pytest.raises(AuditError, match="malformed"):
        check(data)


def test_sessions_out_of_turn():
    data = allocate(PROBLEM, "sb").to_dict()
    data["uplink"] = {key: rows[::-1] for key, rows in data["uplink"].items()}
    with pytest.raises(AuditError, match="uplink's sessions"):
        check(data)


def test_a_client_that_outstays_its_session():
    data = allocate(PROBLEM, "sb").to_dict()
    data["downlink"]["duration_s"][0][0] *= 1.01
    with pytest.raises(AuditError, match="downlink's sessions"):
        check(data)


def test_an_asynchronous_round_passed_off_as_synchronous():
    with pytest.raises(AuditError, match="latency"):
        check(allocate(PROBLEM, "async").to_dict() | {"design": "sync"})


@pytest.mark.parametrize(
    ("moved", "said"),
    [
        ({(1, 0): 1, (1, 2): -1}, "device_j"),  # computing, from one client to another
        ({(0, 1): 1, (2, 1): -1}, "Client 1's device_j"),  # from a battery to the base station
        ({(0, 0): 1, (0, 3): -1}, "energy_j"),
    ],
)
def test_a_wrong_split_of_the_right_total(data, monkeypatch, moved, said):
    def skewed(*arguments):
        bill = make_bill(*arguments)
        for place, sign in moved.items():
            bill.joules[place] += sign * 1e-4 * data["energy_j"]
        return bill

    monkeypatch.setattr("fl_mmimo.allocation.result.make_bill", skewed)
    with pytest.raises(AuditError, match=said):
        check(data)
