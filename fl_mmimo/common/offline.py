"""Keep Flower and Ray from reaching for the network. Only launchers use this."""

import logging
import os
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from fl_mmimo.common.errors import FlMmimoError, InputError, require

SWITCHES = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1",  # a worker that asks for no GPU sees none
}
LOOPBACK = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray stays on loopback on Linux too


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these variables, and put the old ones back afterwards."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def silence_telemetry() -> None:
    """Switch off Flower's telemetry, even if Flower has already read its environment variable."""
    for name in ("flwr.supercore.telemetry", "flwr.common.telemetry"):
        if name in sys.modules:
            vars(sys.modules[name])["FLWR_TELEMETRY_ENABLED"] = "0"


@contextmanager
def ray_cluster(address: str | None, verbose: bool = False) -> Iterator[Any]:
    """Ray on loopback, or joined to the cluster at `address`. Yields the module.

    A Ray that the caller has started is used as it is, and left running.
    """
    require("ray", extra="ray", needed_by="Running on Ray")
    if (running := sys.modules.get("ray")) and running.is_initialized():
        if address is not None:
            raise InputError("This program has started Ray already. Leave out the Ray address.")
        # Flower's backend would end it too.
        with patch.object(running, "shutdown"):
            yield running
        return
    local = address is None or address.split(":")[0] in ("127.0.0.1", "localhost")
    with (
        tempfile.TemporaryDirectory() as home,
        environment(SWITCHES | ({LOOPBACK: "0"} if local else {})),
    ):
        import ray

        if local and ray._private.ray_constants.ENABLE_RAY_CLUSTER:  # Ray was loaded before us
            ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
        if address is not None:
            _check_reachable(address)
        # Ray asks cloud metadata addresses where it runs, unless this file is in its HOME.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        found = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "HOME": str(Path.home())}
        try:
            try:
                with (
                    environment(
                        {"HOME": home, "USERPROFILE": home, "PYTHONPATH": found["PYTHONPATH"]}
                    ),
                    warnings.catch_warnings(action="ignore", category=FutureWarning),
                ):
                    ray.init(
                        address=address or "local",
                        include_dashboard=False,
                        log_to_driver=verbose,
                        logging_level=logging.INFO if verbose else logging.ERROR,
                        runtime_env={"env_vars": SWITCHES | (found if local else {})},
                    )
            except Exception as error:
                raise FlMmimoError(f"Ray couldn't start: {error} Try the local engine.") from error
            yield ray
        finally:
            ray.shutdown()


def _check_reachable(address: str) -> None:
    """Refuse an address at which nothing listens, as Ray would go on trying it for minutes."""
    if address == "auto":
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host, int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"No Ray cluster answers at {address!r} ({error}). Give the head's HOST:PORT, or "
            "leave the address out to start Ray here."
        ) from None
