"""Lasting client numbers for Flower's random node ids."""

import time
from collections.abc import Callable, Collection
from typing import Any

SETTLED_S = 0.25


class Nodes:
    """Clients are numbered in the order of their registration.

    In a simulation that is the order of the partitions. Flower doesn't promise it, so a test does.
    """

    def __init__(self) -> None:
        self.ids: list[Any] = []  # by client
        self.client: dict[Any, int] = {}

    def wait(self, count_nodes: Callable[[], int]) -> None:
        """Before round 1, let nodes finish registering: Flower would sample from the first few."""
        before = -1
        while not self.ids and ((now := count_nodes()) != before or not now):
            before = now
            time.sleep(SETTLED_S)

    def connected(self, node_ids: Collection[Any], grid: Any) -> list[int]:
        """The clients behind these nodes. New nodes get the next numbers."""
        if new := [node for node in node_ids if node not in self.client]:
            infos = grid.get_nodes() if hasattr(grid, "get_nodes") else ()
            since = {str(info.node_id): info.registered_at for info in infos}
            # Without times, numeric order; legacy ids are strings.
            for node in sorted(new, key=lambda n: (since.get(str(n), ""), len(str(n)), str(n))):
                self.client[node] = len(self.ids)
                self.ids.append(node)
        return [self.client[node] for node in node_ids]
