"""Commands that also run on the old typer to which an old Flower holds its users."""

import importlib
import inspect
import typing
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Annotated, Any

import typer
import typer.core


class App(typer.Typer):
    """A typer app whose commands may write `int | None`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if "ctx" not in inspect.signature(typer.core.TyperArgument.make_metavar).parameters:
            _fit_to_new_click()
        _keep_help_of_arguments()
        return super().__call__(*args, **kwargs)

    def command(self, *args: Any, **kwargs: Any) -> Callable[[Any], Any]:
        register = super().command(*args, **kwargs)

        def with_old_unions(function: Any) -> Any:
            hints = function.__annotations__
            hints.update({name: _old_union(hint) for name, hint in hints.items()})
            return register(function)

        return with_old_unions


def _fit_to_new_click() -> None:
    """Patch a typer before 0.16, which admits click 8.2 but can't parse or print help with it."""
    click: Any = importlib.import_module("click")
    if "ctx" not in inspect.signature(click.Option.make_metavar).parameters:
        return
    argument: Any = typer.core.TyperArgument
    for kind, patched in ((click.Option, click.Option), (click.Argument, argument)):
        kind.__init__ = _without_none(kind.__init__)
        patched.make_metavar = lambda self, ctx=None, own=kind.make_metavar: own(self, ctx)


@cache
def _keep_help_of_arguments() -> None:
    """Restore the help of positional arguments, which newer releases of click erase."""
    argument: Any = typer.core.TyperArgument
    start = argument.__init__

    def start_with_help(self: Any, *args: Any, **kwargs: Any) -> None:
        start(self, *args, **kwargs)
        self.help = kwargs.get("help")

    argument.__init__ = start_with_help


def _without_none(start: Callable[..., None]) -> Callable[..., None]:
    """Keep typer's None for an unset value from new click, which would take it for a value."""

    def start_without(self: Any, *args: Any, **kwargs: Any) -> None:
        unset = ("flag_value", "default") if kwargs.get("required") else ("flag_value",)
        start(self, *args, **{k: v for k, v in kwargs.items() if k not in unset or v is not None})

    return start_without


def _old_union(hint: Any) -> Any:
    if typing.get_origin(hint) is not Annotated:
        return hint
    kind, *extras = typing.get_args(hint)
    if not isinstance(kind, UnionType):
        return hint
    union: Any = typing.Union
    return Annotated[(union[typing.get_args(kind)], *extras)]
