import gc
import logging
import os

import pytest
from hypothesis import settings

from fl_mmimo_flower.offline import LOOPBACK, SWITCHES

os.environ.update(SWITCHES | {LOOPBACK: "0"})  # before any test loads Flower or Ray
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # IPOPT crawls with more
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
