"""Notes: what a user should know before quoting the numbers of a run that goes on."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from fl_mmimo.common.errors import FlMmimoWarning


class Note(str):
    """A note's sentences for people, with a `code` for programs. docs/notes.md lists the codes."""

    code: str

    def __new__(cls, text: str, code: str = "unknown") -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note


class _Listener(NamedTuple):
    notes: list[Note]
    quiet: bool


_LISTENERS: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())
_SHOWN_DESPITE_FILTERS: set[str] = set()


@contextmanager
def collecting(notes: list[Note], quiet: bool = False) -> Iterator[list[Note]]:
    """Add each note of this block to `notes`. One that is there already isn't shown again."""
    token = _LISTENERS.set((*_LISTENERS.get(), _Listener(notes, quiet)))
    try:
        yield notes
    finally:
        _LISTENERS.reset(token)


def warn(code: str, gist: str, example: str = "") -> None:
    """Tell the user once. Notes with the same `gist` are one note, whatever their `example`."""
    note, listeners, is_new = Note(f"{gist} {example}".strip(), code), _LISTENERS.get(), True
    for notes in {id(each.notes): each.notes for each in listeners}.values():
        if any(each.startswith(gist) for each in notes):
            is_new = False
        else:
            notes.append(note)
    if is_new and not any(each.quiet for each in listeners):
        _show(note, always=bool(listeners))


def retract(code: str) -> None:
    """Take back the stored notes of this code, as they no longer hold."""
    for notes, _ in _LISTENERS.get():
        notes[:] = [note for note in notes if note.code != code]


def some(things: Sequence[object], most: int = 8) -> str:
    """The first few of a list for a note, and how many more there are."""
    more = f" and {len(things) - most:,} more" if len(things) > most else ""
    return ", ".join(map(str, things[:most])) + more


def printable(text: object) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return "".join(each if each.isprintable() else " " for each in str(text))


def _show(message: Note, always: bool) -> None:
    action, warning = _filter_action(message), FlMmimoWarning(message)
    warning.code = message.code
    if action == "ignore":  # many apps ignore all of UserWarning, to quieten their libraries
        if always or message not in _SHOWN_DESPITE_FILTERS:
            print(f"fl-mmimo note: {printable(message)}", file=sys.stderr, flush=True)
        _SHOWN_DESPITE_FILTERS.add(message)
    elif always and action != "error":  # Python would keep it from a process's second run
        warnings.showwarning(warning, FlMmimoWarning, "fl-mmimo", 0, None, "")
    else:
        warnings.warn(warning, stacklevel=1)


def _filter_action(message: str) -> str:
    for action, text, category, module, _ in warnings.filters:
        here = module is None or (not isinstance(module, str) and module.match(__name__))
        if here and issubclass(FlMmimoWarning, category) and (text is None or text.match(message)):
            return action
    return "default"
