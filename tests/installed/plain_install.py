"""An install without extras, which .ci/check-wheel tests before it adds any."""

from importlib.util import find_spec

import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from fl_mmimo import FlMmimoError, Scenario, allocate
from fl_mmimo_flower import simulate


@pytest.mark.parametrize("package", ["torch", "ray", "cvxpy"])
def test_it_brings_nothing_heavy(package):
    assert find_spec(package) is None


def test_what_needs_an_extra_names_it():
    with pytest.raises(FlMmimoError, match=r"pip install '\.\[ray\]'"):
        simulate(ServerApp(), ClientApp(), 2)
    with pytest.raises(FlMmimoError, match=r"pip install '\.\[sca\]'"):
        allocate(Scenario().problem([-110]), "sync", "sca")
