"""A ClientApp that finds a run config, for which Flower's `run_simulation` has no argument."""

from collections.abc import Mapping
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fl_mmimo_flower.reflection import temporary_attributes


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
