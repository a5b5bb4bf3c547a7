"""How every subcommand shows progress and hands over its result."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import typer

from gridlane._base.memory import require_memory
from gridlane._base.types import Progress
from gridlane._study.result import Result
from gridlane.io.atomic import atomic_path

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

JSON_CELL_BYTES = 150  # as Python objects, twice, and as text


@contextmanager
def progress_bar(label: str) -> Iterator[Progress | None]:
    """A `progress=` callback that draws on a terminal, once the work has proved to be long."""
    if not sys.stderr.isatty():
        yield None
        return
    import rich.console
    import rich.progress

    bar = rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True)
    task = bar.add_task(label)

    def advance(done: int, total: int) -> None:
        if done < total:
            bar.start()
        bar.update(task, completed=done, total=total)

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


def _json_value(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, np.ndarray | np.generic):
        return _json_value(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.reset_index(drop=not any(table.index.names)).to_dict("records")


def _save_figure(figure: Figure, path: Path) -> None:
    import matplotlib.pyplot as plt

    try:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=150)
    finally:
        plt.close(figure)


def finish(
    result: Result,
    *,
    solved: bool,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    drawn: Result | None = None,
) -> NoReturn:
    """Print the result, write its files, and exit. The plot is that of `drawn`, if there is one."""
    if as_json:
        frames = result.tables()
        cells = sum(frame.size for frame in frames.values())
        require_memory(
            f"the JSON of {cells:,} cells", cells * JSON_CELL_BYTES, "write them with --out instead"
        )
        tables = {name: _records(frame) for name, frame in frames.items()}
        typer.echo(json.dumps(_json_value({**result.summary(), "tables": tables}), default=str))
    else:
        typer.echo(str(result))
    if out is not None:
        from gridlane.io.tables import write_tables

        write_tables(result.tables(), out)
    if plot is not None:
        _save_figure((result if drawn is None else drawn).plot(), plot)
    raise typer.Exit(0 if solved else 1)
