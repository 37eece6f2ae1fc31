"""The tutorial runs, and the page of keys is up to date. `make docs` checks the links."""

import re
import runpy
from pathlib import Path

import nbclient
import nbformat

DOCS = Path(__file__).parent.parent / "docs"


def test_the_tutorial_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    stored = [bool(cell.get("outputs")) for cell in notebook.cells]
    nbclient.execute(notebook, cwd=tmp_path)
    fresh = [
        [x for x in cell.get("outputs", ()) if x.get("name") != "stderr"] for cell in notebook.cells
    ]
    assert stored == list(map(bool, fresh))
    *_, comparison, plot = (each["data"] for own in fresh for each in own if "data" in each)
    assert ("95% interval" in comparison["text/html"], "image/png" in plot) == (True, True)


def test_the_page_of_keys_is_what_its_script_writes():
    written = runpy.run_path(str(DOCS / "write_keys.py"))["page"]()
    assert (DOCS / "keys.md").read_text(encoding="utf-8") == written, "python docs/write_keys.py"


def test_the_page_of_notes_has_every_code_and_no_other():
    folders = [DOCS.parent / name for name in ("fl_mmimo", "strategies", "examples")]
    source = "".join(path.read_text("utf-8") for each in folders for path in each.rglob("*.py"))
    table = re.findall(r"^\|.*\| (`.*`) \|$", (DOCS / "notes.md").read_text("utf-8"), re.M)
    listed = set(re.findall(r"`([a-z0-9-]+)`", " ".join(table)))
    assert set(re.findall(r'\bwarn\(\s*"([a-z0-9-]+)"', source)) <= listed
    assert {code for code in listed if f'"{code}"' not in source} == set()
