"""Lasting client numbers for Flower's node ids, which are random and change at each restart."""

import time
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from fl_mmimo.inputs.client_table import ClientTable, has_partition_ids
from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo_flower.meter.report import Report

SETTLED_S = 0.25

# Asks nodes who they are. One without the mod gives an empty report, and one that is silent none.
RollCall = Callable[[Sequence[Any]], Mapping[Any, Report]]


class Nodes:
    """A node is known by the name or the partition in its config, or else by when it registered.

    In a simulation that order is the partitions'. Flower doesn't promise it, so a test does.
    """

    def __init__(self, table: ClientTable | None) -> None:
        self.ids: dict[int, Any] = {}  # each client's latest node
        self.client: dict[Any, int] = {}
        self.names: dict[int, str] = {}
        self._table = table
        self._by_identity: dict[str | int, int] = {}
        self._nameless: set[Any] = set()

    def wait(self, count_nodes: Callable[[], int]) -> None:
        """Before round 1, let nodes finish registering: Flower would sample from the first few."""
        before = -1
        while not self.ids and ((now := count_nodes()) != before or not now):
            before = now
            time.sleep(SETTLED_S)

    def live(self, node_ids: Collection[Any], grid: Any, roll_call: RollCall | None) -> list[Any]:
        """Those of these nodes that stand for a client. Without a roll call, it is a simulation.

        A node that was killed stays listed for a while, beside the one that has replaced it.
        """
        if new := _by_registration([node for node in node_ids if node not in self.client], grid):
            if roll_call:
                answers = roll_call(new)
                self._admit({node: answers[node] for node in new if node in answers})
            else:
                for node in new:
                    self._assign(node, len(self.ids))
        return [node for node in node_ids if self.is_current(node)]

    def is_current(self, node: Any) -> bool:
        """Whether it stands for a client."""
        return node in self.client and self.ids[self.client[node]] == node

    def check(self, node: Any, report: Report | None) -> None:
        """Tell of an identity that comes with a reply, too late to be of use."""
        if report is None or (identity := _identity(report)) is None:
            return
        client = self.client[node]
        if node in self._nameless:
            warn(
                "meter_mod didn't get to say who a node is before it trained. Give it to "
                "ClientApp(mods=[...]) itself, as the first mod."
            )
        elif identity != client and self._by_identity.get(identity) != client:
            warn(
                "In a simulation, nodes are numbered in the order in which they registered, "
                "whatever their configs say.",
                f"Client {client} calls itself {identity!r}.",
            )

    def _admit(self, answers: Mapping[Any, Report]) -> None:
        known: dict[str | int, Any] = {}
        for node, report in answers.items():
            if (identity := _identity(report)) is None:
                self._nameless.add(node)
            elif known.setdefault(identity, node) != node:
                raise InputError(
                    f"Two nodes answer to {identity!r}. Give each its own name or partition-id in "
                    "its node config."
                )
        # Partitions claim their numbers first. Names go by the alphabet, not by who started first.
        for identity in sorted(
            known, key=lambda each: (answers[known[each]].partition is None, str(each))
        ):
            report = answers[node := known[identity]]
            if identity not in self._by_identity:
                self._by_identity[identity] = self._number_for(report)
            self._assign(node, self._by_identity[identity])
            if report.name:
                self.names[self.client[node]] = report.name
        for node in (node for node in answers if node in self._nameless):
            warn(
                "Some nodes are known only by the order in which they registered, which then "
                "decides their channels and their rows of a table. One that restarts counts as a "
                "new client. Add meter_mod to the ClientApp, and a name or partition-id to each "
                "node's config."
            )
            self._assign(node, self._first_free())

    def _number_for(self, report: Report) -> int:
        wanted, table = report.partition, self._table
        if table and report.name:
            if (name := unicodedata.normalize("NFC", report.name.strip())) in table.names:
                wanted = table.names.index(name)
            elif wanted is None or not has_partition_ids(table):
                raise InputError(
                    f"The client table has no row for the node named {report.name!r}. Its column "
                    f"client begins with {', '.join(map(repr, table.names[:5]))}. Add the node."
                )
        if wanted is None:
            return self._first_free()
        if wanted in self.ids:
            raise InputError(
                f"The node {_identity(report)!r} would be client {wanted}, which another node is "
                "already. Give each its own name or partition-id in its node config."
            )
        return wanted

    def _first_free(self) -> int:
        return next(client for client in range(len(self.ids) + 1) if client not in self.ids)

    def _assign(self, node: Any, client: int) -> None:
        self.ids[client], self.client[node] = node, client


def _identity(report: Report) -> str | int | None:
    return report.name or report.partition


def _by_registration(nodes: list[Any], grid: Any) -> list[Any]:
    infos = grid.get_nodes() if nodes and hasattr(grid, "get_nodes") else ()
    since = {str(info.node_id): info.registered_at for info in infos}
    # Without times, numeric order; legacy ids are strings.
    return sorted(nodes, key=lambda node: (since.get(str(node), ""), len(str(node)), str(node)))
