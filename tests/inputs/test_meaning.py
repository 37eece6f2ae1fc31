"""Tables in users' own units and forms give the right round, or the cause by name."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import InfeasibleError, InputError, Scenario, allocate, load_run, read_clients
from fl_mmimo.inputs import table_cells
from ledgers import column, noted, table
from one_round import gains_db, round_of
from programs import BIN, MNIST, run
from toy_clients import Clients
from toy_loop import Loop, train


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "clients.csv").write_text(text)
        return path

    return write


@pytest.mark.notes("converted")
@pytest.mark.parametrize(
    ("title", "mapped", "per_m"),
    [
        ("Distance (km)", None, 1e-3),
        ("distance_km", None, 1e-3),
        ("Distance [KM]", None, 1e-3),
        ("distanceKm", None, 1e-3),
        ("Distance in kilometres", None, 1e-3),
        ("distance/ft", None, 1 / 0.3048),
        ("Distance (km)", "distance_m", 1e-3),
        ("range_km_to_mast", "distance_m", 1e-3),
        ("Range (3D)", "distance_m", 1),
        ("Range", "distance_km", 1e-3),
    ],
)
def test_distances(file, title, mapped, per_m):
    path = file("\n".join([f"client,{title}", *(f"c{m},{m * per_m}" for m in (200, 220, 250))]))
    problem, _, notes = round_of(path, columns=mapped and {mapped: title})
    assert problem.gain_db == pytest.approx(-148.1 - 37.6 * np.log10([0.2, 0.22, 0.25]))
    assert allocate(problem).energy_j == pytest.approx(0.309, abs=5e-4)
    assert sum("converted from" in note for note in notes) == (per_m != 1)


@pytest.mark.notes("converted")
@pytest.mark.parametrize(
    ("title", "mapped", "value"),
    [
        ("max_cpu_mhz", None, 2400),
        ("Max CPU (GHz)", None, 2.4),
        ("cpuinfo_max_freq [kHz]", "max_cpu_hz", 2_400_000),
        ("max_cpu_hz", "max_cpu_mhz", 2400),
    ],
)
def test_frequencies(file, title, mapped, value):
    path = file(f"gain_db,{title}\n-100,{value}\n")
    assert round_of(path, columns=mapped and {mapped: title})[0].max_cpu_hz == 2.4e9


@pytest.mark.notes("converted")
@pytest.mark.parametrize(
    ("titles", "cells", "scenario"),
    [
        ("Battery (Wh)", "15.4", {}),
        ("battery_kj", "55.44", {}),
        ("Battery (mAh)", "4000", {"battery_voltage_v": 3.85}),
        ("Battery (mAh at 3.85 V)", "4000", {"battery_voltage_v": 9}),
        ("battery_mah,Voltage (mV)", "4000,3850", {}),
        ("battery_ah,Battery (V)", "4,3.85", {}),
    ],
)
def test_batteries(file, titles, cells, scenario):
    path = file(f"gain_db,{titles}\n" + f"-100,{cells}\n" * 2)
    ledger = train(toy=Clients(2), clients=path, scenario=Scenario(**scenario))
    assert column(ledger, "battery_j") == pytest.approx([55_440] * 2)
    assert noted(ledger, "converted from")


@pytest.mark.notes("converted", "ignored-columns")
@pytest.mark.parametrize(
    ("title", "mapped"),
    [
        *((each, None) for each in ("rsrp_dbm", "RSRP", "SS-RSRP (dBm)", "nr_ssRsrp", "RSRP (dB)")),
        ("5G KPI PCell RF Serving SS-RSRP [dBm]", None),
        ("rsrpVal_signal_info(dBm)", None),
        ("Gain (dBm)", None),
        ("RSRP", "gain_db"),
        ("Rx power", "gain_db"),
        ("Level [dBm]", "gain_db"),
        ("Level", "rsrp_dbm"),
    ],
)
def test_a_received_power_needs_the_power_that_was_sent(file, title, mapped):
    path, columns = file(f"{title},NRxRSRP\n-80,-\n-90,-\n-95,-99\n"), mapped and {mapped: title}
    problem, _, notes = round_of(path, Scenario(reference_power_dbm=18), columns=columns)
    assert problem.gain_db == (-98, -108, -113)
    assert any("less 18 dBm" in note for note in notes)
    with pytest.raises(InputError, match=f"{re.escape(title)}.*reference_power_dbm"):
        round_of(path, columns=columns)


@pytest.mark.notes("assumed", "converted")
def test_linear_gains_and_coordinates(file):
    assert gains_db(file("gain_linear\n1e-10\n1e-11\n")) == [-100, -110]
    assert gains_db(file("Beta (linear)\n1e-10\n"), columns={"gain_db": "beta linear"}) == [-100]
    path = file("X (km),Y (km)\n0.06,-0.08\n0,1\n")
    assert gains_db(path) == pytest.approx([-110.5, -148.1])
    cell = Scenario(shadowing_db=0, deadline_s=1e4)
    ledger = train(toy=Clients(2), clients=path, scenario=cell)
    assert (column(ledger, "x_m"), column(ledger, "y_m")) == ([60, 0], [-80, 1000])
    assert column(ledger, "gain_db") == pytest.approx([-110.5, -148.1])


@pytest.mark.notes("ignored-columns")
def test_columns_that_were_ignored_beside_a_gain_still_are(file):
    text = "Log of RSRP\nRSRP\nx_m,y_m,RSRP,Distance (km),gain_db,Battery (%)\n5,5,-80,1,-100,80\n"
    problem, _, (note,) = round_of(file(text))
    assert problem.gain_db == (-100,)
    assert "'x_m', 'y_m', 'RSRP', 'Distance (km)', 'Battery (%)'" in note


@pytest.mark.parametrize(
    "text",
    [
        "# client gain_db\n0.000e+00 -1.005e+02\n1.000e+00 -1.100e+02\n",
        'The gain_db of May\n\n  client   path_loss (dB)\n  "0"   100.5 \n# checked\n  1 \t 110\n',
    ],
)
def test_columns_parted_by_spaces(file, text):
    problem, names, _ = round_of(file(text))
    assert (problem.gain_db, names) == ((-100.5, -110), ["0", "1"])


@pytest.mark.parametrize(
    ("text", "columns", "said"),
    [
        ("beta\n1.7e-11\n", {"path_loss_db": "beta"}, "row 2, column 'beta'.*look like linear"),
        ("gain_db\n3e-12\n", None, "look like linear"),
        ("PL\n2e10\n", {"path_loss_db": "PL"}, "10 log10"),
        ("RSRQ\n-11\n", {"gain_db": "RSRQ"}, "'RSRQ': -11 dB is stronger than any real link"),
        ("gain_linear\n35\n", None, "over the noise"),
        ("gain_linear\n-100\n", None, "name the column gain_db"),
        ("RSRP\n45\n", None, "ASU"),
        ("Range\n0.2\n", {"distance_m": "Range"}, "'Range': 0.2 m is under a metre.*km"),
        ("x_m,y_m\n-8.38,51.93\n-8.39,51.94\n", None, "degrees"),
        ("x_m,y_m\n551000,5750000\n551200,5750100\n", None, "subtract the base station's"),
        ("x_m\n50\n", None, "needs one for y_m"),
        ("gain_db,CPU\n-100,2400\n", {"max_cpu_hz": "CPU"}, "'CPU': 2400 Hz.*look like MHz"),
        ("gain_db,max_cpu_hz\n-100,2.4\n", None, "look like GHz"),
        ("gain_db,Battery (mAh)\n-100,4000\n", None, "battery_voltage_v"),
        ("Path loss (dBm)\n100\n", None, "dBm can't be a unit of path_loss_db"),
        ("Distance (MHz)\n100\n", None, "MHz can't be a unit of distance_m"),
        ("gain_db,Left (%)\n-100,80\n", {"battery_j": "Left (%)"}, "% can't be a unit of battery"),
        ("rsrp(dBm),nr_rsrp(dBm)\n-99,-90\n", None, r"--column 'rsrp_dbm=rsrp\(dBm\)'"),
        ("RSRP,Distance (km)\n-99,1\n", None, "both RSRP and Distance"),
        ("RSRP\n-200\n0\n", None, "no row has a signal"),
        ("client gain_db\nbus stop -100\n", None, "row 2: 3 cells under 2 titles"),
    ],
)
def test_what_no_cell_could_give_is_refused_with_its_cause(file, text, columns, said):
    with pytest.raises(InputError, match=said):
        round_of(file(text), columns=columns)


@pytest.mark.notes("converted", "odd-value")
@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("gain_linear\n1e-5\n", "amplitudes"),
        ("path_loss_db\n185\n", "too weak to serve"),
        ("distance_m\n2.5\n", "Are these km"),
        ("gain_db,max_cpu_hz\n-100,2400000\n", "Are these kHz"),
    ],
)
def test_what_is_merely_odd_gets_a_note(file, text, said):
    assert any(said in note and "row 2" in note for note in read_clients(file(text)).notes)


@pytest.mark.notes("converted", "no-effect", "no-signal")
@pytest.mark.parametrize(
    ("title", "good", "mark"),
    [
        *(("gain_db", -100, mark) for mark in (-200, -999, "-inf")),
        ("path_loss_db", 100, 200),
        ("gain_linear", 1e-10, 0),
        *(("RSRP", -82, mark) for mark in (-200, 0, 2147483647, "-", "", "N/A")),
    ],
)
def test_a_mark_for_no_signal_makes_the_client_unavailable(file, title, good, mark):
    path = file(f"round,client,{title}\n1,a,{good}\n1,b,{mark}\n2,a,{good}\n2,b,{good}\n")
    cell = Scenario(reference_power_dbm=18)
    options = {"clients": path, "scenario": cell, "on_infeasible": "extend"}
    ledger = train(None, Clients(2), 2, **options)
    assert column(ledger, "outcome") == ["trained", "unavailable", "trained", "trained"]
    assert column(ledger, "gain_db") == [-100, None, -100, -100]
    assert noted(ledger, "row 3")


@pytest.mark.notes("far-extended", "odd-value")
def test_extend_has_a_limit(tmp_path):
    options = {"scenario": Scenario(deadline_s=1, battery_j=1e20), "on_infeasible": "extend"}
    ledger = train(toy=Clients(2), clients=table(tmp_path, gain_db=[-99, -155]), **options)
    assert noted(ledger, "extended to over 100 times")
    options["clients"] = table(tmp_path, gain_db=[-99, -190])
    with pytest.raises(
        InfeasibleError, match=r"none gets more than a day. Its weakest gain is -190 dB"
    ):
        train(toy=Clients(2), **options)
    careful = train(Loop(), Clients(2), 2, selection="energy-aware", **options)
    assert column(careful, "client") == [0, 0]


@pytest.mark.notes("ignored-rows")
@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("a,100\nb,110\nAverage,105", "ab"),
        ("a,100\nb,110\n\nGrand Total:,210", "ab"),
        ("a,100\nb,110\nMean,105\nStd. dev.,5", "ab"),
        ("a,100\nb,110\nMin,100\nMax,110\nAVG,105", "ab"),
        ("a,100\nMax,110\nAverage,105", ["a", "Max"]),
        ("a,100\nMax,110", ["a", "Max"]),
        ("Total,100\nb,110", ["Total", "b"]),
        ("a,100\nclient,path_loss_db\nb,110", "ab"),
    ],
)
def test_rows_that_are_no_clients_are_left_out_and_named(file, rows, kept):
    found = read_clients(file(f"client,path_loss_db\n{rows}\n"))
    assert found.names == tuple(kept)
    assert len(found.notes) == (len(list(filter(None, rows.split("\n")))) > 2)


@pytest.mark.notes("ignored-columns", "ignored-rows")
def test_a_summary_without_a_column_of_names_and_in_a_trace(file):
    assert gains_db(file("site,gain_db\nnorth,-100\nsouth,-110\nTotal,-210\n")) == [-100, -110]
    trace = "round,client,gain_db\n1,a,-100\n1,sum,-101\n2,a,-100\n2,sum,-101\n"
    assert read_clients(file(trace)).notes == ()
    assert "row 6 ('Mean')" in read_clients(file(trace + "Mean,,-100.5\n")).notes[0]


@pytest.mark.notes("similar-names")
def test_names_that_differ_only_by_case(file):
    trace = read_clients(file("round,client,gain_db\n1,roof,-99\n1,b,-99\n2,Roof,-99\n2,c,-99\n"))
    assert (trace.names, "one client: 'roof' and 'Roof'" in trace.notes[0]) == (
        ("roof", "b", "c"),
        True,
    )
    both = read_clients(file("client,gain_db\nroof,-100\nRoof,-101\n"))
    assert (both.names, "separate clients" in both.notes[0]) == (("roof", "Roof"), True)


@pytest.mark.notes("unused-rows")
def test_rows_beyond_the_pool_are_named(tmp_path):
    ledger = train(toy=Clients(2), clients=table(tmp_path, client=list("abcd")))
    assert noted(ledger, "no node has connected for 'c', 'd'")


def book(path, *rows, title="data", hide=None, filtered=False):
    workbook = openpyxl.load_workbook(path) if path.exists() else openpyxl.Workbook()
    sheet = workbook.create_sheet(title)
    for row in rows:
        sheet.append(row)
    if hide:
        sheet.row_dimensions[hide].hidden = True
    if filtered:
        sheet.auto_filter.ref = sheet.dimensions
    workbook.save(path)
    return path


@pytest.mark.notes("hidden-rows", "ignored-rows")
@pytest.mark.parametrize(
    ("filtered", "wanted"), [(True, [-100, -105]), (False, [-100, -120, -105])]
)
def test_rows_that_a_filter_hides(tmp_path, filtered, wanted):
    path = book(tmp_path / "b.xlsx", ["gain_db"], [-100], [-120], [-105], hide=3, filtered=filtered)
    problem, _, (note,) = round_of(path)
    assert (list(problem.gain_db), note.endswith(": 3.")) == (wanted, True)


@pytest.mark.notes("ignored-columns", "ignored-rows")
def test_formulas(tmp_path):
    rows = ["rsrp", "gain_db"], [-80, "=A2-18"], [-90, "=A3-18"], [None, "=AVERAGE(B2:B3)"]
    with pytest.raises(InputError, match="row 2, column 'gain_db': its formula was never calc"):
        read_clients(path := book(tmp_path / "b.xlsx", *rows))
    # As a spreadsheet would save it, with each formula's value.
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "c.xlsx", "w") as new:
        values = iter((b"<v>-98</v>", b"<v>-108</v>", b"<v>-103</v>"))
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", lambda _: next(values), old.read(name)))
    assert gains_db(tmp_path / "c.xlsx") == [-98, -108]


def test_the_user_names_the_sheet(tmp_path):
    book(path := tmp_path / "b.xlsx", ["gain_db"], [-100], title="May")
    book(path, ["gain_db"], [-110], title="June")
    assert gains_db(path, sheet="June") == [-110]
    for sheet, said in ((None, "May, June. Name one: --sheet"), ("Juno", "Did you mean 'June'")):
        with pytest.raises(InputError, match=said):
            read_clients(path, sheet=sheet)


@pytest.mark.notes("no-signal", "sampled-rows")
@given(st.integers(1, 30), st.integers(0, 1000))
def test_a_sample_is_seeded_and_has_a_signal(tmp_path_factory, count, seed):
    gain_db = [-200 if row % 4 == 0 else -100 - row for row in range(40)]
    path = table(tmp_path_factory.mktemp("sample"), gain_db=gain_db, samples=range(1, 41))
    problem, names, _ = round_of(path, sample_rows=count, seed=seed)
    assert len(set(names)) == count
    assert problem.gain_db == tuple(-100 - int(name) for name in names)
    assert problem.cycles == tuple(100 * (int(name) + 1) for name in names)
    assert read_clients(path, sample_rows=count, seed=seed).names == tuple(names)


@pytest.mark.notes("ignored-columns", "no-signal")
def test_from_a_drive_test_to_a_round_and_a_run_that_resumes(tmp_path, file):
    rows = (f"{row},{-200 if row % 9 == 0 else -70 - row % 20},-\n" for row in range(3000))
    path = file("Time,RSRP,NRxRSRP\n" + "".join(rows))
    command = [BIN / "fl-mmimo", "allocate", path, "--set", "reference_power_dbm=18", "--json"]
    assert "--sample-rows 10" in run(*command, fails=True).stderr
    drawn = [json.loads(run(*command, "--sample-rows", 4, "--seed", s).stdout) for s in (1, 2)]
    assert drawn[0]["clients"] != drawn[1]["clients"]
    flags = ["--client-table", path, "--sample-rows", 4, "--seed", 1, "--offline", "--epochs", 1]
    flags += ["--set", "reference_power_dbm=18", "--engine", "local", "--design", "sb"]
    run(*MNIST, *flags, "--rounds", 1, "--out", tmp_path / "run")
    run(*MNIST, "--resume", tmp_path / "run", "--rounds", 2)
    ledger = load_run(tmp_path / "run")
    assert column(ledger, "name", 2) == drawn[0]["clients"]
    assert column(ledger, "gain_db", 2) == [-88 - int(name) % 20 for name in drawn[0]["clients"]]
    assert all(len(noted(ledger, gist)) == 1 for gist in ("less 18", "4 of 2666", "no signal"))
    with pytest.raises(InputError, match="2666 clients with a signal"):
        read_clients(path, sample_rows=2667)


def test_the_row_limit_is_exact(file, monkeypatch):
    monkeypatch.setattr(table_cells, "MAX_ROWS", 10)
    assert len(read_clients(file("Title\ngain_db\n" + "-100\n" * 10 + "\n")).names) == 10
    with pytest.raises(InputError, match="limit of 10 rows"):
        read_clients(file("gain_db\n" + "-100\n" * 10 + "-100"))


@pytest.mark.notes("no-effect")
def test_settings_that_a_table_overrides_get_a_note(tmp_path):
    cell = Scenario(channel="uma", side_m=500, reference_power_dbm=18)
    ledger = train(clients=table(tmp_path, gain_db=[-100] * 4), scenario=cell)
    assert noted(ledger, "no effect: side_m, channel")
    assert noted(ledger, "reference_power_dbm has no effect")
