"""Run a ServerApp and a ClientApp on Ray or in this process, with no outside traffic."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from fl_mmimo.common import checks, offline
from fl_mmimo.common.errors import InputError, unknown_name

if TYPE_CHECKING:
    from flwr.clientapp import ClientApp
    from flwr.serverapp import ServerApp

ENGINES = ("ray", "local")


def simulate(
    server_app: "ServerApp",
    client_app: "ClientApp",
    num_clients: int,
    *,
    engine: str = "ray",
    ray_address: str | None = None,
    verbose: bool = False,
    run_config: Mapping[str, Any] | None = None,
    client_cpus: float = 1,
    client_gpus: float = 0,
) -> None:
    """Run two Flower apps to their end on this machine, with no traffic to the outside.

    The ServerApp's exceptions, and Ctrl-C, reach the caller.

    Example:
        >>> from flwr.clientapp import ClientApp
        >>> from flwr.serverapp import ServerApp
        >>> server = ServerApp()
        >>> _ = server.main()(lambda grid, context: print(len(grid.get_node_ids())))
        >>> simulate(server, ClientApp(), 3, engine="local")
        3

    Args:
        server_app: The server's app.
        client_app: The app of every client.
        num_clients: The size of the pool. Each node gets its number as "partition-id".
        engine: "ray", or "local" to run all clients in this process, one after the other.
        ray_address: A Ray cluster to join, as "host:port". None starts one here.
        verbose: Whether to show what Ray and the clients on it print.
        run_config: What both apps find in their context. Nested tables are flattened to keys such
            as "params.eta", as under `flwr run`.
        client_cpus: The cores that Ray sets aside for each client while it runs.
        client_gpus: The GPUs likewise. With 0.25, four clients share one; with 0, they see none.

    Raises:
        InputError: If an argument is invalid.
    """
    num_clients = checks.whole("num_clients", num_clients)
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    if engine == "local" and ray_address:
        raise InputError("The local engine doesn't use Ray. Leave out the Ray address.")
    resources = {
        "num_cpus": checks.positive("client_cpus", client_cpus),
        "num_gpus": checks.not_negative("client_gpus", client_gpus),
    }
    if engine == "local" and (client_cpus, client_gpus) != (1, 0):
        raise InputError("Local clients share this process. Leave out client_cpus and client_gpus.")
    config = _flattened({} if run_config is None else run_config)
    with offline.environment(offline.SWITCHES):
        offline.silence_telemetry()
        if config:
            from fl_mmimo_flower.grids import ConfiguredClientApp

            client_app = ConfiguredClientApp(client_app, config)
        if engine == "ray":
            with offline.ray_cluster(ray_address, verbose) as ray:
                _check_resources(resources, ray.cluster_resources())
                _on_ray(server_app, client_app, num_clients, config, resources)
            return
        from flwr.app import Context, RecordDict

        from fl_mmimo_flower.local_grid import RUN_ID, LocalGrid

        server_app(LocalGrid(client_app, num_clients), Context(RUN_ID, 0, {}, RecordDict(), config))


def _flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    if not isinstance(config, Mapping):
        raise InputError(f"run_config must be a dictionary, not {config!r:.60}.")
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, bool | int | float | str):
            flat[f"{prefix}{key}"] = value
        else:
            raise InputError(
                f"run_config's {prefix}{key} is {value!r:.60}. Flower takes only numbers, text, "
                "true and false."
            )
    return flat


def _check_resources(asked: Mapping[str, float], found: Mapping[str, float]) -> None:
    for kind in ("cpu", "gpu"):
        if (amount := asked[f"num_{kind}s"]) > (total := found.get(kind.upper(), 0)):
            raise InputError(
                f"client_{kind}s is {amount:g}, but Ray has {total:g} in all. Lower it."
            )


def _on_ray(
    server_app: "ServerApp",
    client_app: "ClientApp",
    num_clients: int,
    config: dict[str, Any],
    resources: Mapping[str, float],
) -> None:
    from flwr.serverapp import ServerApp
    from flwr.simulation import run_simulation

    from fl_mmimo_flower.grids import StoppableGrid, Stopped

    guarded, stop, idle = ServerApp(), threading.Event(), threading.Event()
    idle.set()

    @guarded.main()
    def main(grid: Any, context: Any) -> None:
        idle.clear()
        try:
            while len(list(grid.get_node_ids())) < num_clients and not stop.wait(0.02):
                pass
            context.run_config = config
            server_app(StoppableGrid(grid, stop), context)
        except Stopped:
            pass
        finally:
            idle.set()

    backend: Any = {"client_resources": resources}
    with _interrupt_sets(stop):
        try:
            run_simulation(guarded, client_app, num_clients, backend_config=backend)
        finally:
            interrupted = stop.is_set()
            stop.set()
            idle.wait()
            if interrupted:
                raise KeyboardInterrupt


@contextmanager
def _interrupt_sets(stop: threading.Event) -> Iterator[None]:
    """During the block, let Ctrl-C set this event, so that Flower winds down in order.

    A second Ctrl-C doesn't wait.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def on_interrupt(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    before = {each: signal.signal(each, on_interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler or signal.SIG_DFL)
