"""Tables, progress bars and errors on the command line."""

import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from fl_mmimo.common.errors import FlMmimoError, FlMmimoWarning, InfeasibleError, InputError
from fl_mmimo.common.notes import printable


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Print a table of plain text, never markup. What a terminal is too narrow for goes below."""
    lines = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [
        2 + max(map(cell_len, "\n".join(own).split("\n"))) for own in zip(*lines, strict=True)
    ]
    room = shutil.get_terminal_size((10_000, 0)).columns + 2 - sum(widths[:left])
    parts: list[list[int]] = [[]]
    for at in range(left, len(header)):
        if parts[-1] and sum(widths[each] for each in (*parts[-1], at)) > room:
            parts.append([])
        parts[-1].append(at)
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        for at in (shown := [*range(left), *part]):
            table.add_column(Text(header[at]), justify="left" if at < left else "right")
        for line in lines[1:]:
            table.add_row(*(Text(line[at]) for at in shown))
        Console(width=10_000).print(table)
        if part is not parts[-1]:
            print()


def note(message: object) -> None:
    """A line for the user that isn't part of the result."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress(total: int, what: str) -> Iterator[Callable[[int, str], None]]:
    """Show a progress bar. Yields a function that takes the steps done and a status."""
    # A notebook draws a terminal's bar too, and rich's own way there would need ipywidgets.
    in_notebook = "ipykernel" in sys.modules or None
    console = Console(stderr=True, force_jupyter=False, force_terminal=in_notebook)
    narrow = Column(no_wrap=True, max_width=32)  # or a long status crowds out the bar and the count
    status = TextColumn("{task.fields[status]}", markup=False, table_column=narrow)
    columns = (
        TextColumn(what, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, status, console=console, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total, status="")
        yield lambda done, text: bar.update(task, completed=done, status=printable(text))


def waiting(what: str) -> AbstractContextManager[Any]:
    """Show a spinner during a step of unknown length."""
    return Console(stderr=True).status(Text(printable(what)))


def run_command(command: Callable[[], Any]) -> None:
    """Run a program, with our warnings as plain notes and our errors without a traceback."""
    show, seen = warnings.showwarning, set()

    def show_plainly(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if not issubclass(category, FlMmimoWarning):
            show(message, category, *rest)
        elif str(message) not in seen:
            seen.add(str(message))
            note(f"Note: {message}")

    warnings.showwarning = show_plainly  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that it can't show is no reason to fail
            stream.reconfigure(errors="backslashreplace")
    try:
        command()
    except FlMmimoError as error:
        note(f"Error: {error}")
        sys.exit(
            2 if isinstance(error, InputError) else 3 if isinstance(error, InfeasibleError) else 1
        )
    except KeyboardInterrupt:
        note("Interrupted.")
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
