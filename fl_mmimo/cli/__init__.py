"""The fl-mmimo command, and the flags that it shares with the examples."""

from fl_mmimo.cli.commands import main

__all__ = ["main"]
