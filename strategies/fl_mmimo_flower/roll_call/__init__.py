"""Ask nodes who they are, or whether they can decode. This isn't charged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fl_mmimo_flower import releases
from fl_mmimo_flower.meter_report import Report

PATIENCE_S = 300.0  # a node starts a process for each message, which may load torch

# A node that can't say who it is gives an empty report. One that is gone gives None, and one that
# is silent has no entry.
Answers = Mapping[Any, Report | None]


class RollCall(NamedTuple):
    """The way to learn who the nodes of one launcher are."""

    ask: Callable[[Sequence[Any]], Answers]
    is_simulated: bool
    grid: Any = None
    tells_why: bool = True  # or does an app's error look like silence?


def patience_s(timeout_s: float | None) -> float:
    """How long to wait for an answer, if the user allows a whole turn so long."""
    return min(timeout_s or PATIENCE_S, PATIENCE_S)


def of_simulation(grid: Any) -> RollCall:
    """The roll call of a simulation, which asks nobody: the nodes' order tells their partitions."""

    def ask(nodes: Sequence[Any]) -> Answers:
        partition = {node: at for at, node in enumerate(releases.in_partition_order(grid))}
        return {node: Report(partition=partition[str(node)]) for node in nodes}

    return RollCall(ask, is_simulated=True)


def unwrapped(grid: Any) -> Any:
    """The launcher's own grid, behind any of our proxies of it."""
    while hasattr(type(grid), "proxied"):
        grid = grid.proxied
    return grid
