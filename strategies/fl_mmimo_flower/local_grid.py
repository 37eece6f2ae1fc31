"""A grid that runs each ClientApp in this process, one message after another."""

import copy
import itertools
import logging
import threading
import time
from collections.abc import Iterable
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid

RUN_ID = 1
FIRST_NODE_ID = 1000


def _open_run() -> Any:
    """Tell Flower that a run is open, as `Message` needs. This is the only use of its internals."""
    from flwr.supercore.run import Run
    from flwr.supercore.task_identity import TaskIdentity

    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, RUN_ID, SUPERLINK_NODE_ID
    return Run.create_empty(run_id=RUN_ID)


class LocalGrid(Grid):
    """A grid whose nodes are numbered in the order of their partitions, and keep their state."""

    def __init__(self, client_app: ClientApp, num_clients: int) -> None:
        self._app, self._run = client_app, _open_run()
        self._node_ids = range(FIRST_NODE_ID, FIRST_NODE_ID + num_clients)
        self._contexts: dict[int, Context] = {}
        self._replies: dict[str, Message] = {}
        self._numbers = itertools.count()
        self._turn = threading.Lock()  # the legacy server calls from a thread for each client

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> Iterable[int]:
        return list(self._node_ids)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        ids = []
        for message in messages:
            ids.append(str(next(self._numbers)))
            vars(message.metadata)["_message_id"] = ids[-1]
            with self._turn:
                self._replies[ids[-1]] = self._deliver(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._replies.pop(each) for each in list(message_ids) if each in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Run each message's ClientApp in turn. A reply that took longer than `timeout` is lost."""
        replies: list[Message] = []
        for message in messages:
            start_s = time.monotonic()
            reply = self.pull_messages(self.push_messages([message]))
            if timeout is None or time.monotonic() - start_s <= timeout:
                replies += reply
        return replies

    def _deliver(self, message: Message) -> Message:
        node = message.metadata.dst_node_id
        if node not in self._contexts:
            config = {
                "partition-id": self._node_ids.index(node),
                "num-partitions": len(self._node_ids),
            }
            self._contexts[node] = Context(RUN_ID, node, dict(config), RecordDict(), {})
        try:
            # As over a network, the client gets a copy. The arrays' bytes are immutable and shared.
            reply = self._app(copy.deepcopy(message), self._contexts[node])
            if not isinstance(reply, Message):
                raise TypeError(f"The ClientApp returned {reply!r}, not a Message.")
        except Exception as error:
            logging.getLogger("flwr").exception("The ClientApp of node %s raised.", node)
            return Message(
                Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, repr(error)), reply_to=message
            )
        return copy.deepcopy(reply)
