"""Validation of single values. Every error names the field."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fl_mmimo.common.errors import InputError, unknown_name


def finite(name: str, value: object) -> float:
    """`value` as a float, unless it is NaN, infinite or no number."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """A finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}.")
    return number


def within(name: str, value: object, lowest: float, highest: float = math.inf) -> float:
    """A finite number in a closed range."""
    number = finite(name, value)
    if not lowest <= number <= highest:
        low, high, given = (f"{each:,.15g}" for each in (lowest, highest, number))
        span = f"at least {low}" if highest == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be {span}, not {given}.")
    return number


def not_negative(name: str, value: object) -> float:
    """A finite number that is zero or more."""
    return within(name, value, 0)


def efficiency(name: str, value: object) -> float:
    """A share above zero and at most one."""
    return within(name, positive(name, value), 0, 1)


def whole(name: str, value: object, lowest: int = 1) -> int:
    """A whole number; 75.0 will do for 75."""
    number = within(name, value, lowest)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number:,.15g}.")
    return value if isinstance(value, int) else int(number)


def flag(name: str, value: object) -> bool:
    """True or false, and nothing that merely converts to it."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def one_of(known: Iterable[str], name: str, value: object) -> str:
    """`value`, if it is one of the known names."""
    if not isinstance(value, str) or value not in known:
        raise unknown_name(name, value, known)
    return value


def gain(name: str, value: object) -> float:
    """A large-scale gain in dB."""
    number = finite(name, value)
    if not -250 <= number < 0:
        raise InputError(
            f"{name} must be negative and no less than -250 dB, not {number:g}. "
            "A path loss of 110 dB is a gain of -110."
        )
    return number


def first(is_wrong: ArrayLike) -> int | None:
    """The index of the first true entry, for an error to name, or None."""
    return int(np.argmax(is_wrong)) if np.any(is_wrong) else None


def is_list(value: object) -> bool:
    """Whether `value` holds one entry per client rather than one for all."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | dict | set)


def each(name: str, values: object, check: Callable[[str, object], float]) -> tuple[float, ...]:
    """One checked number per client."""
    if not is_list(values):
        raise InputError(f"{name} must be a list with one number per client, not {values!r}.")
    entries: Sequence[object] = np.asarray(values, dtype=object).tolist()
    with suppress(InputError):  # only an error needs the entry's index in its name
        return tuple([check(name, entry) for entry in entries])
    return tuple(check(f"{name}[{index}]", entry) for index, entry in enumerate(entries))
