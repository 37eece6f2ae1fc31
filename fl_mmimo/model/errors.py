"""The errors that the package raises on purpose, and the wording they share."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class FlMmimoError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(FlMmimoError, ValueError):
    """A setting, a file or an argument is wrong."""


class InfeasibleError(FlMmimoError):
    """The deadline can't be met; `shortest_deadline_s` is one that can."""

    def __init__(self, message: str, shortest_deadline_s: float) -> None:
        super().__init__(message)
        self.shortest_deadline_s = shortest_deadline_s

    def __reduce__(self) -> tuple[type["InfeasibleError"], tuple[str, float]]:
        # Worker processes send errors back by pickle, which would lose the second argument.
        return type(self), (str(self), self.shortest_deadline_s)


class SolverError(FlMmimoError, RuntimeError):
    """A method failed. That says nothing about whether the deadline can be met."""


class AuditError(SolverError):
    """An allocation breaks a limit, or doesn't cost what it claims."""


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


def missed_deadline(scheme: str, deadline_s: float, shortest_s: float) -> InfeasibleError:
    """The error for a round that `scheme` can't finish in time."""
    return InfeasibleError(
        f"{scheme} can't meet the deadline of {deadline_s:.6g} s: it needs {shortest_s:.6g} s. "
        "Allow more time, add antennas or leave out the weakest clients.",
        shortest_s,
    )


class FlMmimoWarning(UserWarning):
    """The run goes on, but the user should know this before quoting its numbers."""
