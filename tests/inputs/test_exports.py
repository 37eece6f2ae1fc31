"""Files as ray tracers, loggers, pandas and MATLAB write them."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from fl_mmimo import InputError, Scenario, read_clients
from one_round import gains_db, round_of

ROWS = "1 30 40 2 50.0 {}96.5\n2 0 90 2 90.0 {}107.5\n3 0 200 2 200.0 {}250.0\n"
GAINS, LOSSES = ROWS.replace("{}", "-"), ROWS.replace("{}", "")


def written(folder, text, name="file.txt"):
    (path := folder / name).write_text(text)
    return path


@pytest.mark.notes("assumed", "ignored-columns", "no-signal")
@pytest.mark.parametrize(
    "text",
    [
        "ue,Distance (m),Channel Gain (dB)\na,50,-96.5\nb,90,-107.5\n",
        "distance_m,path_loss_db\n50,96.5\n90,107.5\n200,250\n",
        f"# A route\n#  Rx#   X(m)   Y(m)   Z(m)   Distance (m) Path Gain (dB)\n{GAINS}",
        f"# X(m), Y(m), Z(m), Distance(m), PathLoss(dB)\n{LOSSES}",
        f"# <Set: 2>\n# <X(m)> <Y(m)> <Z(m)> <Distance(m)> <Path Loss(dB)>\n{LOSSES}",
        "0\n-96.5\n-107.5\n",
        ",0\n0,-96.5\n1,-107.5\n",
        "0,1\n-96.5,-107.5\n",
    ],
)
def test_the_measured_gains_are_read(text, tmp_path):
    assert gains_db(written(tmp_path, text)) == [-96.5, -107.5]


@pytest.mark.notes("ignored-columns")
@pytest.mark.parametrize("title", ["Power (dBm)", "RSRP", "Rx level [dBm]", "Attenuation (dB)"])
def test_a_measurement_that_loses_to_a_distance_is_named(title, tmp_path):
    notes = round_of(written(tmp_path, f"distance_m,{title}\n50,-70\n90,-80\n"))[2]
    assert any(f"the measured {title!r} is passed over" in note for note in notes)


@pytest.mark.notes("converted", "no-signal")
def test_one_odd_level_is_a_loggers_mark_and_many_are_a_wrong_unit(tmp_path):
    cell = Scenario(reference_power_dbm=18)
    problem, _, notes = round_of(written(tmp_path, "rsrp\n-80\n-24\n-90\n"), cell)
    assert (problem.gain_db, any("no signal" in note for note in notes)) == ((-98, -108), True)
    with pytest.raises(InputError, match="is no RSRP"):
        read_clients(written(tmp_path, "rsrp\n-11\n-12\n-90\n"))


@pytest.mark.notes("assumed")
@pytest.mark.parametrize("compressed", [True, False])
def test_a_struct_is_searched_and_the_variable_is_named(compressed, tmp_path):
    workspace = {"cell": {"users": {"beta": [-96.5, -107.5]}, "name": "a"}, "seed": 3}
    savemat(path := tmp_path / "a.mat", workspace, do_compression=compressed)
    problem, _, notes = round_of(path)
    assert (problem.gain_db, "'cell.users.beta'" in notes[0]) == ((-96.5, -107.5), True)
    savemat(path, workspace | {"noise": [-92.0, -92.0]}, do_compression=compressed)
    with pytest.raises(InputError, match=r"cell\.users\.beta, noise"):
        read_clients(path)
    assert gains_db(path, sheet="cell.users.beta") == [-96.5, -107.5]


@pytest.mark.notes("assumed")
def test_a_matlab_object_beside_the_gains_is_passed_over(tmp_path):
    def element(kind, content):
        return np.array([kind, len(content)], "<u4").tobytes() + content + bytes(-len(content) % 8)

    opaque = element(6, np.array([17, 0], "<u4").tobytes())
    opaque += b"".join(element(1, text) for text in (b"label", b"MCOS", b"string"))
    savemat(file := io.BytesIO(), {"beta": [-96.5, -107.5]})
    (path := tmp_path / "a.mat").write_bytes(
        file.getvalue() + element(14, opaque + element(14, b""))
    )
    assert gains_db(path) == [-96.5, -107.5]


def test_parquet_is_refused_as_what_it_is(tmp_path):
    (path := tmp_path / "a.parquet").write_bytes(b"PAR1\x15\x04\x00gain_db\x00PAR1")
    with pytest.raises(InputError, match="is a Parquet file"):
        read_clients(path)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (b'<row r="3"', b'<row r="900000000"', "rows beyond"),
        (b"</sheetData>", None, "unpacks to 6"),
    ],
)
def test_a_workbook_that_would_never_end_is_refused(old, new, said, tmp_path):
    book, new = openpyxl.Workbook(), new or b" " * 60_000_000 + old
    for row in (["gain_db"], [-90], [-100]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(path := tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as copy:
        for name in (own := zipfile.ZipFile(file)).namelist():
            copy.writestr(name, own.read(name).replace(old, new))
    with pytest.raises(InputError, match=said):
        read_clients(path)


@pytest.mark.notes("assumed")
def test_an_npz_is_refused_by_its_unpacked_size(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        header = b"\x93NUMPY\x02\x00" + (90_000_000).to_bytes(4, "little")
        archive.writestr("beta.npy", header + b" " * 90_000_000)
    with pytest.raises(InputError, match="unpacks to 90 MB"):
        read_clients(path)
