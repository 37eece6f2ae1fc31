"""All that differs between the releases of Flower, from 1.5.0 on. This imports none of it."""

import inspect
import re
from functools import cache
from importlib import metadata
from typing import Any

from fl_mmimo.common.errors import FlMmimoError

# The first release on which each public name works, and what serves in its place before that.
NEEDS = {
    "EnergyAware": ((1, 22), "LegacyEnergyAware"),
    "meter_mod": ((1, 22), "wrap_client"),
    "compression_mod": ((1, 22), "wrap_client"),
    "simulate": ((1, 38), "Flower's own start_simulation or run_simulation"),
}
_STATE_METHODS = ("get_state", "set_state", "get_context", "set_context")
_SIMULATED_GRIDS = ("InMemoryGrid", "InMemoryDriver", "LocalGrid")


class ReleaseError(FlMmimoError, ImportError):
    """The installed Flower is too old for this part of fl-mmimo."""


@cache
def installed() -> str:
    """The version of the Flower that Python finds."""
    try:
        return metadata.version("flwr")
    except metadata.PackageNotFoundError:  # as with flwr-nightly; the search reads every package
        return metadata.version(metadata.packages_distributions().get("flwr", ["flwr"])[0])


def offers(name: str) -> bool:
    """Whether one of our public names works on the installed Flower."""
    release = tuple(map(int, re.findall(r"\d+", installed())[:2]))
    return name not in NEEDS or release >= NEEDS[name][0]


def require(name: str) -> None:
    """Refuse a public name on a Flower that is too old for it."""
    if not offers(name):
        (major, minor), otherwise = NEEDS[name]
        raise ReleaseError(
            f"{name} needs Flower {major}.{minor} or newer, and this is {installed()}. Use "
            f"{otherwise}, or upgrade Flower."
        )


def as_client(client: Any) -> Any:
    """A `Client` for a `Client` or a `NumPyClient`."""
    if hasattr(client, "to_client"):
        return client.to_client()
    import flwr.client

    return vars(flwr.client)["to_client"](client)


def state_methods(client: Any) -> dict[str, Any]:
    """The methods, by name, through which Flower 1.6 or newer hands a client its lasting state."""
    return {name: getattr(client, name) for name in _STATE_METHODS if hasattr(client, name)}


def call(method: Any, instruction: Any, timeout_s: float | None, round_: int) -> Any:
    """Call a method of a client's proxy. From 1.8 on, it also takes the round."""
    takes_round = "group_id" in inspect.signature(method).parameters
    return method(instruction, timeout_s, *([round_] if takes_round else []))


def grid_of(proxy: Any) -> Any:
    """The grid behind a proxy under a ServerApp, or None. Before 1.17 it is called a driver."""
    return getattr(proxy, "grid", None) or getattr(proxy, "driver", None)


def simulated_id(proxy: Any) -> Any:
    """What `client_fn` is called with under `start_simulation`, or None under another launcher.

    Up to 1.9 that is the proxy's `cid`. Later that is random, and the proxy has its partition.
    """
    if hasattr(proxy, "partition_id"):
        return proxy.partition_id
    kinds = type(proxy).__mro__
    on_ray = any(kind.__module__.startswith("flwr.simulation") for kind in kinds)
    is_users_own = not any(
        k.__module__.startswith("flwr.") for k in kinds if k.__name__ != "ClientProxy"
    )
    return proxy.cid if on_ray or (is_users_own and str(proxy.cid).isdecimal()) else None


def is_simulated(grid: Any) -> bool:
    """Whether a grid belongs to a simulation."""
    return any(kind.__name__ in _SIMULATED_GRIDS for kind in type(grid).__mro__)


def node_infos(grid: Any) -> dict[str, Any]:
    """What a grid knows of each node, by its id as text. Before 1.38 it tells nothing."""
    try:
        return {str(info.node_id): info for info in grid.get_nodes()}
    except (AttributeError, NotImplementedError):
        return {}


def in_partition_order(grid: Any) -> list[str]:
    """A simulation's node ids as text. It registers its nodes in the order of their partitions."""
    if infos := node_infos(grid):
        return sorted(infos, key=lambda node: infos[node].registered_at)
    state = getattr(grid, "state", None)  # whose dictionary has kept the order
    nodes = getattr(state, "node_ids", None) or getattr(state, "nodes", None)
    return list(map(str, nodes or grid.get_node_ids()))
