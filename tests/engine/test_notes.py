import warnings

import pytest

from fl_mmimo import FlMmimoWarning, Scenario, load_run, read_clients
from toy_clients import Clients
from toy_loop import train


def noisy_run(folder):
    """Notes from a scenario, a table, a path-loss model, the wrapper and the rounds."""
    cell = Scenario(speed_m_s=30, channel="uma", downlink_bits=1e6)
    (path := folder / "near.csv").write_text("distance_m,colour\n5,red\n50,blue\n")
    toy, clients = Clients(2, update=lambda *_: 1 / 0), read_clients(path)
    train(toy=toy, rounds=3, scenario=cell, clients=clients, out=folder, overwrite=True)
    notes = load_run(folder).settings["notes"]
    gists = ["lasts about", "colour", "Are these km", "no effect: speed_m_s", "10 m to 5 km"]
    gists += ["downlink_bits is ignored", "Nobody trained"]
    assert [sum(gist in note for note in notes) for gist in gists] == [1] * len(notes)
    return notes


def test_notes_are_shown_once_and_stored_whatever_the_filters(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fl_mmimo.common.notes._SHOWN_DESPITE_FILTERS", set())
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        notes = noisy_run(tmp_path)
    assert sorted(capsys.readouterr().err.splitlines()) == sorted(
        f"fl-mmimo note: {n}" for n in notes
    )


@pytest.mark.parametrize("action", ["default", "always"])
def test_otherwise_they_are_warnings(tmp_path, capsys, action):
    with warnings.catch_warnings(record=True, action=action, category=FlMmimoWarning) as caught:
        notes = noisy_run(tmp_path)
    shown = [str(each.message) for each in caught if each.category is FlMmimoWarning]
    assert (sorted(shown), capsys.readouterr().err) == (sorted(notes), "")


def test_a_user_can_still_make_them_errors():
    with (
        warnings.catch_warnings(action="error", category=FlMmimoWarning),
        pytest.raises(FlMmimoWarning, match="Nobody trained"),
    ):
        train(toy=Clients(2, update=lambda *_: 1 / 0))
