"""Every public name explains itself, and every example in its help runs."""

import doctest
import importlib.util
import inspect
import pydoc
import re
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest

import fl_mmimo
import fl_mmimo_flower
from fl_mmimo import InputError, Problem, Run, Scenario, allocate
from fl_mmimo.physics.keys import MEANINGS
from programs import BIN, run

PUBLIC = {
    name: getattr(each, name) for each in (fl_mmimo, fl_mmimo_flower) for name in each.__all__
}
every_name = pytest.mark.parametrize("name", PUBLIC)


def unexplained(function, text):
    own = inspect.signature(function).parameters
    named = set(re.findall(r"^ {4}\**(\w+):", text, re.MULTILINE))
    return {name for name in own if not name.startswith("_")} - named - {"self"}


@every_name
def test_each_argument_is_explained(name):
    found = PUBLIC[name]
    if not (
        inspect.isclass(found) and "__init__" not in vars(found) and issubclass(found, Exception)
    ):
        assert not unexplained(found, inspect.getdoc(found))
    if inspect.isclass(found) and found.__module__.startswith("fl_mmimo."):  # not Flower's hooks
        for key in (key for key in vars(found) if not key.startswith("_")):
            if inspect.isroutine(method := getattr(found, key)) and callable(method):
                assert not unexplained(method, inspect.getdoc(method)), key


@every_name
def test_each_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = PUBLIC[name]
    scope = vars(inspect.getmodule(found)).copy()
    example = doctest.DocTestParser().get_doctest(found.__doc__, scope, name, None, 0)
    assert example.examples
    if name != "flops_of" or importlib.util.find_spec("jax"):  # tests/installed runs that one
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed


def test_each_key_is_described_and_nothing_else_is():
    assert all(map(is_dataclass, (Problem, Scenario)))
    assert {field.name for kind in (Problem, Scenario) for field in fields(kind)} == set(MEANINGS)


def test_one_description_serves_help_the_command_and_errors():
    text = MEANINGS["antennas"]
    assert f"antennas: {text} The default is 75." in pydoc.render_doc(Scenario)
    assert f"antennas = 75\n      {text}" in run(BIN / "fl-mmimo", "keys", "antenna").stdout
    with pytest.raises(InputError, match=text):
        Scenario(antennas=0)


def test_help_lists_the_wrappers_the_designs_and_the_positional_arguments():
    assert "class LegacyEnergyAware" in pydoc.plain(pydoc.render_doc(fl_mmimo_flower))
    assert "multicast" in run(BIN / "fl-mmimo", "reproduce", "--help").stdout
    said = run(BIN / "fl-mmimo", "allocate", "--help").stdout
    assert all(words in said for words in ("Session-based", "A table of gains", "keys"))


def test_results_read_well_at_the_prompt_in_a_notebook_and_in_pandas():
    def hostile(problem, design):
        return allocate(problem, design)

    hostile.__name__ = hostile.__qualname__ = "<b>mine"
    cell = Scenario(antennas=32, devices="pixel-3")
    assert repr(cell) == "Scenario(antennas=32, devices='pixel-3')"
    assert MEANINGS["antennas"].replace("'", "&#x27;") in cell._repr_html_()
    shown = allocate(cell.problem([-100] * 3), "async", hostile)._repr_html_()
    assert (shown.count("<tr>"), "&lt;b&gt;mine" in shown) == (4, True)
    with Run(3, ["sb", "tdma"], scenario=cell) as charged:
        for turn in (this := charged.round(np.zeros(1000, "f4"), [0, 1])):
            turn.upload(turn.model, samples=10, flops=1e6)
        this.report(accuracy=0.25)
    ledger = charged.ledger
    assert f"sb (newton) {ledger.energy_j:.4g} J, tdma (newton)" in repr(ledger)
    assert ledger._repr_html_().count("<td>0.25</td>") == 2
    assert pd.DataFrame(ledger.clients).groupby("design")["energy_j"].sum()["sb"] == pytest.approx(
        ledger.energy_j
    )
