import pytest

from fl_mmimo import InputError, Scenario
from fl_mmimo.cli.flags import scenario_from
from rounds import paper_round


def test_the_defaults_and_the_shipped_file_are_the_papers():
    wanted = paper_round(0)
    assert Scenario().problem(wanted.gain_db) == wanted
    assert Scenario.load("paper") == Scenario()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_flags_on_top(tmp_path, encoding):
    text = "deadline_s = 2\r\n[radio]\r\nantennas = 64 # é\r\nnoise_dbm = \u221290\r\n"
    text += '[devices]\r\ndevices = "phone"'
    (path := tmp_path / "cell.toml").write_bytes(text.encode(encoding))
    scenario = scenario_from(str(path), ["channel=uma"], {"antennas": 32, "deadline_s": None})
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
