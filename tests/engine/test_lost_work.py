"""No run is lost: to a second writer, an overwrite, a resume, or a crash at any line."""

import contextlib
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import fl_mmimo
from fl_mmimo import InputError, Run, SolverError, load_run, replay

DATA = Path(__file__).parents[1] / "data"
WATCHED = tuple(
    str(Path(fl_mmimo.__file__).parent / each) for each in ("records", "engine", "loop")
)


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr("fl_mmimo.loop.closing.plot_run", lambda ledger: None)


def one_round(run, weights):
    for turn in (this := run.round(weights, cohort_size=2)):
        turn.upload(turn.model + np.float32(turn.client), samples=50, flops=1e8)
    weights = np.mean([update.model for update in this.updates], axis=0)
    this.report(this.number / 20)
    return weights


def play(out, rounds, save_every=1, **options):
    options = {"resume": True, "selection": "proportional-fair", "meter": False} | options
    with Run(6, "async", out=out, **options) as run:
        weights = run.restore(np.zeros(100, "f4"))
        while run.rounds < rounds and not run.stopped:
            weights = one_round(run, weights)
            if run.rounds % save_every == 0:
                run.save(weights)
    return weights


def files(out):
    return {path.name: path.read_bytes() for path in out.glob("*") if path.name != ".lock"}


def logs(out):
    return {name: each for name, each in files(out).items() if name.endswith((".csv", ".jsonl"))}


def test_another_process_is_kept_out_until_the_holder_is_killed(tmp_path):
    play(tmp_path, 2)
    program = (
        "import sys, fl_mmimo; run = fl_mmimo.Run(6, 'async', out=sys.argv[1], resume=True, "
        "selection='proportional-fair'); print(flush=True); input()"
    )
    command, before = [sys.executable, "-c", program, tmp_path], files(tmp_path)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        for how in ({}, {"resume": False, "overwrite": True}):
            with pytest.raises(InputError, match="Another process is writing"):
                play(tmp_path, 4, **how)
        holder.kill()
    assert files(tmp_path) == before
    play(tmp_path, 4)
    assert len(load_run(tmp_path).rounds) == 4


def test_a_cell_can_be_run_again_and_the_stale_run_writes_nothing(tmp_path):
    stale, weights = Run(6, out=tmp_path, seed=1, overwrite=True), np.zeros(100, "f4")
    one_round(stale, weights)
    fresh = Run(6, out=tmp_path, seed=2, overwrite=True)
    one_round(fresh, weights)
    before = files(tmp_path)
    with pytest.raises(InputError, match="has taken over"):
        one_round(stale, weights)
    stale.close()
    assert (files(tmp_path), load_run(tmp_path).settings["seed"]) == (before, 2)


@pytest.mark.parametrize("name", ["rounds.csv", "clients.csv", "run.json", "checkpoint.npz"])
@pytest.mark.parametrize("beside_a_run", [False, True])
def test_only_our_own_files_are_replaced(tmp_path, name, beside_a_run):
    if beside_a_run:
        play(tmp_path, 1)
    (tmp_path / name).write_text("round,client,downlink_bits,uplink_bits,flops\n1,0,1e6,1e6,1e9\n")
    before = files(tmp_path)
    with pytest.raises(InputError, match="isn't a file that fl-mmimo wrote"):
        play(tmp_path, 1, resume=False, overwrite=True)
    with pytest.raises(InputError, match="would replace"):
        replay(tmp_path / name, tmp_path, overwrite=True)
    assert files(tmp_path) == before


@pytest.mark.notes("finished")
def test_opening_a_finished_run_cuts_nothing(tmp_path):
    play(out := tmp_path / "run", 99, save_every=10, target_accuracy=0.95)
    before, options = files(out), {"out": out, "resume": True, "selection": "proportional-fair"}
    with Run(6, "async", target_accuracy=0.95, **options) as run:
        run.restore(np.zeros(100, "f4"))
        assert (run.stopped, run.rounds, run.ledger.settings["status_code"]) == (True, 19, "target")
    with Run(6, "async", **options) as run:
        assert (run.stopped, run.rounds, len(run.ledger.rounds)) == (False, 10, 19)
    assert files(out) == before
    assert np.array_equal(play(out, 22), play(tmp_path / "whole", 22))
    assert logs(out) == logs(tmp_path / "whole")


def test_a_finished_run_without_a_checkpoint_isnt_started_again(tmp_path):
    play(tmp_path, 3, save_every=10)
    with pytest.raises(InputError, match=r"checkpoint\.npz is missing"):
        play(tmp_path, 3)
    assert len(load_run(tmp_path).rounds) == 3


def test_other_samples_are_refused(tmp_path):
    play(tmp_path, 1, samples=[50] * 6)
    with pytest.raises(InputError, match="samples differ"):
        play(tmp_path, 2, samples=[50] * 5 + [51])


def test_what_was_saved_comes_back(tmp_path):
    def fresh():
        model = torch.nn.Linear(3, 2)
        return {"model": model, "adam": torch.optim.Adam(model.parameters()), "phase": "warm"}

    state = fresh()
    state["model"](torch.ones(3)).sum().backward()
    state["adam"].step()
    more = {"phase": "cool", "losses": [0.5, np.float32(2)], "seen": {3}, 7: (None, b"x", True)}
    more |= {"rng": np.random.default_rng(1).bit_generator.state, "python": random.getstate()}
    with Run(6, out=tmp_path) as run:
        one_round(run, np.zeros(100, "f4"))
        for wrong in (object(), np.random.default_rng(), {Path(): 1}, {"a": len}):
            with pytest.raises(InputError, match=r"is no array|can't be saved"):
                run.save(wrong)
        run.save(state | more | {"half": torch.ones(2, dtype=torch.bfloat16)})
    with Run(6, out=tmp_path, resume=True) as run:
        back = run.restore(fresh())
    assert {key: back[key] for key in more} == more
    assert back["half"].dtype == torch.bfloat16
    torch.testing.assert_close(back["adam"]["state"], state["adam"].state_dict()["state"])
    assert back["adam"]["param_groups"] == state["adam"].state_dict()["param_groups"]
    torch.testing.assert_close(back["model"], state["model"].state_dict())


@pytest.mark.parametrize("error", [KeyboardInterrupt, SolverError])
def test_a_round_that_fails_to_settle_leaves_no_row_and_can_be_repeated(tmp_path, error):
    def broken(*_):
        raise error

    play(tmp_path / "whole", 2)
    with Run(6, "async", out=tmp_path / "run", selection="proportional-fair") as run:
        weights = one_round(run, np.zeros(100, "f4"))
        with pytest.MonkeyPatch.context() as patch, pytest.raises(error):  # noqa: PT012
            patch.setattr("fl_mmimo.engine.engine.settle", broken)
            one_round(run, weights)
        assert run.rounds == len(load_run(tmp_path / "run").rounds) == 1
        one_round(run, weights)
    assert logs(tmp_path / "run") == logs(tmp_path / "whole")


@contextlib.contextmanager
def at_each_line(action):
    """Call `action` with each line's place, in the code that keeps a run's state."""

    def on_line(frame, event, _):
        if event == "line":
            action((frame.f_code.co_filename, frame.f_lineno))
        return on_line

    sys.settrace(
        lambda frame, *_: on_line if frame.f_code.co_filename.startswith(WATCHED) else None
    )
    try:
        yield
    finally:
        sys.settrace(None)


def states_during(out, action):
    """Every state of a folder that kill -9 could leave."""
    found = {}

    def look(place):
        if place[0].startswith(WATCHED[0]) and not place[0].endswith(("rows.py", "integrity.py")):
            found.setdefault(tuple(sorted(files(out).items())))

    with at_each_line(look):
        action()
    return [dict(each) for each in found]


def restored(out, state):
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    for name, content in state.items():
        (out / name).write_bytes(content)
    return out


@pytest.mark.notes("finished")
def test_a_kill_at_any_line_of_a_start_a_round_a_save_or_a_resume(tmp_path):
    out, wanted = tmp_path / "run", play(tmp_path / "whole", 5)
    states = states_during(out, lambda: [play(out, rounds, save_every=2) for rounds in (3, 4)])
    assert len(states) > 40
    for state in states:
        assert np.array_equal(play(restored(out, state), 5), wanted)
        assert logs(out) == logs(tmp_path / "whole")


@pytest.mark.notes("loop-left-early", "finished")
def test_ctrl_c_at_any_line_of_a_round_and_its_save(tmp_path):
    play(out := tmp_path / "run", 1)
    start, wanted, places = files(out), play(tmp_path / "whole", 2), {}
    with at_each_line(places.setdefault):
        play(out, 2)
    changing = ("engine.py", "run_state.py", "recorder.py", "round.py", "run.py", "writing.py")
    places = [place for place in places if Path(place[0]).name in changing]
    assert len(places) > 200
    for doomed in places:

        def interrupt(place, doomed=doomed):
            if place == doomed:
                raise KeyboardInterrupt

        with contextlib.suppress(KeyboardInterrupt), at_each_line(interrupt):
            play(restored(out, start), 2)
        assert all(row["trained"] for row in load_run(out).rounds), doomed
        assert np.array_equal(play(out, 2), wanted), doomed
        assert logs(out) == logs(tmp_path / "whole"), doomed
