"""Matrices of gains, as MATLAB and numpy save them."""

import json
import pickle

import numpy as np
import pytest
from scipy.io import savemat

from fl_mmimo import InputError, Scenario, read_clients
from ledgers import column, noted
from one_round import gains_db
from programs import BIN, run
from toy_clients import Clients
from toy_loop import train

GAIN_DB = np.array([[-100.5, -101, -102], [-110, np.nan, -112]])  # two rounds of three clients
WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array[None]).astype(">f8")),
    "a.npz": lambda path, array: np.savez_compressed(path, beta=array),
    "a.mat": lambda path, array: savemat(path, {"beta": array, "M": 75, "note": "May"}),
    "zipped.mat": lambda path, array: savemat(path, {"beta": array}, do_compression=True),
    "old.mat": lambda path, array: savemat(path, {"beta": array}, format="4"),
    "ascii.mat": lambda path, array: np.savetxt(path, array, "%16.9e"),
    "a.txt": lambda path, array: np.savetxt(path, array, header="made in May"),
    "a.csv": lambda path, array: np.savetxt(path, array, delimiter=","),
    "quoted.csv": lambda path, array: np.savetxt(
        path, array, '"%.9e"', ",", "\r\n", "sep=,", "", ""
    ),
    "commas.csv": lambda path, array: path.write_text(
        "\n".join(";".join(str(each).replace(".", ",") for each in row) for row in array)
    ),
}


@pytest.mark.notes("assumed", "converted", "no-signal")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("array", "options"),
    [
        (GAIN_DB, {"matrix_rows": "rounds"}),
        (10 ** (GAIN_DB.T / 10), {"matrix_rows": "clients"}),
        (-GAIN_DB, {"matrix_rows": "rounds", "matrix_scale": "path_loss_db"}),
    ],
    ids=["dB", "linear, transposed", "losses"],
)
def test_however_it_was_saved(tmp_path, name, array, options):
    WRITERS[name](path := tmp_path / name, array)
    assert gains_db(path, round_=1, **options) == pytest.approx([-100.5, -101, -102])
    assert gains_db(path, round_=2, **options) == pytest.approx([-110, -112])


@pytest.mark.notes("assumed")
@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 1)])
def test_a_vector_is_a_gain_for_each_client(tmp_path, shape):
    np.save(path := tmp_path / "a.npy", GAIN_DB[0].reshape(shape))
    assert gains_db(path) == [-100.5, -101, -102]


@pytest.mark.notes("assumed")
def test_ten_thousand_clients_in_a_line_of_text(tmp_path):
    np.savetxt(path := tmp_path / "a.txt", np.full((3, 10_000), -100.0))
    assert len(read_clients(path, matrix_rows="rounds").names) == 10_000


@pytest.mark.notes("assumed", "converted", "no-signal")
def test_in_training_and_on_the_command_line(tmp_path):
    savemat(path := tmp_path / "a.mat", {"rsrp": GAIN_DB + 18, "other": np.eye(3)})
    clients = read_clients(path, sheet="rsrp", matrix_rows="rounds", matrix_scale="rsrp_dbm")
    cell = Scenario(reference_power_dbm=18)
    ledger = train(None, Clients(3), 2, clients=clients, scenario=cell)
    assert column(ledger, "gain_db") == [-100.5, -101, -102, -110, None, -112]
    assert noted(ledger, "read as the rsrp_dbm of 3 clients in 2 rounds")
    flags = ["--variable", "rsrp", "--matrix-rows", "clients", "--matrix-scale", "gain_db"]
    done = run(BIN / "fl-mmimo", "allocate", path, *flags, "--round", 2, "--json")
    assert json.loads(done.stdout)["clients"] == ["0"]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def huge(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.notes("assumed")
@pytest.mark.parametrize(
    ("name", "write", "said"),
    [
        ("a.npy", lambda path: np.save(path, GAIN_DB), "--matrix-rows rounds or clients"),
        ("a.npy", lambda path: np.save(path, -GAIN_DB[0]), "--matrix-scale"),
        ("a.npy", lambda path: np.save(path, [0.5, 0.9]), "column 1: 0.5 is stronger than any"),
        ("a.npy", lambda path: np.save(path, np.array([Trap()])), "pickled objects"),
        ("a.npz", lambda path: np.savez(path, np.array([Trap()])), "pickled objects"),
        ("a.pkl", lambda path: path.write_bytes(pickle.dumps(Trap())), "is a pickle"),
        ("a.npy", lambda path: np.save(path, [1e-5j]), "complex"),
        ("a.npy", lambda path: np.save(path, np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        ("a.npy", huge, "limit of 5,000,000 entries"),
        ("a.npy", lambda path: path.write_bytes(b"\x93NUMPY\x01\x00\x76\x00{"), "damaged"),
        (
            "a.mat",
            lambda path: savemat(path, {"a": GAIN_DB, "b": GAIN_DB}),
            "arrays a, b. Name one",
        ),
        ("a.mat", lambda path: savemat(path, {"a": "text"}), "no plain array of numbers"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file"), "-v7"),
        ("a.txt", lambda path: path.write_text("-100 -101\n-102\n"), "begins as a matrix"),
        ("a.csv", lambda path: path.write_text("-100,,-101\n"), "empty entry in row 1"),
        ("a.csv", lambda path: path.write_text("-100,-101\n#DIV/0!,-99\n"), "begins as a matrix"),
    ],
)
def test_what_is_unclear_or_unsafe_is_refused(tmp_path, name, write, said):
    write(path := tmp_path / name)
    with pytest.raises(InputError, match=said):
        read_clients(path)
