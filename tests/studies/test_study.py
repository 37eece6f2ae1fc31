"""`study` and `compare` from Python, and what a miss does to a score."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from fl_mmimo import InputError, Run, Scenario, compare, study

pytestmark = pytest.mark.notes("end-of-range", "failed-run")
ODD = r"50% & $x_1$ <b> \\input{x}"


def loop(calls, pace=0.1):
    """A notebook's function, which no worker could import. Its best rate is 0.1."""

    def train(run, lr=1.0, cohort_size=2):
        with (calls / f"{run.seed}").open("a") as file:
            file.write(f"{lr} {cohort_size}\n")
        if lr == 10:
            raise RuntimeError("too fast")
        if lr == 100:
            os._exit(1)
        while not run.stopped:
            model = np.full(999, np.nan if lr == 1000 else 1.0)
            for turn in (this := run.round(model, cohort_size=cohort_size)):
                turn.upload(turn.model, samples=10, flops=1e8)
            this.report(min(this.number * pace / (1 + abs(np.log10(lr / 0.1))), 1) * (lr != 1000))

    return train


def count(calls):
    return sum(len(path.read_text().splitlines()) for path in calls.iterdir())


def test_a_study_tunes_on_its_own_seeds_survives_failures_and_resumes(tmp_path):
    (calls := tmp_path / "calls").mkdir()
    contenders = {"usual": {"lr": 1.0, "cohort_size": 2}, "tuned": {}}
    contenders |= {name: {"lr": lr, "tune": {}} for name, lr in [("raises", 10), ("dies", 100)]}
    contenders |= {"diverges": {"lr": 1000, "tune": {}}}
    terms = {"target_accuracy": 0.5, "hold": 1, "seeds": 2, "out": tmp_path / "out", "workers": 2}
    terms |= {"tune": {"lr": [0.01, 0.1, 1, 10], "cohort_size": [2, 4]}, "design": "async"}
    found = study(loop(calls), 9, contenders, **terms)
    rows = {row["contender"]: row for row in found.rows}
    assert list(rows) == list(contenders)
    assert rows["tuned"]["settings"] == {"lr": 0.1, "cohort_size": 2}
    assert [row["missed"] for row in rows.values()] == [0, 0, 2, 2, 2]
    assert [rows[name]["rounds"] for name in ("usual", "tuned", "diverges")] == [10, 5, 1]
    assert {path.name for path in calls.iterdir()} == {"0", "1", "1000", "1001"}
    assert any(
        "tuned did best at the edge of its range, with cohort_size=2" in n for n in found.notes
    )
    assert any("RuntimeError('too fast')" in note for note in found.notes)
    assert str(found).splitlines()[-1].startswith("tuned needs")

    sound, terms["tune"] = {name: contenders[name] for name in ("usual", "tuned")}, {"lr": [0.1, 1]}
    first, before = study(loop(calls), 9, sound, **terms), count(calls)
    assert (study(loop(calls), 9, sound, **terms).rows[1], count(calls)) == (first.rows[1], before)
    assert study(loop(calls, pace=0.25), 9, sound, **terms).rows[1]["rounds"] == 2
    assert (tmp_path / "out" / "superseded" / "usual-seed0-1" / "run.json").exists()


ENDLESS = """
import sys, time, fl_mmimo

def train(run):
    print("training", flush=True)
    time.sleep(600)

fl_mmimo.study(train, 2, {"a": {}}, target_accuracy=0.9, seeds=1, workers=1, out=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="only there does a worker see its parent end")
def test_no_worker_outlives_a_study_that_is_killed(tmp_path):
    command = [sys.executable, "-c", ENDLESS, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "training\n"
        process.kill()
        # The pipe stays open for as long as the worker lives.
        assert process.communicate(timeout=120)[0] == ""


@pytest.mark.parametrize(
    ("contender", "said"),
    [({"lrr": 1}, "Did you mean 'lr'"), ({"selection": "ort"}, "oort"), ({"seed": 1}, "decides")],
)
def test_a_wrong_setting_shows_before_anything_runs(tmp_path, contender, said):
    with pytest.raises(InputError, match=said):
        study(loop(tmp_path), 9, {"fine": {}, "wrong": contender}, target_accuracy=0.5)
    assert not count(tmp_path)


def test_a_change_of_a_helper_or_its_data_changes_the_fingerprint(tmp_path):
    program = (
        "import numpy as np, torch\nfrom fl_mmimo.studies.study.fingerprint import fingerprint\n"
        "def helper(): return {} + DATA\ndef train(run): return helper()\n"
        "for last in (1, 1, 2):\n"
        "    DATA = [np.array([0, last]), {{'a', 'b', 'c'}}, torch.nn.ReLU(), torch.ones(2)]\n"
        "    print(fingerprint(train))\n"
    )
    first, again, edited = (
        subprocess.check_output([sys.executable, "-c", program.format(constant)]).split()
        for constant in (1, 1, 2)
    )
    assert (first, first[0]) == (again, first[1])
    assert len({first[0], first[2], edited[0]}) == 3


def run_of(rounds, seed, reaches=True, flops=1e8, **options):
    with Run(6, "async", seed=seed, **options) as run:
        while run.rounds < rounds and not run.stopped:
            for turn in (this := run.round(np.ones(9), [seed % 6])):
                turn.upload(turn.model, samples=10, flops=flops)
            this.report(0.9 if reaches and this.number == rounds else 0.1)
    return run.ledger


def test_a_miss_never_improves_a_figure():
    def gain(last):
        runs = {"base": [run_of(20, seed) for seed in range(4)]}
        found = compare(runs | {"own": [*(run_of(2, s) for s in range(3)), last]}, 0.9, hold=1)
        return found.gain("own", over="base")[0], found.rows[1], found.gain("base", over="own")[0]

    reached, row, inverse = gain(run_of(16, 3))
    ratios = [run_of(20, s).energy_j / run_of(n, s).energy_j for s, n in enumerate([2, 2, 2, 16])]
    assert (reached, reached * inverse) == pytest.approx((np.prod(ratios) ** 0.25, 1))
    assert (row["missed"], row["gain_bound"]) == (0, "")
    missed, row, _ = gain(run_of(16, 3, reaches=False))
    assert (missed, row["missed"], row["gain_bound"]) == (pytest.approx(reached), 1, "at most")
    # One that broke off at once counts as its contender's dearest other seed.
    ratios[3] = run_of(20, 3).energy_j / max(run_of(2, s).energy_j for s in range(3))
    assert gain(run_of(1, 3, reaches=False))[0] == pytest.approx(np.prod(ratios) ** 0.25)


@pytest.mark.notes("estimated-counts")
@pytest.mark.parametrize("pattern", ["seed{}/random", "random/{}", "random_seed={}_final", "s{}"])
def test_seeds_on_mixed_phones_are_one_contender_scored_by_their_own_hold(tmp_path, pattern):
    cell, folders = Scenario(devices=["pixel-3", "meizu-16t"]), []
    for seed in range(5):
        folders.append(tmp_path / pattern.format(seed))
        run_of(2, seed, scenario=cell, out=folders[-1], target_accuracy=0.9)
    found = compare(folders)
    assert [(row["seeds"], row["missed"], row["rounds"]) for row in found.rows] == [(5, 0, 2)]
    assert any("hold=1" in note for note in found.notes)


def test_a_comparison_names_runs_without_the_folders_above_them(tmp_path):
    folders = [tmp_path / cell / "run" for cell in ("small", "large")]
    for out, antennas in zip(folders, (16, 64), strict=True):
        run_of(2, 0, scenario=Scenario(devices="phone", antennas=antennas), out=out)
    found = compare(folders, 0.9, hold=1)
    found.report(page := tmp_path / "page.html")
    small, large = (str(Path(cell, "run")) for cell in ("small", "large"))
    assert [row["contender"] for row in found.rows] == [small, large]
    assert f"antennas is 64 in {large}" in str(found)
    assert tmp_path.name not in f"{found}{found.to_latex()}{page.read_text('utf-8')}"


def test_a_comparison_goes_into_a_notebook_pandas_latex_and_a_journal(tmp_path):
    runs = {ODD: [run_of(4, s) for s in (0, 1)], "b": [run_of(2, 0), run_of(3, 1, False)]}
    found = compare(runs, 0.9, hold=1)
    assert pandas.DataFrame(found.rows)["missed"].tolist() == [0, 1]
    assert "<b> " not in found._repr_html_()
    assert r"50\% \& \$x\_1\$ \textless{}b\textgreater{} \textbackslash{}" in found.to_latex()
    assert r"$\leq$" in found.to_latex()
    found.plot(tmp_path / "a.pdf")
    found.report(tmp_path / "a.html")
    content = (tmp_path / "a.pdf").read_bytes()
    assert (b"/Type3" in content, b"TrueType" in content or b"/CIDFontType2" in content) == (
        False,
        True,
    )
    assert 240 < float(content.split(b"/MediaBox [ 0 0 ")[1].split()[0]) <= 256


def test_on_round_feeds_tensorboard(tmp_path):
    with SummaryWriter(tmp_path) as board:

        def track(row):
            board.add_scalar("accuracy", row["accuracy"], row["round"])

        run_of(3, 0, on_round=track)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("accuracy")
    assert [(each.step, round(each.value, 1)) for each in events] == [(1, 0.1), (2, 0.1), (3, 0.9)]


def test_the_example_of_an_allocator_for_fdma_lies_between_optimum_and_baseline():
    script = Path(__file__).parents[2] / "examples" / "my_fdma_allocator.py"
    lines = subprocess.check_output([sys.executable, script], text=True).splitlines()
    energies_j = [float(line.split(": ")[1].split()[0]) for line in lines]
    assert (len(energies_j), energies_j) == (3, sorted(energies_j))
