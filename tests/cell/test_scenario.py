import warnings

import pytest

from fl_mmimo import FlMmimoWarning, InputError, Scenario
from fl_mmimo.cli.flags import CellFlags
from fl_mmimo_mnist.job import Training
from rounds import paper_round


def test_the_defaults_and_the_shipped_file_are_the_papers():
    wanted = paper_round(0)
    assert Scenario().problem(wanted.gain_db) == wanted
    assert Scenario.load("paper") == Scenario(deadline_s=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_flags_on_top(tmp_path, encoding):
    text = "deadline_s = 2\r\n[radio]\r\nantennas = 64 # é\r\nnoise_dbm = \u221290\r\n"
    text += '[devices]\r\ndevices = "phone"'
    (path := tmp_path / "cell.toml").write_bytes(text.encode(encoding))
    scenario = CellFlags(scenario=str(path), changes=["channel=uma"], antennas="32").load()
    assert scenario == Scenario(
        deadline_s=2, antennas=32, noise_dbm=-90, devices="phone", channel="uma"
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("antenas = 4", "Did you mean 'antennas'"),
        ("[raido]\nantennas = 4", "Did you mean 'radio'"),
        ("antennas = 4\n[radio]\nantennas = 5", "twice"),
        ("antennas = '64'", "antennas must be a number"),
        ("deadline_s = 1,5", "line 1"),
        ("", "is empty"),
        ("format = 2", "Upgrade"),
        ("min_distance_m = 200", "no room"),
        ("bs_preset = 'mmimo-book-1'\nbs_circuit_w = 3", "Give only one"),
        ("# padding\n" * 120_000, "limit"),
    ],
    ids=range(10),
)
def test_a_wrong_file_is_explained(tmp_path, text, said):
    (path := tmp_path / "cell.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        Scenario.load(path)


@pytest.mark.parametrize(
    ("preset", "watts"), [("bjornson-2015", 95), ("mmimo-book-1", 40.2), ("mmimo-book-2", 20.1)]
)
def test_presets_build_the_base_stations_power(preset, watts):
    problem = Scenario(bs_preset=preset, bs_share=0.1).problem([-100])
    assert problem.bs_circuit_w == pytest.approx(watts / 10)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"max_cpu_hz": 2400}, "looks like MHz. Write 2400e6"),
        ({"cpu_classes_hz": [2e9, 1.5]}, "looks like GHz. Write 1.5e9"),
        ({"bandwidth_hz": 20}, "looks like MHz"),
        ({"carrier_ghz": 3500}, "looks like MHz. Write 3.5"),
        ({"carrier_ghz": 3.5e9}, "looks like Hz. Write 3.5"),
        ({"side_m": 0.25}, "looks like km. Write 250"),
        ({"noise_dbm": -95, "noise_figure_db": 7}, "only one"),
        ({"noise_density_dbm_hz": -92}, "from -200 to -120"),
    ],
)
def test_a_value_in_another_unit_is_refused(values, said):
    with pytest.raises(InputError, match=said):
        Scenario(**values)


@pytest.mark.parametrize(
    ("values", "said", "remedy"),
    [
        ({"carrier_ghz": 28}, "from carrier_ghz", {"channel": "umi"}),
        ({"bs_height_m": 25, "ue_height_m": 3}, "bs_height_m or ue_height_m", {"channel": "uma"}),
        ({"decorrelation_m": 9}, "speed_m_s is 0", {"speed_m_s": 1}),
        ({"shadowing_correlation": 0, "speed_m_s": 1}, "moving users", {"speed_m_s": 0}),
        ({"bs_share": 0.1}, "from bs_share", {"bs_circuit_w": 9}),
        ({"noise_dbm": -174}, "per hertz", {"noise_dbm": -101}),
        ({"bandwidth_hz": 40e6}, "noise stays", {"noise_figure_db": 9}),
        ({"bandwidth_hz": 40e6}, "noise stays", {"noise_dbm": -89}),
        ({"ue_power_w": 23}, "dBm", {"ue_power_w": 0.2}),
        ({"reference_power_dbm": 46}, "one resource element", {"reference_power_dbm": 15}),
    ],
)
def test_a_setting_that_does_nothing_or_misleads_gets_a_note(values, said, remedy):
    with pytest.warns(FlMmimoWarning, match=said):
        Scenario(**values)
    with warnings.catch_warnings(action="error"):
        Scenario(**values | remedy)


def test_noise_as_a_density_follows_the_bandwidth():
    cell = Scenario(noise_figure_db=9, bandwidth_hz=10e6)
    assert cell.problem([-100]).noise_dbm == -174 + 70 + 9
    assert cell.problem([-100], bandwidth_hz=100e6).noise_dbm == -174 + 80 + 9
    assert Scenario(noise_density_dbm_hz=-170, bandwidth_hz=1e6).problem([-100]).noise_dbm == -110


def test_the_format_may_be_in_quotes(tmp_path):
    (path := tmp_path / "cell.toml").write_text('format = "1"\nantennas = 9')
    assert Scenario.load(path).antennas == 9


def test_a_limit_is_stated_in_full():
    with pytest.raises(InputError, match="from 1 to 1,000,000, not 1,000,001"):
        Training(clients=1_000_001)


def test_a_constant_read_from_another_scenario_is_a_number_like_any_other():
    other = Scenario(devices="pixel-3")
    mixed = Scenario(devices="pixel-6", ue_circuit_w=other.ue_circuit_w)
    assert (type(other.ue_circuit_w), mixed.problem([-100]).ue_circuit_w) == (float, 0.41)
    assert other.replace(devices="pixel-6").ue_circuit_w == 0.73
    assert mixed.replace(devices="phone").ue_circuit_w == 0.41


def test_an_upload_follows_the_download_unless_it_is_set():
    assert Scenario().problem([-100], downlink_bits=1e6).uplink_bits == 1e6
    assert Scenario().problem([-100, -99], downlink_bits=[1e6, 2e6]).uplink_bits == (1e6, 2e6)
    assert Scenario(uplink_bits=5e5).problem([-100], downlink_bits=1e6).uplink_bits == 5e5


def test_each_client_of_a_problem_draws_its_class_of_cpu():
    cell, gain_db = Scenario(devices="phone", cpu_classes_hz=[1e9, 3e9]), [-100] * 20
    assert set(cell.problem(gain_db).max_cpu_hz) == {1e9, 3e9}
    assert cell.problem(gain_db) == cell.problem(gain_db, seed=0) != cell.problem(gain_db, seed=1)
