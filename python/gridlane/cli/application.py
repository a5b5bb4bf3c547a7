"""Parsing the command line, and turning warnings and errors into messages."""

import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.cli.files import guarded
from gridlane.cli.options import Group

_BAD_INPUT = 2


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gridlane {gl.__version__} ({gl.build_info()['instruction_set']})")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and instruction set."
        ),
    ] = False,
) -> None:
    """Power-system studies. Exit status: 0 solved, 1 not solved or no acceptable design, 2 bad input.

    To begin: gridlane study case24_ieee_rts
    """


def _without_flag_types(parameters: list[Any]) -> list[Any]:
    """Typer writes <bool> after a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        with guarded(ctx):
            return super().invoke(ctx)

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


def _go_on_without(context: typer.Context, kinds: str | None) -> None:
    if kinds is not None:
        context.with_resource(ignoring(kinds, at_once=True))


_IGNORE = inspect.Parameter(
    "ignore",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        str | None,
        typer.Option(
            metavar="KINDS",
            help="Go on without these kinds of input, which a refusal has named; or all.",
            callback=_go_on_without,
            is_eager=True,
        ),
    ],
)


def _with_groups(command: Callable[..., Any], *more: inspect.Parameter) -> Callable[..., Any]:
    """The same function, with the flags of each `Group` in place of the parameter that stands for them."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Callable[..., Any]] = {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if isinstance(group := getattr(parameter.annotation, "__metadata__", [None])[0], Group):
            groups[name] = _with_groups(group.read)
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    def call(**given: Any) -> Any:
        for name, read in groups.items():
            given[name] = read(**{flag: given.pop(flag) for flag in inspect.signature(read).parameters})
        return command(**{name: given[name] for name in inspect.signature(command).parameters})

    parameters += more
    call.__signature__, call.__doc__ = inspect.Signature(parameters), command.__doc__  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    typer.echo(f"warning: {message}", err=True)


def _with_flag(message: str, commands: Iterable[Callable[..., None]]) -> str:
    """'stop_at must be...' as '--stop-at must be...': the studies name their Python arguments."""
    name, must, rest = message.partition(" must ")
    if must and any(name in inspect.signature(command).parameters for command in commands):
        return f"--{name.replace('_', '-')}{must}{rest}"
    return message


def run(names: Sequence[str], arguments: Sequence[str]) -> int:
    """Offer the subcommands of these names, and return the exit status."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")  # a name that the console cannot show stops nothing
    app = typer.Typer(
        cls=_Group,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_options)
    commands = [
        app.command(name, cls=_Command)(_with_groups(import_module(f"gridlane.cli.{name}").command, _IGNORE))
        for name in names
    ]
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gridlane")
        except SystemExit as ended:
            return int(ended.code or 0)
        except (gl.InputError, OSError) as error:
            typer.echo(f"error: {_with_flag(str(error), commands)}", err=True)
            return _BAD_INPUT
        except MemoryError:
            typer.echo("error: this study needs more memory than there is; ask for a smaller one", err=True)
            return _BAD_INPUT
    return 0
