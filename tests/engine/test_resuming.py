"""What a resumed run takes from its folder, says about it, and refuses."""

import json
import re

import numpy as np
import pytest

from fl_mmimo import InputError, Run, Scenario
from ledgers import noted
from toy_clients import first_model

POLICY = "def pick(view):\n    return [0]\n"
ALLOCATOR = (
    "import fl_mmimo\ndef own(problem, design):\n    return fl_mmimo.allocate(problem, design)\n"
)


def play(out, rounds, flops=1e6, **options):
    with Run(2, "async", out=out, resume=True, meter=False, **options) as run:
        model = run.restore(first_model())
        while run.rounds < rounds:
            for turn in run.round(model, cohort_size=1):
                turn.upload(turn.model, samples=10, flops=flops)
            run.save(model)
    return run.ledger


def edit_settings(out, edit):
    edit(settings := json.loads((out / "run.json").read_text()))
    (out / "run.json").write_text(json.dumps(settings))


@pytest.mark.notes("estimated-counts")
def test_the_notes_are_kept_with_their_codes(tmp_path):
    first, again = (play(tmp_path, rounds, scenario="5g-phones") for rounds in (1, 2))
    assert again.settings["notes"] == first.settings["notes"]
    assert again.settings["note_codes"] == ["estimated-counts"]


@pytest.mark.notes("other-versions")
def test_other_versions_get_a_note(tmp_path):
    play(tmp_path, 1)
    assert not noted(play(tmp_path, 2), "versions")
    edit_settings(tmp_path, lambda settings: settings["versions"].update(numpy="1.0"))
    assert noted(play(tmp_path, 3), "versions") == [
        "Package versions differ from those that began this run, so digits may too."
    ]


def test_each_changed_setting_is_named(tmp_path):
    play(tmp_path, 1, scenario=Scenario())
    with pytest.raises(InputError) as refusal:
        play(tmp_path, 2, scenario=Scenario(antennas=32), seed=1)
    assert re.search(
        r": seed [^;]*; antennas [^;]*\. Leave these as they were, or", str(refusal.value)
    )


@pytest.mark.notes("edited-code")
@pytest.mark.parametrize(
    ("key", "source", "function"),
    [("selection", POLICY, "pick"), ("method", ALLOCATOR, "own")],
    ids=["policy", "allocator"],
)
def test_a_users_edited_code_is_refused_and_an_unknown_one_noted(tmp_path, key, source, function):
    (path := tmp_path / f"own_{key}.py").write_text(source)
    out, options = tmp_path / "run", {key: f"{path}:{function}"}
    play(out, 1, **options)
    assert not noted(play(out, 2, **options), "digest")
    path.write_text(source + "EDITED = True\n")
    with pytest.raises(InputError, match=f"made with .*{function} as it was then"):
        play(out, 3, **options)
    edit_settings(out, lambda settings: settings.pop("source_digests"))
    (note,) = noted(play(out, 3, **options), "holds no digest")
    assert function in note


def test_a_policys_state_comes_back_as_it_was_left(tmp_path):
    left = {3: "a", (1, 2): {np.int64(7): [1.5, (None, True)]}, "set": {4}, "__dict__": {"3": 1}}

    def policy(view):
        seen.append(dict(view.state))
        view.state.update(left)
        return [0]

    seen = []
    for rounds in (2, 3):
        play(tmp_path, rounds, selection=policy)
    assert seen == [{}, left, left]
