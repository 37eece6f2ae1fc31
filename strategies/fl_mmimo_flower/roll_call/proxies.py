"""Ask nodes who they are, or whether they can decode. This isn't charged."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import GetPropertiesIns
from flwr.common.constant import ErrorCode
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import Grid

from fl_mmimo_flower.coding.terms import ROLL_CALL as CODER
from fl_mmimo_flower.grids import GridProxy
from fl_mmimo_flower.meter import report
from fl_mmimo_flower.meter.report import ROLL_CALL, Report
from fl_mmimo_flower.nodes import RollCall

Key = TypeVar("Key")

PATIENCE_S = 300.0  # a node starts a process for each message, which may load torch
_SIMULATED = ("InMemoryGrid", "LocalGrid")
_GONE = (
    ErrorCode.NODE_UNAVAILABLE,
    ErrorCode.MESSAGE_UNAVAILABLE,
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE,
)


def on_grid(grid: Grid) -> RollCall | None:
    """For the Message API; None in a simulation."""
    return None if _is_simulated(grid) else partial(_ask_by_messages, grid)


def on_proxies(proxies: Mapping[str, ClientProxy]) -> RollCall | None:
    """For the legacy API; None in a simulation."""
    any_proxy = next(iter(proxies.values()), None)
    if hasattr(any_proxy, "partition_id") or _is_simulated(getattr(any_proxy, "grid", None)):
        return None
    return partial(_ask_for_properties, proxies)


def _is_simulated(grid: Any) -> bool:
    while isinstance(grid, GridProxy):
        grid = grid._grid
    return any(kind.__name__ in _SIMULATED for kind in type(grid).__mro__)


def _ask_by_messages(grid: Grid, nodes: Sequence[int]) -> dict[int, Report]:
    """A mod sees only the types that its app handles. Evaluation comes first, as it is harmless."""
    answers: dict[int, Report] = {}
    for kind in ("evaluate", "train"):
        content = RecordDict({ROLL_CALL: ConfigRecord({ROLL_CALL: True})})
        messages = [Message(content, node, kind, ttl=PATIENCE_S) for node in nodes]
        nodes = []
        for reply in grid.send_and_receive(messages, timeout=PATIENCE_S) if messages else ():
            node = reply.metadata.src_node_id
            if reply.has_content():
                found = map(report.take, reply.content.config_records.values())
                answers[node] = next(filter(None, found), Report())
            elif not is_gone(reply):
                answers[node] = Report()
                if f"No {kind} function" in (reply.error.reason or ""):
                    nodes.append(node)
    return answers


def _ask_for_properties(
    proxies: Mapping[str, ClientProxy], nodes: Sequence[str]
) -> dict[str, Report]:
    found = _properties({node: proxies[node] for node in nodes}, ROLL_CALL)
    # This API doesn't say why a call failed. If no node has an identity, none was to be expected.
    answers = {node: report.take(properties) or Report() for node, properties in found.items()}
    if any(each != Report() for each in answers.values()):
        return answers
    return dict.fromkeys(nodes, Report())


def coders_on_grid(grid: Grid, nodes: Sequence[int]) -> list[bool]:
    """Whether each node that answers has `compression_mod`."""
    content = RecordDict({CODER: ConfigRecord({CODER: True})})
    messages = [Message(content, node, "train", ttl=PATIENCE_S) for node in nodes]
    replies = grid.send_and_receive(messages, timeout=PATIENCE_S) if messages else ()
    return [
        reply.has_content() and any(CODER in each for each in reply.content.config_records.values())
        for reply in replies
        if not is_gone(reply)
    ]


def coders_on_proxies(proxies: Sequence[ClientProxy]) -> list[bool]:
    """The same on the legacy API."""
    answers = _properties(dict(enumerate(proxies)), CODER)
    return [CODER in properties for properties in answers.values()]


def is_gone(reply: Message) -> bool:
    """Whether it is only a notice that its node can't be reached."""
    return reply.has_error() and reply.error.code in _GONE


def _properties(proxies: Mapping[Key, ClientProxy], question: str) -> dict[Key, dict[str, Any]]:
    order = GetPropertiesIns({question: True})
    with ThreadPoolExecutor() as pool:
        calls = {
            at: pool.submit(p.get_properties, order, PATIENCE_S, 0) for at, p in proxies.items()
        }
    return {at: call.result().properties for at, call in calls.items() if not call.exception()}
