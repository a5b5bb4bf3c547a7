"""The `gridlane` command. Each subcommand is the function `command` in the module of its name."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

import gridlane as gl

COMMANDS = (
    *("study", "flow", "batch", "contingency", "margin", "place"),
    *("bounds", "opf", "detect", "plan", "dea", "convert"),
)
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
    """Power-system studies. Exit status: 0 solved, 1 not solved, 2 bad input."""


def _application(names: Sequence[str]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in names:
        app.command(name)(import_module(f"gridlane.cli.{name}").command)
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    typer.echo(f"warning: {message}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    # Importing only the subcommand that runs keeps the start quick.
    names = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _application(names)(arguments, prog_name="gridlane")
        except SystemExit as ended:
            return int(ended.code or 0)
        except (gl.InputError, OSError) as error:
            typer.echo(f"error: {error}", err=True)
            return _BAD_INPUT
        except MemoryError:
            typer.echo("error: this study needs more memory than there is; ask for a smaller one", err=True)
            return _BAD_INPUT
    return 0
