import gc
import logging
import os
import warnings

import pytest
from hypothesis import settings

from fl_mmimo import FlMmimoWarning
from fl_mmimo.common.offline import LOOPBACK, SWITCHES

os.environ.update(SWITCHES | {LOOPBACK: "0"})  # before any test loads Flower or Ray
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # IPOPT crawls with more
os.environ["COLUMNS"] = "260"  # or a narrow terminal would part the tables that tests read
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["message", "legacy"])
def api(request):
    return request.param


@pytest.fixture(autouse=True)
def _quick_and_quiet(monkeypatch):
    gc.freeze()  # some of Flower's strategies collect after each reply, over all that is loaded
    monkeypatch.setattr("fl_mmimo_flower.nodes.SETTLED_S", 0.001)
    logging.getLogger("flwr").setLevel(logging.CRITICAL)


@pytest.fixture(autouse=True)
def _only_expected_notes(request):
    """A note fails its test, unless a mark `notes` lists its code or `pytest.warns` takes it."""
    expected = {code for mark in request.node.iter_markers("notes") for code in mark.args}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FlMmimoWarning)
        yield
    notes = {e.message.code: str(e.message) for e in caught if e.category is FlMmimoWarning}
    assert not {code: text for code, text in notes.items() if code not in expected}
