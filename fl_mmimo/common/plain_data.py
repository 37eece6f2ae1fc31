"""Python's plain data as JSON, and back unchanged. JSON alone makes text of every key."""

from numbers import Integral, Real
from typing import Any

import numpy as np

_SCALARS = {type(None), bool, int, float, str}
_CONVERTED: dict[type, Any] = {np.bool_: bool, Integral: int, Real: float, str: str}
_KINDS: dict[str, Any] = {"__dict__": dict, "__tuple__": tuple, "__set__": set}


def to_json(data: Any) -> Any:
    """Numbers, text, lists, tuples, sets and dictionaries in a form that `json.dumps` keeps.

    Raises:
        TypeError: For anything else.
    """
    if type(data) in _SCALARS:
        return data
    if isinstance(data, list):
        return list(data) if set(map(type, data)) <= _SCALARS else list(map(to_json, data))
    if isinstance(data, dict):
        if all(type(key) is str and key not in _KINDS for key in data):
            return {key: to_json(value) for key, value in data.items()}
        return {"__dict__": [[to_json(key), to_json(value)] for key, value in data.items()]}
    if isinstance(data, tuple | set):
        return {"__tuple__" if isinstance(data, tuple) else "__set__": list(map(to_json, data))}
    for kind, plain in _CONVERTED.items():
        if isinstance(data, kind):
            return plain(data)
    raise TypeError(f"{type(data).__name__} isn't plain data")


def from_json(data: Any) -> Any:
    """The data that `to_json` was given."""
    if isinstance(data, list):
        return data if set(map(type, data)) <= _SCALARS else list(map(from_json, data))
    if not isinstance(data, dict):
        return data
    for tag in data.keys() & _KINDS:
        return _KINDS[tag](map(from_json, data[tag]))
    return {key: from_json(value) for key, value in data.items()}
