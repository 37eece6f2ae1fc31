"""The process from which tests fork their commands. It has loaded what takes seconds to load."""

from contextlib import suppress

import matplotlib.figure  # noqa: F401

from fl_mmimo import Scenario, allocate

for design in ("sync", "sb"):
    allocate(Scenario().problem([-100, -110]), design)
with suppress(ImportError):  # the wheel brings no torch
    import torch.utils.flop_counter  # noqa: F401

    from fl_mmimo_mnist import data

    data.load(None, "mnist")
