"""Lasting client numbers for Flower's node ids, which are random and change at each restart."""

import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fl_mmimo.common.errors import FlMmimoError, InputError
from fl_mmimo.common.notes import some, warn
from fl_mmimo.inputs.client_table import ClientTable, has_partition_ids
from fl_mmimo.inputs.table_rows import tidy_name
from fl_mmimo_flower import releases
from fl_mmimo_flower.meter_report import Report
from fl_mmimo_flower.remedies import WITH_MODS
from fl_mmimo_flower.roll_call import RollCall

SETTLED_S = 0.25


class Nodes:
    """Maps nodes to clients: by a node's name or partition, or else by when it registered."""

    def __init__(self, table: ClientTable | None) -> None:
        self.ids: dict[int, Any] = {}  # each client's latest node
        self.client: dict[Any, int] = {}
        self.names: dict[int, str] = {}
        self.remedies, self.round = WITH_MODS, 0
        self.silent: dict[Any, tuple[int, int]] = {}  # rounds of the first and of the next question
        self._table, self._is_simulated, self._any_answered = table, False, False
        self._by_identity: dict[str | int, int] = {}
        self._nameless: set[Any] = set()
        self._starts: dict[Any, str] = {}  # of the nodes last listed, as far as Flower tells
        self._in_doubt: set[Any] = set()  # known nodes that may have become someone else
        self._asked_in = -1  # the round in which those were last asked

    def wait(self, count_nodes: Callable[[], int]) -> None:
        """Before round 1, let nodes finish registering: Flower would sample from the first few."""
        before = -1
        while not self.ids and ((now := count_nodes()) != before or not now):
            before = now
            time.sleep(SETTLED_S)

    def live(self, node_ids: Collection[Any], roll_call: RollCall) -> list[Any]:
        """Those of these nodes that stand for a client.

        A node that was killed stays listed for a while, beside the one that has replaced it.
        """
        self._is_simulated, infos = roll_call.is_simulated, releases.node_infos(roll_call.grid)
        self.silent = {node: when for node, when in self.silent.items() if node in node_ids}
        due = [node for node in node_ids if node not in self.client and self._is_due(node)]
        if not self._is_simulated:
            due += self._restarted(node_ids, infos)
        if due:
            self._call(_by_registration(due, infos), roll_call)
        return [node for node in node_ids if self.is_current(node)]

    def is_current(self, node: Any) -> bool:
        """Whether it stands for a client."""
        return node in self.client and self.ids[self.client[node]] == node

    def check(self, node: Any, report: Report | None) -> None:
        """Tell of an identity that comes with a reply, too late for this round."""
        if report is None or (identity := report.identity) is None:
            return
        client = self.client[node]
        if node in self._nameless:
            warn(
                "node-identity",
                "A node didn't get to say who it is before it trained. To mend that, "
                f"{self.remedies.identify_sooner}.",
            )
        elif identity == client or self._by_identity.get(identity) == client:
            return
        elif self._is_simulated:
            warn(
                "node-identity",
                "In a simulation, a client's number is its partition, whatever it calls itself.",
                f"Client {client} calls itself {identity!r}.",
            )
        else:
            self._in_doubt |= self._starts.keys()  # it may have swapped with another
            warn(
                "node-identity",
                "A node changed its name without a restart that Flower showed. That one turn is "
                "charged to its old client.",
                f"{self.names.get(client, client)!r} became {identity!r} in round {self.round}.",
            )

    def _is_due(self, node: Any) -> bool:
        return node not in self.silent or self.silent[node][1] <= self.round

    def _restarted(self, node_ids: Collection[Any], infos: Mapping[str, Any]) -> list[Any]:
        """The known nodes to ask again. An authenticated one keeps its id, whoever it is now."""
        starts = {n: getattr(infos.get(str(n)), "last_activated_at", "") for n in node_ids}
        self._in_doubt |= {
            n for n in starts if n in self.client and self._starts.get(n) != starts[n]
        }
        self._starts = starts
        if self._asked_in == self.round:  # nobody changes in the middle of a round
            return []
        due, self._asked_in = [node for node in node_ids if node in self._in_doubt], self.round
        self._in_doubt -= set(due)
        return due

    def _call(self, nodes: list[Any], roll_call: RollCall) -> None:
        answers = roll_call.ask(nodes)
        reports = {node: report for node in nodes if (report := answers.get(node)) is not None}
        self._admit(reports)
        self._any_answered |= bool(reports)
        if not (roll_call.tells_why or self._any_answered):  # the app can't answer at all
            self._admit(reports := dict.fromkeys(nodes, Report()))
        unheard = [node for node in nodes if node not in self.client]
        for node in unheard:  # each question costs a timeout, so the pauses double
            first = self.silent.get(node, (self.round,))[0]
            self.silent[node] = first, 2 * self.round - first + 1
        self.silent = {node: when for node, when in self.silent.items() if node not in reports}
        if not self.ids and not any(node in answers for node in nodes):
            raise FlMmimoError(
                f"No node has answered the question who it is: {some(nodes)}. Check that they run, "
                "or allow them a longer timeout."
            )
        for node in (node for node in unheard if node not in answers):
            warn(
                "silent-node",
                f"Node {node} was listed, but didn't answer in time.",
                f"It was left out, from round {self.round} until it did.",
            )

    def _admit(self, answers: Mapping[Any, Report]) -> None:
        known: dict[str | int, Any] = {}
        for node, report in answers.items():
            if report.identity is not None and known.setdefault(report.identity, node) != node:
                raise InputError(
                    f"Two nodes answer to {report.identity!r}. Give each its own name or "
                    "partition-id."
                )
        # Partitions claim their numbers first. Names go by the alphabet, not by who started first.
        for identity in sorted(
            known, key=lambda each: (answers[known[each]].partition is None, str(each))
        ):
            report = answers[node := known[identity]]
            if identity not in self._by_identity:
                self._by_identity[identity] = self._number_for(report)
            self._assign(node, self._by_identity[identity])
            self._nameless.discard(node)
            if report.name:
                self.names[self.client[node]] = report.name
        for node in (node for node in answers if node not in self.client):
            warn(
                "node-identity",
                "Some nodes are known only by the order in which they registered, which then "
                "decides their channels and their rows of a table. One that restarts counts as a "
                f"new client. To mend that, {self.remedies.identify}.",
            )
            self._nameless.add(node)
            self._assign(node, self._first_free())

    def _number_for(self, report: Report) -> int:
        wanted, table = report.partition, self._table
        if table and report.name:
            if (name := tidy_name(report.name)) in table.names:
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
                f"The node {report.identity!r} would be client {wanted}, which another node is "
                "already. Give each its own name or partition-id."
            )
        return wanted

    def _first_free(self) -> int:
        return next(client for client in range(len(self.ids) + 1) if client not in self.ids)

    def _assign(self, node: Any, client: int) -> None:
        self.ids[client], self.client[node] = node, client


def _by_registration(nodes: list[Any], infos: Mapping[str, Any]) -> list[Any]:
    """The nodes in the order of registration, or as Flower lists them if it gives no times."""
    return sorted(nodes, key=lambda node: getattr(infos.get(str(node)), "registered_at", ""))
