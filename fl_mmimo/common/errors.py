"""The errors that the package raises on purpose, and the wording they share."""

import difflib
import importlib.util
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class FlMmimoError(Exception):
    """The base of every error that fl-mmimo raises on purpose. Its message names a remedy.

    Example:
        >>> issubclass(InputError, FlMmimoError)
        True
    """


class InputError(FlMmimoError, ValueError):
    """A setting, a file or an argument is wrong. It is also a `ValueError`.

    Example:
        >>> from fl_mmimo import Scenario
        >>> Scenario(antennas=0)
        Traceback (most recent call last):
        fl_mmimo.common.errors.InputError: antennas must be at least 1, not 0. ...
    """


class InfeasibleError(FlMmimoError):
    """A round can't meet its deadline.

    Example:
        >>> from fl_mmimo import Scenario, allocate
        >>> try:
        ...     allocate(Scenario(deadline_s=0.01).problem([-110]))
        ... except InfeasibleError as error:
        ...     print(f"It needs {error.shortest_deadline_s:.2f} s")
        It needs 0.11 s

    Args:
        message: The error's text.
        shortest_deadline_s: A deadline that the round can meet, kept as an attribute.
    """

    def __init__(self, message: str, shortest_deadline_s: float) -> None:
        super().__init__(message)
        self.shortest_deadline_s = shortest_deadline_s

    def __reduce__(self) -> tuple[type["InfeasibleError"], tuple[str, float]]:
        # Worker processes send errors back by pickle, which would lose the second argument.
        return type(self), (str(self), self.shortest_deadline_s)


class SolverError(FlMmimoError, RuntimeError):
    """A method failed. That says nothing about whether the deadline can be met.

    Example:
        >>> from fl_mmimo import Scenario, allocate
        >>> allocate(Scenario().problem([-110]), "sync", lambda problem, design: 1 / 0)
        Traceback (most recent call last):
        fl_mmimo.common.errors.SolverError: The allocator ... raised ZeroDivisionError...
    """


class AuditError(SolverError):
    """An allocation breaks a limit, or doesn't cost what it claims.

    Example:
        >>> from fl_mmimo import Scenario, allocate
        >>> too_loud = {"downlink_power_w": 1, "uplink_power_w": 5, "cpu_hz": 1e9}
        >>> allocate(Scenario().problem([-110]), "sync", lambda problem, design: too_loud)
        Traceback (most recent call last):
        fl_mmimo.common.errors.AuditError: ... Client 0's uplink power is 25 times ue_power_w...
    """


@contextmanager
def naming_clients(names: Sequence[object]) -> Iterator[None]:
    """An audit counts a round's clients from 0. Its errors in this block get these names."""
    try:
        yield
    except AuditError as error:
        text = re.sub(r"(?<=\b[cC]lient )\d+", lambda at: repr(names[int(at[0])]), str(error))
        raise AuditError(text) from None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that isn't among `known`, with the nearest one that is."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Choose from: {', '.join(choices)}.")


def require(package: str, extra: str, needed_by: str) -> None:
    """Refuse to go on without an optional package, and name the extra that brings it."""
    if importlib.util.find_spec(package) is None:
        raise FlMmimoError(
            f"{needed_by} needs {package}, which isn't installed. In fl-mmimo's folder, run: "
            f"pip install '.[{extra}]'"
        )


def missed_deadline(scheme: str, deadline_s: float, shortest_s: float) -> InfeasibleError:
    """The error for a round that `scheme` can't finish in time."""
    return InfeasibleError(
        f"{scheme} can't meet the deadline of {deadline_s:.6g} s: it needs {shortest_s:.6g} s. "
        "Allow more time, add antennas or leave out the weakest clients.",
        shortest_s,
    )


class FlMmimoWarning(UserWarning):
    """A note on an estimate or a doubt: the run goes on, but read it before you quote its numbers.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FlMmimoWarning)  # stop at any note in this block

    Attributes:
        code: The kind of note, such as "dropped", for programs. Its sentences may change.
    """

    code = "unknown"
