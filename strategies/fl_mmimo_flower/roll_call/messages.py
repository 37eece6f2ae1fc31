"""The roll call on the Message API."""

from collections.abc import Iterable, Sequence
from functools import partial

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from fl_mmimo_flower import meter_report, releases
from fl_mmimo_flower.coding_terms import ROLL_CALL as CODER
from fl_mmimo_flower.meter_report import ROLL_CALL, Report
from fl_mmimo_flower.roll_call import Answers, RollCall, of_simulation, patience_s, unwrapped

_GONE = (
    ErrorCode.NODE_UNAVAILABLE,
    ErrorCode.MESSAGE_UNAVAILABLE,
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE,
)


def on_grid(grid: Grid, timeout_s: float | None) -> RollCall:
    """The roll call of this grid's nodes."""
    if releases.is_simulated(own := unwrapped(grid)):
        return of_simulation(own)
    return RollCall(partial(_identities, grid, patience_s(timeout_s)), False, grid)


def have_coder(grid: Grid, nodes: Sequence[int], timeout_s: float | None) -> list[bool]:
    """Whether each node that answers has `compression_mod`."""
    return [
        reply.has_content() and any(CODER in each for each in reply.content.config_records.values())
        for reply in _replies(grid, nodes, "train", CODER, patience_s(timeout_s))
        if not is_gone(reply)
    ]


def is_gone(reply: Message) -> bool:
    """Whether it is only a notice that its node can't be reached."""
    return reply.has_error() and reply.error.code in _GONE


def _identities(grid: Grid, wait_s: float, nodes: Sequence[int]) -> Answers:
    """Ask nodes who they are, by the first type of message that their app handles.

    A mod sees only those types. Evaluation is tried first, as it is harmless.
    """
    answers: dict[int, Report | None] = {}
    for kind in ("evaluate", "train"):
        replies, nodes = _replies(grid, nodes, kind, ROLL_CALL, wait_s), []
        for reply in replies:
            node = reply.metadata.src_node_id
            if reply.has_content():
                found = map(meter_report.take, reply.content.config_records.values())
                answers[node] = next(filter(None, found), Report())
            else:
                answers[node] = None if is_gone(reply) else Report()
                if f"No {kind} function" in (reply.error.reason or ""):
                    nodes.append(node)
    return answers


def _replies(
    grid: Grid, nodes: Sequence[int], kind: str, question: str, wait_s: float
) -> Iterable[Message]:
    content = RecordDict({question: ConfigRecord({question: True})})
    messages = [Message(content, node, kind, ttl=wait_s) for node in nodes]
    return grid.send_and_receive(messages, timeout=wait_s) if messages else ()
