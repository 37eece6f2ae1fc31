"""Proxies of Flower's Grid and ClientApp, which show an app what it should see."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from fl_mmimo.common.errors import InputError
from fl_mmimo_flower.reflection import temporary_attributes

POLL_S = 0.02


class Stopped(Exception):
    """Raised in the ServerApp's thread once the simulation has ended."""


class GridProxy(Grid):
    """A Flower grid that passes every call on to another."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def proxied(self) -> Grid:
        """The grid behind this one."""
        return self._grid

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run

    def create_message(self, *args: Any, **kwargs: Any) -> Message:
        return self._grid.create_message(*args, **kwargs)

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def get_nodes(self) -> Iterable[Any]:
        return self._grid.get_nodes()

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(messages, timeout=timeout)


class LiveGrid(GridProxy):
    """A grid of the nodes that stand for a client, without those that a restart has replaced."""

    def __init__(self, grid: Grid, live: Callable[[], list[int]]) -> None:
        super().__init__(grid)
        self._live = live

    def get_node_ids(self) -> Iterable[int]:
        return self._live()


class CohortGrid(GridProxy):
    """A grid of only the chosen nodes, so that the strategy itself writes each one's message."""

    def __init__(self, grid: Grid, node_ids: list[int]) -> None:
        super().__init__(grid)
        self._node_ids = node_ids
        self._asked_at_s: list[float] = []

    def get_node_ids(self) -> Iterable[int]:
        self._asked_at_s.append(time.monotonic())
        if len(self._asked_at_s) > 4 and self._asked_at_s[-1] - self._asked_at_s[0] > 3:
            raise InputError(
                f"The strategy waits for more than the {len(self._node_ids)} nodes that the "
                "selection policy chose. Let it address the nodes it sees, or leave out selection."
            )
        return list(self._node_ids)

    def get_nodes(self) -> Iterable[Any]:
        return [info for info in self._grid.get_nodes() if info.node_id in self._node_ids]


class StoppableGrid(GridProxy):
    """A grid that ends the ServerApp's thread, which would poll for ever after Ctrl-C."""

    def __init__(self, grid: Grid, stop: threading.Event) -> None:
        super().__init__(grid)
        self._stop = stop

    def get_node_ids(self) -> Iterable[int]:
        if self._stop.is_set():
            raise Stopped
        return self._grid.get_node_ids()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        waiting, replies = set(self._grid.push_messages(messages)), []
        end_s = time.monotonic() + (float("inf") if timeout is None else timeout)
        while waiting and time.monotonic() < end_s:
            stopping = self._stop.wait(POLL_S)
            for reply in self._grid.pull_messages(waiting):
                waiting.discard(reply.metadata.reply_to_message_id)
                replies.append(reply)
            # Clients killed by the interrupt must not go into the ledger as failures.
            if stopping or self._stop.is_set():
                raise Stopped
        return replies


class ConfiguredClientApp(ClientApp):
    """A ClientApp that sees a run config during each call.

    Flower refuses a context that comes back with another config, so the old one is put back.
    """

    def __init__(self, app: ClientApp, run_config: Mapping[str, Any]) -> None:
        super().__init__()
        self._app, self._run_config = app, dict(run_config)

    def __call__(self, message: Message, context: Context) -> Message:
        with temporary_attributes(context, {"run_config": dict(self._run_config)}):
            return self._app(message, context)
