"""`gridlane dea`"""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, cast

import typer

import gridlane as gl
from gridlane.cli.options import Json, Out, Plot
from gridlane.cli.output import finish, progress_bar

if TYPE_CHECKING:
    from gridlane.io.tables import Table


def command(
    file: Annotated[Path, typer.Argument(help="A CSV or .xlsx table with one row per unit.")],
    inputs: Annotated[
        str | None, typer.Option(help="Columns where less is better, between commas.", show_default="in_*")
    ] = None,
    outputs: Annotated[
        str | None,
        typer.Option(
            help="Columns where more is better, between commas.", show_default="out_*, or else 1 each"
        ),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(help="The column that names the units.", show_default="the first, or the first of text"),
    ] = None,
    returns: Annotated[str, typer.Option(help="Returns to scale: constant or variable.")] = "constant",
    orientation: Annotated[str, typer.Option(help="What a score scales: input or output.")] = "input",
    sheet: Annotated[str | None, typer.Option(help="The worksheet.", show_default="the only table")] = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Score units by data envelopment analysis, with super-efficiency."""
    import pandas as pd

    from gridlane.io.tables import read_table

    table = read_table(file, sheet=sheet)
    used, made = _columns(table, inputs, "in"), _columns(table, outputs, "out")
    if not used:
        raise gl.InputError(f"{file}: name the input columns with --inputs, or start their headings with in_")
    for column in [*used, *made]:
        if [*used, *made].count(column) > 1:
            raise gl.InputError(f"{file}: column {column!r} is named twice among the inputs and outputs")
        if (negative := table.numbers(column) < 0).any():
            raise table.error(int(negative.argmax()), column, "must be zero or more")
    if name is None:
        others = [column for column in table.columns if column not in [*used, *made]]
        naming = (
            c
            for c in others
            if c == table.columns[0] or (not table.is_numeric(c) and all(table.as_written(c)))
        )
        name = next(naming, None)
    units = range(len(table)) if name is None else table.text(name)
    with progress_bar("Units") as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the unit in row")  # the reader has said it, with the line
        scores = gl.dea(
            pd.DataFrame(table.matrix(used), units, used),
            pd.DataFrame(table.matrix(made), units, made) if made else None,
            returns=cast("Literal['constant', 'variable']", returns),
            orientation=cast("Literal['input', 'output']", orientation),
            progress=progress,
        )
    finish(scores, solved=bool(scores.converged.all()), as_json=as_json, out=out, plot=plot)


def _columns(table: "Table", names: str | None, prefix: str) -> list[str]:
    if names is None:
        return [heading for heading in table.columns if re.match(rf"(?i){prefix}(puts?)?[\W_\d]", heading)]
    return [table.column(name.strip()) for name in names.split(",") if name.strip()]
