from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._arguments import count, positive, task_threads
from gridlane._memory import require_memory
from gridlane._types import Floats, Progress
from gridlane.cli import options
from gridlane.cli.output import JSON_CELL_BYTES, check_files, finish, progress_bar
from gridlane.flow.batch import Batch, Block, join_batches
from gridlane.flow.row_limits import TightestBuses, extremes_suffice, tightest_buses
from gridlane.flow.rows import as_block, solve_block
from gridlane.options import solve_options
from gridlane.outcomes import joined

_CHUNK_VALUES = 1 << 22
_LEAST_CHUNK_ROWS = 256
_MOST_VALUES_PLOTTED = 1 << 24
_ROW_BYTES, _BUS_BYTES = 300, 48  # of a result and its tables, while the chunks are joined
_SCENARIO_COLUMNS = 12


@dataclass(frozen=True)
class _Draws:
    """Rows of random loads. They are drawn where they are solved, and do not depend on how they are split."""

    rows: range
    spread: float
    seed: int

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, span: slice) -> "_Draws":
        return replace(self, rows=self.rows[span])

    def inputs(self, net: gl.Network) -> dict[str, Floats]:
        bits = np.random.PCG64(self.seed).advance(self.rows.start * len(net.bus))
        factors = np.random.Generator(bits).uniform(
            1 - self.spread, 1 + self.spread, (len(self), len(net.bus))
        )
        return {"load_p_mw": factors * net.load_p_mw, "load_q_mvar": factors * net.load_q_mvar}


@dataclass(frozen=True)
class _Profiles:
    arrays: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.arrays["load_p_mw"])

    def part(self, span: slice) -> "_Profiles":
        return _Profiles({name: array[span] for name, array in self.arrays.items()})

    def inputs(self, _: gl.Network) -> dict[str, Floats]:
        return self.arrays


_Scenarios = _Draws | _Profiles


def _split(scenarios: _Scenarios, size: int) -> list[_Scenarios]:
    return [scenarios.part(slice(first, first + size)) for first in range(0, max(len(scenarios), 1), size)]


def _solve_part(net: gl.Network, part: _Scenarios, keep: str, **settings: Any) -> tuple[Block, TightestBuses]:
    """Where the buses' limits differ, the voltages are needed to judge them, if only for a moment."""
    needed = keep if extremes_suffice(net) else "voltages"
    batch = Batch(net, *solve_block(net, part.inputs(net), keep=needed, **settings))
    tightest = tightest_buses(net, batch._summaries, batch.voltage)
    return as_block(batch, with_voltages=keep == "voltages"), tightest


def _solve(
    net: gl.Network,
    scenarios: _Scenarios,
    client: Any,
    threads: int | None,
    progress: Progress | None,
    **settings: Any,
) -> Batch:
    """A chunk at a time, so that memory does not grow with the samples."""
    size = max(_CHUNK_VALUES // len(net.bus), _LEAST_CHUNK_ROWS)
    if client is not None:
        from gridlane.cluster.tasks import part_size, spread

        size = part_size(client, len(scenarios), least=_LEAST_CHUNK_ROWS, most=size)
        job = partial(_solve_part, net, threads=task_threads(threads), **settings)
        blocks = spread(client, job, _split(scenarios, size), progress)
    else:
        blocks = []

        def report(done: int, _: int) -> None:
            if progress is not None:
                progress(len(blocks) * size + done, len(scenarios))

        for part in _split(scenarios, size):
            blocks.append(_solve_part(net, part, threads=threads, progress=report, **settings))
    tightest = joined([buses for _, buses in blocks])
    return replace(join_batches([Batch(net, *block) for block, _ in blocks]), _tightest=tightest)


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
        float | None, options.per_unit("Each load is scaled within 1 +- this.", show_default="0.1")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of the random draws.", show_default="0")] = None,
    voltages: Annotated[
        bool, typer.Option("--voltages", help="Add every bus's voltage to the tables.")
    ] = False,
    q_limits: options.QLimits = None,
    taps: options.Taps = False,
    shunts: options.Shunts = False,
    phase_shifters: options.PhaseShifters = False,
    p_limits: options.PLimits = False,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve many load scenarios, from a table or drawn at random."""
    check_files(out=out, plot=plot)
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    scenarios: _Scenarios
    labels = None
    if profiles is None:
        rows = count("--samples", 1000 if samples is None else samples)
        width = positive("--spread", 0.1 if spread is None else spread, or_zero=True)
        scenarios = _Draws(range(rows), width, count("--seed", seed or 0, least=0))
    elif (samples, spread, seed) != (None, None, None):
        raise gl.InputError("give a table of profiles, or --samples, --spread and --seed, not both")
    else:
        from gridlane.io.profiles import read_profiles

        inputs, labels = read_profiles(profiles, net)
        scenarios = _Profiles(inputs)

    plotted = plot is not None and len(scenarios) * len(net.bus) <= _MOST_VALUES_PLOTTED
    keep = "voltages" if voltages or plotted else "summary"
    row_bytes = _ROW_BYTES + _BUS_BYTES * len(net.bus) * voltages
    row_bytes += JSON_CELL_BYTES * (_SCENARIO_COLUMNS + 2 * len(net.bus) * voltages) * as_json
    require_memory(
        f"the result of {len(scenarios):,} {'scenarios' if profiles else 'samples'}",
        len(scenarios) * row_bytes,
        "ask for fewer" + ", or leave out --voltages" * voltages + ", or use --out for --json" * as_json,
    )
    with options.cluster_client(scheduler) as client, progress_bar("Solving") as progress:
        result = _solve(
            net,
            scenarios,
            client,
            threads,
            progress,
            options=solve_options(net, q_limits, taps, shunts, phase_shifters, p_limits),
            keep=keep,
        )
    shown = replace(
        result,
        voltage=result.voltage if voltages else None,
        _settings=result._settings if voltages else None,
        labels=labels,
    )
    finish(shown, solved=bool(result.converged.all()), as_json=as_json, out=out, plot=plot, drawn=result)
