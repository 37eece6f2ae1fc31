"""The HTML report, in a real browser."""

import json
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from fl_mmimo.records import folder
from fl_mmimo.report.page import timelines
from fl_mmimo.studies import scoring
from programs import BIN, run
from toy_loop import scripted

CLI = BIN / "fl-mmimo"
STORED = Path(__file__).parents[1] / "data" / "run-format-1"
RISING = [0.5, 0.8, 0.9, 0.96, 0.97, 0.98, 0.98, 0.98]
NAMES = [
    "</script><b>x</b>",
    "<img src=x onerror=alert(1)>",
    "<a href='a'>y</a>",
    "$x^2$ %{x} &lt;",
]


@contextmanager
def opened(path, width=1200):
    """The page, which must raise no error, open no dialog and ask for nothing else."""
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (browser := os.environ.get("CHROMIUM") or next(found, None)):
        pytest.skip("The report isn't tested in a browser: install chromium, or set CHROMIUM.")
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=browser)
        page, faults = chromium.new_page(viewport={"width": width, "height": 800}, offline=True), []
        for event in ("pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("request", lambda asked: asked.url == path.as_uri() or faults.append(asked.url))
        page.goto(path.as_uri())
        page.wait_for_selector("#timeline .point")
        yield page
        assert not faults


def hovered(page, selector):
    (mark := page.locator(selector).first).scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    return page.locator(f"{selector.split()[0]} .hovertext").first.text_content()


def test_a_run_with_hostile_names(tmp_path):
    rows = [(f"{NAMES[k % 4]}{k // 4}", -100 - k) for k in range(12)]
    (table := tmp_path / "c.csv").write_bytes(folder.csv_bytes([("client", "gain_db"), *rows]))
    ledger = scripted(tmp_path / "<i>run", RISING, fraction=1.0, clients=table)
    run(CLI, "report", ledger.folder)
    with opened(ledger.folder / "report.html") as page:
        assert f"{ledger.first_reaching(0.95)['cumulative_energy_j']:.3g} J" in page.inner_text(
            "h1"
        )
        assert "<i>run" in page.title()
        assert "Energy model: transmitted data and CPUs only" in page.inner_text("body")
        ticks = page.locator("#timeline .ytick").all_text_contents()
        assert ticks == [name for name, _ in rows]
        assert page.locator("img, b, i, a").count() == 0
        assert rows[0][0] in hovered(page, "#timeline .point")
        assert ": 8 rounds" in hovered(page, "#map .point")
        assert ", 50" in hovered(page, "#energy .point")
        page.locator("#slider").fill("4")
        said = page.inner_text("#round").removeprefix("Round 5, async (newton): ")
        assert float(said.split()[0]) == pytest.approx(ledger.rounds[4]["energy_j"], rel=5e-3)


def test_a_comparison_with_the_first_releases_run_on_a_narrow_window(tmp_path):
    for seed in range(2):
        scripted(tmp_path / f"toy-seed{seed}", RISING, seed=seed)
    run(CLI, "report", "toy-seed0", "toy-seed1", STORED, "--hold", 2, cwd=tmp_path)
    with opened(tmp_path / "report.html", width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.locator(".js-plotly-plot").count() == 5  # more time would save next to nothing
        assert "differ in their data" in page.inner_text("#notes")
        assert "Charged by fl-mmimo 0.1.0. (run-format-1)" in page.text_content("body")
        page.select_option("#run", label="run-format-1, seed 0")
        assert "sb (newton)" in page.inner_text("#round")


def test_a_run_without_an_accuracy_has_its_costs(tmp_path):
    scripted(tmp_path, [None] * 2)
    run(CLI, "report", tmp_path)
    with opened(tmp_path / "report.html") as page:
        assert page.inner_text("h1").startswith("2 rounds of async (newton) cost")
        assert page.locator(".js-plotly-plot").count() == 3
    assert (
        ".html" in run(CLI, "report", tmp_path, "--out", tmp_path / "run.json", fails=True).stderr
    )


def test_the_rounds_are_thinned_before_the_page_passes_ten_megabytes(tmp_path, monkeypatch):
    ledger = scripted(tmp_path, RISING, fraction=1.0)
    found = scoring.compare({"run": ledger}, None, 1, None)
    lane_bytes = len(json.dumps(timelines.all_of(found)[0]["rounds"], separators=",:")) / (8 * 12)
    scoring.write_page([ledger], tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size + timelines.MOST_LANES * lane_bytes < 8e6
    monkeypatch.setattr(timelines, "MOST_LANES", 40)
    assert [each["round"] for each in timelines.all_of(found)[0]["rounds"]] == [1, 4, 7]
