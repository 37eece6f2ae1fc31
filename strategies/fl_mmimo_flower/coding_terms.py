"""The names under which compression travels, and the cases in which it is refused."""

from collections.abc import Mapping
from typing import Any

from fl_mmimo.compression.client import Terms

CODED = "fl-mmimo.coded"  # an array's `stype`, or the legacy API's `tensor_type` on the way down
# In a config: how the client is to code its reply, or that it is only asked whether it can.
SEED, BITS, ROLL_CALL = "mmimo-rounding-seed", "mmimo-uplink-bits-per-value", "mmimo-coder"
EXACT = "mmimo-exact"
# The records in which a mod finds the legacy API's parameters.
LEGACY_DOWN, LEGACY_UP = "fitins.parameters", "fitres.parameters"

UNDER_SECAGG = (
    "Compression can't be used with secure aggregation: the server would have to decode each "
    "client's update, which SecAgg is there to hide. Leave out compression and 'joint'."
)
UNDER_DP = (
    "Compression can't be used with Flower's differential privacy: rounding lengthens an update "
    "past the clipping norm that the noise is set for, or has the server clip by the rounding "
    "error. Leave out compression and 'joint'. LocalDpMod after compression_mod is safe."
)


def as_config(terms: Terms) -> dict[str, float | str]:
    """The entries that tell a client how to code its update."""
    exact: dict[str, float | str] = {EXACT: " ".join(map(str, terms.exact))} if terms.exact else {}
    return {SEED: terms.seed, BITS: terms.bits_per_value, **exact}


def removed(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config without those entries, so that no second coder further in takes them up."""
    return {key: value for key, value in config.items() if key not in (SEED, BITS, EXACT)}


def in_config(config: Mapping[str, Any]) -> Terms | None:
    """The terms in a client's config, if the run is compressed."""
    if SEED not in config:
        return None
    exact = tuple(map(int, config.get(EXACT, "").split()))
    return Terms(int(config[SEED]), float(config[BITS]), exact)
