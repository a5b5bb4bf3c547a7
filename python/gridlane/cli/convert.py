"""`gridlane convert`."""

import json
from pathlib import Path
from typing import Annotated

import typer

import gridlane as gl
from gridlane.cli import options


def command(
    case: options.Case,
    target: Annotated[Path | None, typer.Argument(help="The .m or .mat file to write.")] = None,
    out: Annotated[Path | None, typer.Option(help="The same, as an option.")] = None,
    inject_dclines: options.InjectDclines = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Write a network as a MATPOWER .m or .mat file."""
    path = target or out
    if path is None or (target and out):
        raise gl.InputError("name one file to write, as in: gridlane convert grid.raw grid.m")
    net = options.load_case(case, inject_dclines=inject_dclines)
    gl.save(net, path)
    counts = {"buses": len(net.bus), "branches": len(net.branch), "generators": len(net.gen)}
    if as_json:
        typer.echo(json.dumps({"file": str(path), **counts}))
    else:
        typer.echo(f"Wrote {path}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}.")
