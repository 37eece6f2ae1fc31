"""Wrappers that charge a Flower strategy's rounds to a massive-MIMO cell."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fl_mmimo_flower.coding.mod import compression_mod
    from fl_mmimo_flower.legacy import LegacyEnergyAware
    from fl_mmimo_flower.message import EnergyAware
    from fl_mmimo_flower.meter.mod import meter_mod
    from fl_mmimo_flower.simulation import simulate

__all__ = ["EnergyAware", "LegacyEnergyAware", "compression_mod", "meter_mod", "simulate"]

_MODULES = {
    "EnergyAware": "message",
    "LegacyEnergyAware": "legacy",
    "compression_mod": "coding.mod",
    "meter_mod": "meter.mod",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    # Lazily, so that a launcher can switch Flower's telemetry off before Flower is loaded.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
