from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._arguments import count, positive
from gridlane._types import Floats
from gridlane.cli import options
from gridlane.cli.output import finish, progress_bar, save_figure
from gridlane.flow.batch import Batch, join_batches

_CHUNK_VALUES = 1 << 22
_MOST_VALUES_PLOTTED = 1 << 24


def _random_loads(net: gl.Network, samples: int, spread: float, seed: int) -> Iterator[dict[str, Any]]:
    """A chunk at a time, so that memory does not grow with the samples."""
    random, chunk = np.random.default_rng(seed), max(_CHUNK_VALUES // len(net.bus), 256)
    for first in range(0, samples, chunk):
        factors: Floats = random.uniform(1 - spread, 1 + spread, (min(chunk, samples - first), len(net.bus)))
        yield {"load_p_mw": factors * net.load_p_mw, "load_q_mvar": factors * net.load_q_mvar}


def command(
    case: options.Case,
    profiles: Annotated[
        Path | None,
        typer.Argument(
            help="A table with a row per scenario and columns load_scale, gen_scale, p_BUS, q_BUS or gen_ROW."
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(help="Or draw this many random scenarios.", show_default="1000")
    ] = None,
    spread: Annotated[
        float | None, typer.Option(help="Each load is scaled within 1 +- this.", show_default="0.1")
    ] = None,
    seed: options.Seed = 0,
    voltages: Annotated[
        bool, typer.Option("--voltages", help="Add every bus's voltage to the tables.")
    ] = False,
    q_limits: options.QLimits = False,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    threads: options.Threads = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve many load scenarios, from a table or drawn at random."""
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    if profiles is None:
        rows = count("--samples", 1000 if samples is None else samples)
        width = positive("--spread", 0.1 if spread is None else spread, or_zero=True)
        chunks = _random_loads(net, rows, width, count("--seed", seed, least=0))
    elif samples is not None or spread is not None:
        raise gl.InputError("give a table of profiles, or --samples and --spread, not both")
    else:
        from gridlane.io.profiles import read_profiles

        scenarios = read_profiles(profiles, net)
        rows, chunks = len(scenarios["load_p_mw"]), iter([scenarios])

    keep = voltages or (plot is not None and rows * len(net.bus) <= _MOST_VALUES_PLOTTED)
    parts: list[Batch] = []
    with progress_bar("Solving") as progress:

        def report(done: int, _: int) -> None:
            if progress is not None:
                progress(sum(map(len, parts)) + done, rows)

        for chunk in chunks:
            parts.append(
                gl.power_flow_batch(
                    net,
                    **chunk,
                    q_limits=q_limits,
                    keep="voltages" if keep else "summary",
                    threads=threads,
                    progress=report,
                )
            )
    result = join_batches(parts)
    if plot is not None:
        save_figure(result.plot(), plot)
    shown = result if voltages else replace(result, voltage=None)
    finish(shown, solved=bool(result.converged.all()), as_json=as_json, out=out, plot=None)
