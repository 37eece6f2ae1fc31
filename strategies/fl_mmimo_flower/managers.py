"""A client manager that stands between a legacy strategy and the real one."""

from collections.abc import Callable
from typing import Any

from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy


class SteeredManager(ClientManager):
    """Reports the true pool, and samples by the selection policy."""

    def __init__(
        self, manager: ClientManager, choose: Callable[[int, Any], list[ClientProxy]]
    ) -> None:
        self._manager, self._choose = manager, choose

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manager, name)

    def num_available(self) -> int:
        return self._manager.num_available()

    def register(self, client: ClientProxy) -> bool:
        return self._manager.register(client)

    def unregister(self, client: ClientProxy) -> None:
        self._manager.unregister(client)

    def all(self) -> dict[str, ClientProxy]:
        return self._manager.all()

    def wait_for(self, num_clients: int, timeout: int = 86400) -> bool:
        return self._manager.wait_for(num_clients, timeout)

    def sample(
        self, num_clients: int, min_num_clients: int | None = None, criterion: Any = None
    ) -> list[ClientProxy]:
        self.wait_for(min_num_clients or num_clients)
        return self._choose(num_clients, criterion)
