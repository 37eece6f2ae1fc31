"""Windows refuses to write a file that a spreadsheet has open. These tests do that to Python."""

import io
import os
from pathlib import Path

import pytest

from fl_mmimo import Run, load_run
from toy_clients import Clients, first_model
from toy_loop import Loop

LOGS = ("rounds.csv", "clients.csv", "allocations.jsonl")


@pytest.fixture
def held(monkeypatch):
    """The names of the files that can be read, but neither written nor replaced."""
    names, real_open, real_replace = set(), io.open, os.replace

    def refuse(path):
        if isinstance(path, str | Path) and Path(path).name in names:
            raise PermissionError(13, "The file is being used by another process")

    def open_(path, mode="r", *rest, **more):
        if set(mode) & set("wa+"):
            refuse(path)
        return real_open(path, mode, *rest, **more)

    monkeypatch.setattr("io.open", open_)
    monkeypatch.setattr("os.replace", lambda old, new: refuse(new) or real_replace(old, new))
    return names


def go_on(out, rounds, before_round=lambda _: None):
    loop = Loop(central=lambda round_: {"accuracy": round_ / 10})
    with Run(4, out=out, resume=True, meter=False) as run:
        loop.model = run.restore(first_model())
        while run.rounds < rounds:
            before_round(run.rounds + 1)
            loop.play(run, Clients(4), range(4))
            run.save(loop.model)
    return run.ledger


def contents(out):
    return {path.name: path.name in LOGS and path.read_bytes() for path in out.iterdir()}


@pytest.mark.parametrize("name", [*LOGS, "run.json", "checkpoint.npz"])
def test_the_run_goes_on_and_writes_the_file_when_it_can(held, name, tmp_path):
    go_on(tmp_path / "free", 4)
    go_on(tmp_path / "held", 4, lambda round_: held.add(name) if round_ in (2, 3) else held.clear())
    assert contents(tmp_path / "held") == contents(tmp_path / "free")


def test_a_run_that_ends_meanwhile_opens_whole_and_resumes(held, tmp_path, caplog):
    ledger = go_on(out := tmp_path / "held", 3, lambda round_: round_ > 1 and held.update(LOGS))
    assert (load_run(out).rounds, len(list(load_run(out).allocations()))) == (ledger.rounds, 3)
    assert caplog.text.count("rounds.pending.csv has its content") == 1
    held.clear()
    go_on(out, 4), go_on(tmp_path / "free", 4)
    assert contents(out) == contents(tmp_path / "free")
