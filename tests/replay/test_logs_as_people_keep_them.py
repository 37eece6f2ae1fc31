"""Logs and files that were once misread, with their right values."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from fl_mmimo import InputError, Run, read_clients, replay

pytestmark = pytest.mark.notes("ignored-columns", "no-signal", "assumed", "converted")


def log(*turns):
    """A log of (round, client) or (round, client, share of the usual load)."""
    rounds, clients, shares = zip(*((*turn, 1)[:3] for turn in turns), strict=True)
    loads = {"downlink_bits": 6e6, "uplink_bits": 6e6, "flops": 1e9}
    own = {name: [share * usual for share in shares] for name, usual in loads.items()}
    return {"round": list(rounds), "client": list(clients), **own}


def facts(ledger, name):
    keys = ("round", "gain_db", "x_m", "cycles")
    return [[row[key] for key in keys] for row in ledger.clients if row["name"] == name]


@pytest.mark.notes("missing-rounds")
def test_missing_rounds_are_refused_unless_the_listed_ones_are_asked_for():
    tenth = log((10, 0), (20, 0), (30, 0))
    with pytest.raises(InputError, match=r"27 of its rounds: 1, 2, .* listed_rounds_only"):
        replay(tenth)
    assert [row["round"] for row in replay(tenth, listed_rounds_only=True).rounds] == [10, 20, 30]


def test_a_phone_has_one_channel_and_one_device_in_any_log_that_names_it(tmp_path):
    cell = {"devices": ["pixel-3", "meizu-16t"], "speed_m_s": 5, "design": "async"}
    turns = [(1, "c"), (1, "a"), (2, "a"), (2, "b")]
    with pytest.warns(match="estimated|known only"):
        first, reverse, other = (
            replay(log(*each), tmp_path / str(at), **cell)
            for at, each in enumerate([turns, turns[::-1], [(1, "z"), (2, "b"), (2, "0")]])
        )
    assert first.clients == reverse.clients
    assert facts(first, "b") == facts(other, "b") != facts(first, "a")[1:]
    with pytest.warns(match="estimated|known only"):
        assert replay(tmp_path / "0").energy_j == first.energy_j


def test_names_are_placed_as_evenly_as_numbers():
    def gains_db(name):
        turns = [(1, name(client)) for client in range(2000)]
        ledger = replay(log(*turns), design="sync", antennas=4000, coherence_samples=4000)
        return np.percentile([row["gain_db"] for row in ledger.clients], [10, 50, 90])

    assert gains_db(lambda client: f"phone-{client}") == pytest.approx(gains_db(int), abs=1.5)


def test_a_log_finds_its_clients_in_a_table_by_name():
    table = {"client": ["z", "a"], "gain_db": [-95, -115]}
    ledger = replay(log((1, "a"), (1, "z")), clients=table)
    assert {row["name"]: row["gain_db"] for row in ledger.clients} == {"z": -95, "a": -115}
    with pytest.raises(InputError, match="no row for 'b'"):
        replay(log((1, "b")), clients=table)


@pytest.mark.notes("ignored-rows")
def test_rows_of_the_server_and_of_idle_clients_are_no_turns():
    idle = replay(log((1, -1, 0), (1, 0, 0), (1, 1), (2, 1, 0), (3, 0), (3, -1, 0)))
    assert [(row["round"], row["client"]) for row in idle.clients] == [(1, 1), (3, 0)]
    with pytest.raises(InputError, match="server's rows"):
        replay(log((1, -1), (1, 0)))


def test_node_ids_are_names_and_a_no_break_space_is_a_space():
    ids = ["14391205583920117342", "14391205583920117343"]
    assert [row["name"] for row in replay(log((1, ids[0]), (1, ids[1]))).clients] == ids
    spaced = replay(log((1, "phone a"), (2, "phone\xa0a"), (3, "\u200bphone a\xa0")))
    assert spaced.participation() == [3]


def gains_of(table):
    with Run(len(table.names), clients=table) as run:
        for turn in run.round(np.zeros(9), range(len(table.names))):
            turn.upload(turn.model, flops=1e8)
    return [row["gain_db"] for row in run.ledger.clients]


def test_a_title_may_stand_twice(tmp_path):
    (path := tmp_path / "a.csv").write_text("Gain (dB),PCI,Gain (dB)\n-99,7,-99\n-104,7,-104\n")
    assert gains_of(read_clients(path)) == [-99, -104]
    path.write_text("Gain (dB),PCI,Gain (dB)\n-99,7,-99\n-104,7,-110\n")
    with pytest.raises(InputError, match="'gain_db=#1' or 'gain_db=#3'"):
        read_clients(path)
    assert gains_of(read_clients(path, {"gain_db": "#3"})) == [-99, -110]


def test_a_gap_or_an_inaudible_gain_is_no_signal(tmp_path):
    (tmp_path / "a.csv").write_text(",x,pathloss,LoS\n0,60,110.7,1\n1,30,96.0,1\n2,90,,0\n")
    assert gains_of(read_clients(tmp_path / "a.csv")) == [-110.7, -96, None]
    np.save(tmp_path / "a.npy", [1e-10, 3e-27, 1e-11])
    assert gains_of(read_clients(tmp_path / "a.npy")) == [-100, None, -110]


def test_a_strict_workbook_cells_and_sparse_matrices_are_named(tmp_path):
    openpyxl.Workbook().save(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as strict:
        for name in source.namelist():
            kinds = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/s"
            strict.writestr(name, source.read(name).replace(*kinds))
    with pytest.raises(InputError, match=r"Strict Open XML.* ordinary \.xlsx"):
        read_clients(tmp_path / "a.xlsx")
    for content in (scipy.sparse.eye(3).tocsc(), np.array([np.ones(2), np.ones(3)], dtype=object)):
        scipy.io.savemat(tmp_path / "a.mat", {"gains": content})
        with pytest.raises(InputError, match="cells or sparse matrices"):
            read_clients(tmp_path / "a.mat")
