from pathlib import Path
from typing import Annotated, Any, cast

import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.output import finish, progress_bar
from gridlane.placement.loop import round_unit_mw


def command(
    case: options.Case,
    unit_mw: Annotated[
        float | None, typer.Option(help="The size of a unit.", show_default="2 % of the load, at most 50")
    ] = None,
    vm_min_pu: Annotated[float, options.per_unit("The voltage that every bus must reach.")] = 0.95,
    power_factor: Annotated[
        float, typer.Option(help="Positive supplies reactive power, negative absorbs it.")
    ] = 1.0,
    rule: Annotated[
        str, typer.Option(help="tangent (the paper's), nose, or trial (try every bus).")
    ] = "tangent",
    candidates: Annotated[str | None, typer.Option(help="Buses that may get units, such as 3,8-10.")] = None,
    max_per_bus_mw: Annotated[float | None, typer.Option(help="The most at one bus.")] = None,
    budget_mw: Annotated[float | None, typer.Option(help="The most in all.")] = None,
    save: Annotated[
        Path | None, typer.Option(help="Save the network with its new units as .m, .mat or .raw.")
    ] = None,
    *,
    solver: options.Solver,
    load: options.Loader,
    threads: options.Threads = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Place distributed generation until no bus is under a voltage limit."""
    net = load(case)
    with progress_bar("Placing") as progress:
        placed = gl.place_generation(
            net,
            unit_mw=round_unit_mw(net) if unit_mw is None else unit_mw,
            vm_min_pu=vm_min_pu,
            power_factor=power_factor,
            rule=cast(Any, rule),
            candidates=None if candidates is None else options.whole_numbers("--candidates", candidates),
            max_per_bus_mw=max_per_bus_mw,
            budget_mw=budget_mw,
            **solver,
            threads=threads,
            progress=progress,
        )
    if save is not None:
        gl.save(placed.network, save)
    finish(placed, solved=placed.converged and not placed.broken_limits, as_json=as_json, out=out, plot=plot)
