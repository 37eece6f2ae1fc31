"""Wrappers that charge a Flower strategy's rounds to a massive-MIMO cell.

On the server, wrap the strategy in `EnergyAware`, or in `LegacyEnergyAware` if it comes from
`flwr.server.strategy`. On the clients, add `meter_mod` and `compression_mod` to the ClientApp, or
apply `wrap_client` where there are no mods. `simulate` runs two apps without outside traffic.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fl_mmimo_flower import releases

if TYPE_CHECKING:
    from fl_mmimo_flower.legacy import LegacyEnergyAware
    from fl_mmimo_flower.message import EnergyAware
    from fl_mmimo_flower.mods import compression_mod, meter_mod
    from fl_mmimo_flower.simulation import simulate
    from fl_mmimo_flower.wrapped_client import wrap_client

__all__ = [
    "EnergyAware",
    "LegacyEnergyAware",
    "compression_mod",
    "meter_mod",
    "simulate",
    "wrap_client",
]

_MODULES = {
    "EnergyAware": "message",
    "LegacyEnergyAware": "legacy",
    "compression_mod": "mods",
    "meter_mod": "mods",
    "simulate": "simulation",
    "wrap_client": "wrapped_client",
}


def __getattr__(name: str) -> Any:
    # Lazily, so that a launcher can switch Flower's telemetry off before Flower is loaded.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    releases.require(name)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *filter(releases.offers, __all__)]
