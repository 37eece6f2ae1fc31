"""The tutorial runs, and the page of keys is up to date. `make docs` checks the links."""

import re
import runpy
from pathlib import Path

import nbclient
import nbformat

DOCS = Path(__file__).parent.parent / "docs"


def test_the_tutorial_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    shown = [each["data"] for each in outputs if "data" in each]
    assert sum("image/png" in each for each in shown) == 2
    assert sum("reached the target" in each.get("text/html", "") for each in shown) == 2
    assert any("95% interval" in each.get("text", "") for each in outputs)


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
