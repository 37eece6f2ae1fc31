import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_mmimo import FlMmimoWarning, InputError, Run, Scenario, read_clients
from fl_mmimo.inputs import table_cells
from one_round import round_of

CLEAN = "client,gain_db,samples\nZoë,-101.5,1200\nb,-110,800\n"
WANTED = (Scenario().problem([-101.5, -110], cycles=[120_000, 80_000]), ["Zoë", "b"])


@pytest.fixture
def read(tmp_path):
    def read(content, round_=None, **options):
        path = tmp_path / "clients.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return round_of(path, None, round_, **options)[:2]

    return read


@pytest.mark.notes("encoding")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n,,\n\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("gain_db", "Path Loss (dB)").replace("-", "").replace("client", "Client"),
        "Drive test, 3 May; north\n\n" + CLEAN,
        "sep=,\n" + CLEAN,
    ],
    ids=range(18),
)
def test_however_it_was_saved(read, content):
    assert read(content) == WANTED


def test_a_workbook(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (
        ["Title"],
        [],
        ["client", "Gain [dB]", "samples"],
        ["Zoë", -101.5, 1200],
        ["b", "-110", 800],
    ):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert read((tmp_path / "book.xlsx").read_bytes()) == WANTED
    with pytest.raises(InputError, match="readable xlsx"):
        read((tmp_path / "book.xlsx").read_bytes()[:900])


def test_one_column_with_decimal_commas(read):
    assert read("gain_db\n-101,5\n-110\n")[0].gain_db == (-101.5, -110)


def test_a_distance_gives_the_path_loss_without_shadowing(read):
    assert read("distance_m\n100\n1000\n")[0].gain_db == pytest.approx((-110.5, -148.1))


def test_a_mapped_column_and_an_ignored_one(read):
    text = "client,Beta,samples,colour\nZoë,-101.5,1200,red\nb,-110,800,blue\n"
    with pytest.warns(FlMmimoWarning, match="ignoring the columns 'colour'"):
        assert read(text, columns={"gain_db": "beta"}) == WANTED


def test_a_trace(read):
    trace = "round,client,gain_db\n1,a,-100\n1,b,-105\n2,b,-107\n"
    assert read(trace, 2) == (Scenario().problem([-107]), ["b"])
    with pytest.raises(InputError, match="--round"):
        read(trace)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("client,distance_m\na,100\nb,\n", "row 3, column 'distance_m': the cell is empty"),
        ("Title\n\ngain_db\n100\n", "row 4, column 'gain_db': 100 must be negative"),
        ("Path Loss (dB)\n-100\n", r"row 2, column 'Path Loss \(dB\)'.*must be positive"),
        (
            "client,gain_db\na,-100\n\na,-101\n",
            "row 4, column 'client': 'a' already stands in row 2",
        ),
        ("client,gain_db\n,-100\n", "row 2, column 'client'"),
        ("client,gain_db\na,nan\n", "row 2.*no row has a signal"),
        ("client,gain_db\na,-100,5\n", "row 2, column 3"),
        ("client;distance_m\na;1.200\n", "row 2.*decimal or a thousands"),
        ("gain_db,samples\n-100,0.5\n", "row 2, column 'samples'"),
        ("round,client,gain_db,samples\n1,a,-99,5\n2,a,-99,6\n", "row 3, column 'samples'"),
        ("gain_db,path_loss_db\n-100,90\n", "both gain_db and path_loss_db"),
        ("gain_db,Gain (dB)\n-100,-101\n", "twice, over other values"),
        ("Range\n0.1\n", "no column named"),
        ('client,gain_db\n"a,-100\nb,-101\n', "quotes"),
        ("gain_db\n", "no rows"),
        ("", "no column named"),
        (b"\x89PNG\r\n\x00\x01\x02abcdefghijklmnop", "isn't text"),
    ],
)
def test_what_is_wrong_is_located(read, content, said):
    with pytest.raises(InputError, match=said):
        read(content)


def test_limits(read, tmp_path, monkeypatch):
    with (huge := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table_cells.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_clients(huge)
    monkeypatch.setattr(table_cells, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        read("gain_db\n" + "-100\n" * 200)


@pytest.mark.notes("assumed", "converted")
@pytest.mark.notes("converted", "assumed")
@pytest.mark.parametrize("kind", ["dictionary", "frame", "frame with an index"])
def test_a_table_in_memory_reads_as_its_file_does(kind, tmp_path):
    pandas = pytest.importorskip("pandas")
    columns = {
        "Client": ["Küche", "b"],
        "Distance (km)": np.array([0.05, 0.1]),
        "samples": [9, None],
    }
    (frame := pandas.DataFrame(columns)).to_csv(path := tmp_path / "pool.csv", index=False)
    forms = {
        "dictionary": columns,
        "frame": frame,
        "frame with an index": frame.set_index("Client"),
    }
    assert round_of(forms[kind])[:2] == round_of(path)[:2]
    assert Run(2, clients=forms[kind]).round(np.zeros(9), [1]).clients == (1,)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"gain_db": [-100, 100]}, "dict, row 2, column 'gain_db'"),
        ({"gain_db": [-100], "samples": [1, 2]}, "1 to 2 rows"),
        ({"gain_db": -100}, "must be a list"),
        ({"level": [-100]}, "no column named"),
        ([-100, -101], "a DataFrame or a dictionary"),
    ],
)
def test_what_is_wrong_in_memory_is_located_too(columns, said):
    with pytest.raises(InputError, match=said):
        read_clients(columns)


@pytest.mark.notes("similar-names")
@given(st.lists(st.text("aé東Жß€😀\N{MINUS SIGN}", min_size=1), min_size=1, unique=True))
def test_utf_8_is_never_taken_for_another_encoding(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("names") / "pool.csv"
    path.write_text("client,gain_db\n" + "".join(f"{name},-100\n" for name in names), "utf-8")
    assert list(read_clients(path).names) == names
