"""`gridlane convert`."""

import json
from pathlib import Path
from typing import Annotated

import typer

import gridlane as gl
from gridlane.cli import options


def command(
    case: options.Case,
    target: Annotated[Path | None, typer.Argument(help="The .m, .mat or .raw file to write.")] = None,
    out: Annotated[Path | None, typer.Option(help="The same, as an option.")] = None,
    version: Annotated[
        int | None, typer.Option(help="Of a .raw file: 33 or 35.", show_default="35 from RAW 34 on, else 33")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    *,
    load: options.Reader,
) -> None:
    """Write a network as a MATPOWER .m or .mat file, or a PSS/E .raw file."""
    path = target or out
    if path is None or (target and out):
        raise gl.InputError("name one file to write, as in: gridlane convert grid.raw grid.m")
    net = load(case)
    gl.save(net, path, version=version)
    counts = {"buses": len(net.bus), "branches": len(net.branch), "generators": len(net.gen)}
    if as_json:
        typer.echo(json.dumps({"file": str(path), **counts}))
    else:
        typer.echo(f"Wrote {path}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}.")
