"""A log of any program, charged as the same rounds are through `Run`."""

import numpy as np
import openpyxl
import pytest

from fl_mmimo import Run, load_run
from ledgers import column, noted, table
from programs import cli

TITLES = "round,client,downlink_bits,uplink_bits,flops"
ROWS = [(1, 4, 8e6, 4e6, 2.5e9), (1, 0, 8e6, 2e6, 1.5e9), (2, 4, 8e6, 4e6, 2.5e9)]


def text(titles=TITLES, units=(1, 1, 1, 1, 1), more=("", "", "")):
    rows = [",".join(f"{v / u:g}" for v, u in zip(row, units, strict=True)) for row in ROWS]
    return "\n".join([titles, *(row + end for row, end in zip(rows, more, strict=True))])


def replayed(folder, content, *flags, encoding="utf-8", fails=False):
    (folder / "log.csv").write_text(content, encoding)
    done = cli("replay", folder / "log.csv", "--out", folder / "run", *flags, fails=fails)
    return done.stderr if fails else load_run(folder / "run")


def through_run(slower=1, **options):
    run = Run(5, **options)
    for round_ in (1, 2):
        rows = {row[1]: row for row in ROWS if row[0] == round_}
        for turn in run.round([np.zeros(250_000, "f4")], rows):
            turn.upload(turn.model, bits=rows[turn.client][3], flops=slower * rows[turn.client][4])
    return [row["energy_j"] for row in run.ledger.rounds]


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text("Round,Client ID,Download (MB),Upload [kbit],GFLOPs", (1, 1, 8e6, 1e3, 1e9)),
        text("round,cid,dl_bytes,ulBytes,cycles", (1, 1, 8, 8, 4)),
        "A title\n\n" + text().replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "\ufeff" + text().replace(",", "\t"),
        "% " + text().replace(",", " "),
    ],
    ids=["plain", "units", "cycles", "decimal commas", "tabs", "a comment as its titles"],
)
def test_a_log_costs_what_the_loop_does(content, tmp_path):
    ledger = replayed(tmp_path, content)
    assert [row["energy_j"] for row in ledger.rounds] == through_run()
    assert column(ledger, "client") == [0, 4, 4]


def test_a_workbook_and_mapped_titles(tmp_path):
    book = openpyxl.Workbook()
    for row in (["iter", "who", "downlink_bits", "uplink_bits", "flops"], *ROWS):
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    mapped = ("--column", "round=iter", "--column", "client=who")
    cli("replay", path, "--out", tmp_path / "run", "--design", "sync", "--seed", 7, *mapped)
    wanted_j = through_run(design="sync", seed=7)
    assert [row["energy_j"] for row in load_run(tmp_path / "run").rounds] == wanted_j


def test_slow_work_gets_the_deadline_that_the_loop_gets(tmp_path):
    ledger = replayed(tmp_path, text(units=(1, 1, 1, 1, 0.1)))
    assert [row["energy_j"] for row in ledger.rounds] == through_run(slower=10)
    assert ledger.rounds[0]["deadline_s"] > 3


def test_a_client_tables_columns_and_the_accuracy_count(tmp_path):
    more = (",-110,pixel-6,NaN", ",-95,pixel-3,", ",-110,pixel-6,91%")
    ledger = replayed(tmp_path, text(f"{TITLES},gain_db,device,accuracy", more=more))
    clients = table(
        tmp_path, gain_db=[-95, -1e2, -1e2, -1e2, -110], device=["pixel-3", *["pixel-6"] * 4]
    )
    assert [row["energy_j"] for row in ledger.rounds] == through_run(clients=clients)
    assert ledger.first_reaching(0.9)["round"] == 2


def test_names_and_rounds_from_zero(tmp_path):
    ledger = replayed(tmp_path, f"{TITLES}\n0,=b,8e6,8e6,1e9\n1,a,8e6,8e6,1e9", encoding="utf-16")
    assert (column(ledger, "name"), column(ledger, "round")) == (["=b", "a"], [1, 2])
    assert noted(ledger, "count from 0")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (text(TITLES.replace("uplink_bits", "uplink")), "bits or bytes"),
        (text(TITLES.replace("flops", "time")), "flops or cycles"),
        (text(units=(1, 1, 8e6, 1, 1)), "Put the unit into the title"),
        (text() + "\n2,4,8e6,8e6,1e9", "row 5"),
        (text().replace("2e+06", "-2e+06"), "row 3"),
        (text().replace("2e+06", ""), "row 3, column 'uplink_bits': the cell is empty"),
        (text(f"{TITLES},accuracy", more=(",0.5", ",0.6", ",0.7")), "differs from"),
        (text(f"{TITLES},cycles", more=(",1e9",) * 3), "both"),
        (text().replace("2,4,", "2,-4,"), "no client's number"),
        (TITLES, "log.csv"),
        ("1,2,3,4,5\n1,3,3,4,5", "no column named"),
    ],
)
def test_a_doubtful_log_is_refused_with_its_cause(content, said, tmp_path):
    assert said in replayed(tmp_path, content, fails=True)
    assert not (tmp_path / "run").exists()
