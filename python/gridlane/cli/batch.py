from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._base.arguments import count, positive
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats
from gridlane._study.scenarios import FLOW_INPUTS
from gridlane.cli import feeder, options
from gridlane.cli.output import JSON_CELL_BYTES, finish, progress_bar
from gridlane.feeder.many import step_seconds

_MOST_VALUES_PLOTTED = 1 << 24
_ROW_BYTES, _BUS_BYTES = 300, 48  # of a result and its tables
_SCENARIO_COLUMNS = 12
_SERIES_OPTIONS = "taps", "shunts", "tolerance"


@dataclass(frozen=True)
class _Draws:
    """An array of random loads, each part drawn where it is solved. The split does not change the draws."""

    loads: Floats
    rows: range
    spread: float
    seed: int
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.loads)

    def __getitem__(self, rows: slice) -> "_Draws":
        return replace(self, rows=self.rows[rows])

    def __array__(self, *_: object, **__: object) -> Floats:
        return _factors(self.rows, len(self.loads), self.spread, self.seed) * self.loads


@lru_cache(1)  # a part's MW and its MVAr take the same
def _factors(rows: range, buses: int, spread: float, seed: int) -> Floats:
    bits = np.random.PCG64(seed).advance(rows.start * buses)
    return np.random.Generator(bits).uniform(1 - spread, 1 + spread, (len(rows), buses))


def command(
    case: feeder.Case,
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
    steps: feeder.Steps = None,
    step_s: feeder.StepSeconds = None,
    *,
    solver: options.Solver,
    load: feeder.Loader,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve many load scenarios, from a table or drawn at random."""
    net = load(case)
    inputs: dict[str, Any]
    labels = None
    is_feeder = isinstance(net, gl.Feeder)
    in_series = (steps, step_s) != (None, None)
    if in_series:
        if not is_feeder:
            raise gl.InputError("--steps and --step-s are for an OpenDSS script")
        feeder.refuse(**{name: value for name, value in solver.items() if name not in _SERIES_OPTIONS})
        solver = {name: value for name, value in solver.items() if name in _SERIES_OPTIONS}
    if steps is not None:
        if (profiles, samples, spread, seed) != (None, None, None, None):
            raise gl.InputError(
                "--steps follows the script's shapes, so it takes no table and no random draws"
            )
        inputs = {"steps": (rows := count("--steps", steps))}
    elif profiles is None:
        rows = count("--samples", 1000 if samples is None else samples)
        width = positive("--spread", 0.1 if spread is None else spread, or_zero=True)
        draws = _Draws(net.load_p_mw, range(rows), width, count("--seed", seed or 0, least=0))
        inputs = {"load_p_mw": draws, "load_q_mvar": replace(draws, loads=net.load_q_mvar)}
    elif (samples, spread, seed) != (None, None, None):
        raise gl.InputError("give a table of profiles, or --samples, --spread and --seed, not both")
    else:
        inputs, labels = feeder.read_profiles(profiles, net, takes=FLOW_INPUTS)
        rows = len(inputs["load_p_mw"])

    study: Callable[..., Any] = gl.power_flow_batch
    if in_series:
        study = partial(gl.time_series, step_s=step_seconds(step_s, labels))
    buses = len(net.node_names if isinstance(net, gl.Feeder) else net.bus)
    plotted = plot is not None and not is_feeder and rows * buses <= _MOST_VALUES_PLOTTED
    row_bytes = _ROW_BYTES + _BUS_BYTES * buses * voltages
    row_bytes += JSON_CELL_BYTES * (_SCENARIO_COLUMNS + 2 * buses * voltages) * as_json
    require_memory(
        f"the result of {rows:,} {'scenarios' if profiles else 'samples'}",
        rows * row_bytes,
        "ask for fewer" + ", or leave out --voltages" * voltages + ", or use --out for --json" * as_json,
    )
    with options.cluster_client(scheduler) as client, progress_bar("Solving") as progress:
        result = study(
            net,
            **inputs,
            **solver,
            keep="voltages" if voltages or plotted else "summary",
            threads=threads,
            progress=progress,
            client=client,
        )
    shown = replace(result if voltages else result.without_voltages(), labels=labels)
    finish(shown, solved=bool(result.converged.all()), as_json=as_json, out=out, plot=plot, drawn=result)
