"""Ways to work with a strategy whose class we don't know."""

import inspect
import traceback
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any


def arguments_by_name(call: inspect.BoundArguments) -> ChainMap[str, Any]:
    """A call's arguments, with those that a subclass's `start` takes as **kwargs."""
    kinds = call.signature.parameters
    rest = [v for name, v in call.arguments.items() if kinds[name].kind is kinds[name].VAR_KEYWORD]
    holds_ours = [each for each in rest if "evaluate_fn" in each]  # a ChainMap writes to its first
    return ChainMap(*holds_ours, call.arguments, *rest)


@contextmanager
def temporary_attributes(target: object, values: Mapping[str, Any]) -> Iterator[None]:
    """Give an object these attributes for a while."""
    own = vars(target)
    before = {name: own[name] for name in values if name in own}
    own.update(values)
    try:
        yield
    finally:
        for name in values:
            del own[name]
        own.update(before)


def called_from(package: str) -> bool:
    """Whether code of this package is among the callers."""
    return any(True for _ in _frames_of(package))


def callers_argument(package: str, name: str) -> Any:
    """An argument of the nearest caller in this package that has it, or None."""
    return next(
        (each.f_locals[name] for each in _frames_of(package) if name in each.f_locals), None
    )


def _frames_of(package: str) -> Iterator[FrameType]:
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return (each for each in frames if each.f_globals.get("__name__", "").startswith(package))
