"""The measured phones, and pools that mix them."""

import json
import pickle

import numpy as np
import pytest

from fl_mmimo import FlMmimoWarning, InputError, Scenario, allocate, read_clients
from fl_mmimo.cell.devices import DEVICES
from fl_mmimo.inputs.columns import DEVICE_NAMES
from one_round import round_of

# From each phone's power_profile.xml in Android's sources: MHz and the core's mA, and the mA that
# its cluster and an active CPU add. The files give no voltage for the CPU; 3.85 V is assumed.
PROFILES = {
    "pixel-3": (
        {825.6: 28.88, 1056: 39.99, 1363.2: 56.9, 1689.6: 83.16, 1996.8: 122.23}
        | {2323.2: 166.44, 2649.6: 253.77},
        21.89 + 5.29,
        0.055,
    ),
    "pixel-6": (
        {400: 3.71, 696: 8, 1024: 14.4, 1328: 24.1, 1663: 42.49, 1999: 58.09, 2253: 79.04},
        12.37 + 3.23,
        0.145,
    ),
}
MODEMS_MA = {"pixel-3": (110, 116, 358), "pixel-6": (198, 223, 668)}  # at 3.7 V: in, out, top


@pytest.mark.parametrize("name", PROFILES)
def test_the_cpu_draws_the_measured_watts(name):
    core_ma, further_ma, tolerance = PROFILES[name]
    for mhz, milliamperes in core_ma.items():
        fixed = {"min_cpu_hz": 1e6 * mhz, "max_cpu_hz": 1e6 * mhz}
        problem = Scenario(devices=name, deadline_s=3).problem([-100], cycles=[1e6 * mhz], **fixed)
        watts = allocate(problem).energy_parts_j["compute_j"]  # it computes for one second
        assert watts == pytest.approx(3.85e-3 * (milliamperes + further_ma), rel=tolerance)
    own = Scenario(devices=name).problem([-100])
    wanted_hz = [1e6 * min(core_ma), 1e6 * max(core_ma)]
    assert [own.min_cpu_hz, own.max_cpu_hz] == pytest.approx(wanted_hz, rel=1e-3)


@pytest.mark.parametrize("name", MODEMS_MA)
def test_the_modem_draws_the_measured_watts(name):
    receiving_w, least_w, top_w = 3.7e-3 * np.array(MODEMS_MA[name])
    found = allocate(Scenario(devices=name).problem([-100]), "sync", "heuristic")  # at full power
    parts, down_s, up_s = found.energy_parts_j, found.downlink.duration_s, found.uplink.duration_s
    circuit_w = parts["ue_circuit_j"] / (down_s + up_s).item()
    assert circuit_w == pytest.approx(receiving_w, rel=0.01)
    assert circuit_w == pytest.approx(least_w, rel=0.12)
    assert circuit_w + parts["uplink_j"] / up_s.item() == pytest.approx(top_w, rel=0.035)


def test_the_shipped_scenario():
    found = Scenario.load("measured-phones").problem([-100, -110]).to_dict()
    wanted = {"deadline_s": 1, "antennas": 75, "bs_efficiency": 0.39, "charge_pilots": True}
    wanted |= {"cpu_static_w": 0.2, "ue_circuit_w": 0.41, "ue_efficiency": 0.22}
    assert found.items() >= wanted.items()
    assert found["bs_circuit_w"] == pytest.approx(0.1 * (5.1 + 0.2 * 75))


def test_constants_follow_the_devices_unless_they_were_given():
    assert (Scenario().cpu_static_w, Scenario().min_cpu_hz, Scenario().ue_efficiency) == (0, 0, 1)
    first = pickle.loads(pickle.dumps(Scenario(devices="pixel-3", ue_circuit_w=0.3)))
    other, plain = first.replace(devices="pixel-6"), first.replace(devices="phone")
    assert (first.cpu_static_w, other.cpu_static_w, plain.cpu_static_w) == (0.2, 0.083, 0)
    assert other.problem([-100]).ue_circuit_w == 0.3
    with pytest.warns(FlMmimoWarning, match="in the place of what was measured on pixel-3"):
        assert first.replace(cpu_static_w=0).problem([-100]).cpu_static_w == 0


@pytest.mark.parametrize("mix", ["pixel-3, pixel-6,phone", ["pixel-3", "pixel-6", "phone"]])
def test_a_mix_is_dealt_in_turn_and_survives_json(mix):
    scenario = Scenario(devices=mix)
    stored = Scenario().replace(**json.loads(json.dumps(scenario.to_dict())))
    assert stored == scenario
    assert stored.problem([-100] * 4).cpu_static_w == (0.2, 0.083, 0, 0.2)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"devices": "paper,pixel-3"}, "can't mix"),
        ({"devices": "pixel3"}, "Did you mean 'pixel-3'"),
        ({"devices": []}, "Unknown devices"),
        ({"devices": "pixel-3", "max_cpu_hz": 5e8}, "above their top frequency"),
        ({"devices": "pixel-3", "cpu_classes_hz": [5e8, 2e9]}, "above their top frequency"),
        ({"min_cpu_hz": 0.8}, "looks like GHz"),
        ({"cpu_static_w": -1}, "cpu_static_w must be at least 0"),
    ],
)
def test_impossible_devices_are_named(keys, said):
    with pytest.raises(InputError, match=said):
        Scenario(**keys)


def test_a_table_can_name_every_phone():
    assert set(DEVICE_NAMES) == DEVICES.keys() - {"paper"}


@pytest.mark.parametrize("column", ["alpha\n-100,0.3", "device\n-100,Nokia", "uplink_bits\n-100,0"])
def test_a_title_in_another_sense_is_ignored_unless_it_was_mapped(tmp_path, column):
    path, name = tmp_path / "clients.csv", column.split()[0]
    path.write_text("gain_db\n-100")
    plain = read_clients(path).source
    path.write_text(f"gain_db,{column}")
    with pytest.warns(FlMmimoWarning, match=f"ignoring the column '{name}'"):
        assert read_clients(path).source == plain
    with pytest.raises(InputError, match="row 2"):
        read_clients(path, {name: name})


@pytest.mark.notes("assumed", "converted")
def test_a_column_comes_before_a_tables_device_and_that_before_the_scenario(tmp_path):
    (path := tmp_path / "clients.csv").write_text(
        "gain_db;Device;CPU static (mW);min_cpu_ghz;downlink_bits\n"
        "-100;Pixel 6;;;1e6\n-101;pixel-3;350;1,2;2e6\n-102;;;;3e6\n"
    )
    problem = round_of(path, Scenario(devices="phone", cpu_static_w=0.5))[0]
    assert problem.cpu_static_w == pytest.approx((0.083, 0.35, 0.5))
    assert problem.min_cpu_hz == (0.4e9, 1.2e9, 0)
    assert problem.ue_circuit_w == (0.73, 0.41, 0)
    assert (problem.downlink_bits, problem.uplink_bits) == ((1e6, 2e6, 3e6),) * 2
    assert round_of(path)[0].cycles == problem.cycles


def test_a_floor_above_a_clients_top_frequency_names_it(tmp_path):
    (path := tmp_path / "c.csv").write_text("client,gain_db,max_cpu_hz\na,-99,2e9\nb,-99,5e8\n")
    with pytest.raises(InputError, match="Client 'b' has a min_cpu_hz"):
        round_of(path, Scenario(devices="pixel-3"))
