import csv
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from fl_mmimo import Scenario, allocate, load_run
from fl_mmimo.report import style
from fl_mmimo.report.series import bars
from fl_mmimo.report.timeline import draw_timeline
from fl_mmimo.studies import drops
from programs import BIN, EXAMPLES, run
from toy_clients import Clients
from toy_loop import train

CLI = BIN / "fl-mmimo"
STORED = Path(__file__).parents[1] / "data" / "run-format-1"
ODD_NAMES = ["=1+1", "[red]", r"$x^{$ \y", "'quoted", "[/]"]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_allocate_prints_the_allocation(tmp_path):
    (path := tmp_path / "c.csv").write_text("path_loss_db,note\n100,a\n112,b\n")
    done = run(CLI, "allocate", path, "--design", "asyn", "--json", "--deadline", 2)
    wanted = allocate(Scenario(deadline_s=2).problem([-100, -112]), "async")
    assert json.loads(done.stdout) == wanted.to_dict() | {"clients": ["0", "1"]}
    assert done.stderr.count("ignoring the columns 'note'") == 1


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["allocate", "missing.csv"], "Can't read"),
        (["allocate", EXAMPLES / "clients.csv", "--deadline", 0.01], "it needs"),
        (["allocate", EXAMPLES / "clients.csv", "--set", "antenas=3"], "Did you mean"),
        (["plot", EXAMPLES], "isn't a run folder"),
        (["sweep", "antennas", "5,50"], "zero-forcing needs"),
        (["reproduce", "antenna"], "Did you mean"),
    ],
)
def test_errors_come_without_a_traceback(arguments, said):
    assert said in run(CLI, *arguments, fails=True).stderr


def test_odd_names_stay_text(tmp_path):
    (path := tmp_path / "c.csv").write_text(
        "client,gain_db\n" + "".join(f"{n},-100\n" for n in ODD_NAMES)
    )
    printed = run(CLI, "allocate", path, "--timeline", tmp_path / "round.png").stdout
    assert all(name in printed for name in ODD_NAMES)
    out = tmp_path / "$run^{$"
    train(None, Clients(5), design="all", clients=path, out=out)
    assert rows_of(out / "clients.csv")[0]["name"] == "'=1+1"
    assert [row["name"] for row in load_run(out).clients[:5]] == ODD_NAMES
    run(CLI, "plot", out, "--timeline", 1)
    run(CLI, "plot", out, STORED, "--out", tmp_path / "both.pdf")
    assert all(
        each.stat().st_size > 5000 for each in (out / "timeline-1.png", tmp_path / "both.pdf")
    )


@pytest.mark.notes("missing-font")
@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_any_script_are_legible(tmp_path):
    # Only one of matplotlib's further fonts has the letter in a circle; none has the last.
    names = ["屋顶", "\N{CIRCLED LATIN CAPITAL LETTER A}", "\N{TANGUT COMPONENT-001}"]
    figure = draw_timeline([allocate(Scenario().problem([-100, -101, -102]))], names, "Zoë")
    style.save(figure, tmp_path / "round.png")
    labels = [label.get_text().split()[0] for label in figure.axes[0].get_yticklabels()]
    assert labels[0] in ("屋顶", "<5C4B><9876>")
    assert labels[1] == names[1]
    assert labels[2] in (names[2], "<18800>")


def test_plot_redraws_a_stored_run(tmp_path):
    shutil.copytree(STORED, tmp_path / "run")
    run(CLI, "plot", tmp_path / "run")
    assert (tmp_path / "run" / "accuracy_vs_energy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("design", ["sync", "async", "sb"])
def test_the_timeline_holds_the_energy_and_keeps_the_links_apart(design):
    allocation = allocate(Scenario().problem([-95, -105, -120], cycles=[2e6, 1e5, 1e6]), design)
    drawn = list(bars(allocation))
    assert sum(bar.power_w * bar.length_s for bar in drawn) == pytest.approx(
        allocation.energy_j, rel=1e-4
    )
    for client in range(3):
        lane = sorted(
            (bar.start_s, bar.start_s + bar.length_s) for bar in drawn if bar.client == client
        )
        assert (np.diff(np.ravel(lane)) > -1e-9).all()
        assert lane[-1][1] <= 1 + 1e-9


def test_a_sweep_does_not_depend_on_its_workers(tmp_path):
    for workers in (1, 2):
        run(
            CLI,
            "sweep",
            "noise_dbm",
            "-95,-90",
            "-85",
            "--drops",
            12,
            "--workers",
            workers,
            "--out",
            tmp_path / str(workers),
        )
    summary, drops = (
        rows_of(tmp_path / "1" / f"sweep-noise_dbm{end}.csv") for end in ("", "-drops")
    )
    assert drops == rows_of(tmp_path / "2" / "sweep-noise_dbm-drops.csv")
    unserved = {row["drop"] for row in drops if row["outcome"] != "solved"}
    assert 0 < len(unserved) < 12
    for line in summary:
        own = [
            row
            for row in drops
            if (row["noise_dbm"], row["design"]) == (line["noise_dbm"], line["design"])
        ]
        compared_j = [float(row["energy_j"]) for row in own if row["drop"] not in unserved]
        assert float(line["energy_j_median"]) == pytest.approx(np.median(compared_j))
        assert float(line["infeasible_share"]) == np.mean(
            [row["outcome"] == "infeasible" for row in own]
        )
    assert (
        "--overwrite"
        in run(CLI, "sweep", "noise_dbm", "-90", "--out", tmp_path / "1", fails=True).stderr
    )


def test_reproduce_draws_every_figure(tmp_path):
    run(CLI, "reproduce", "--drops", 4, "--workers", 1, "--out", tmp_path)
    for name in ("multicast", "convergence", "heuristics", "antennas", "deadline", "access"):
        assert all(
            (tmp_path / f"{name}{end}").stat().st_size > 300 for end in (".png", ".pdf", ".csv")
        )
    sync = [
        float(row["energy_j_median"])
        for row in rows_of(tmp_path / "deadline.csv")
        if row["design"] == "sync"
    ]
    assert sync == sorted(sync, reverse=True)


def test_a_sweep_asks_windows_for_no_more_workers_than_it_allows(monkeypatch):
    monkeypatch.setattr("fl_mmimo.studies.drops.ProcessPoolExecutor", pool := Mock())
    monkeypatch.setattr("fl_mmimo.studies.drops.sys", Mock(platform="win32"))
    with drops.workers(64):
        assert pool.call_args.args[0] == 61
