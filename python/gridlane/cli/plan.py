"""`gridlane plan`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

import gridlane as gl
from gridlane._arguments import finite
from gridlane.cli.options import Json, Out, Plot, Seed, Threads, per_unit
from gridlane.cli.output import check_files, finish, progress_bar

if TYPE_CHECKING:
    from gridlane.planning.transfer import Transfer


def command(
    area: Annotated[
        str, typer.Argument(help="A folder or workbook with nodes, corridors and conductors, or 'example'.")
    ],
    voltage_kv: Annotated[
        float | None, typer.Option(help="Line-to-line voltage; needed for your own area.")
    ] = None,
    power_factor: Annotated[float, typer.Option(help="Of every load, lagging.")] = 0.9,
    routes: Annotated[int, typer.Option(help="Routes per pair of substations and conductor.")] = 3,
    transfer_mw: Annotated[
        str, typer.Option(help="What a route must carry: MW, 'share' (the peak per substation) or 'total'.")
    ] = "share",
    max_drop_pu: Annotated[float, per_unit("The drop along one corridor at its reach current.")] = 0.05,
    draws: Annotated[int, typer.Option(help="Random draws of demand and generation.")] = 100,
    dg_penetration: Annotated[float, per_unit("Generation as a share of each node's peak.")] = 0.3,
    dg_sweep: Annotated[
        str, typer.Option(help="Penetrations to run the chosen feeders at.")
    ] = "0.1,0.15,0.2,0.25,0.3",
    vm_min_pu: Annotated[float, per_unit("Lowest voltage in normal operation.")] = 0.95,
    vm_max_pu: Annotated[float, per_unit("Highest voltage in normal operation.")] = 1.05,
    save_network: Annotated[
        Path | None,
        typer.Option("--save", "--save-network", help="Write the combined network as a case file."),
    ] = None,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Choose primary feeders between substations, with their conductors and open points."""
    check_files(out=out, plot=plot, save=save_network)
    with progress_bar("Candidates") as progress:
        plan = gl.plan_feeders(
            gl.load_area(area, voltage_kv=voltage_kv, power_factor=power_factor),
            routes=routes,
            transfer_mw=_transfer(transfer_mw),
            max_drop_pu=max_drop_pu,
            draws=draws,
            dg_penetration=dg_penetration,
            dg_sweep=[finite("--dg-sweep", level) for level in dg_sweep.replace(",", " ").split()],
            vm_min_pu=vm_min_pu,
            vm_max_pu=vm_max_pu,
            seed=seed,
            threads=threads,
            progress=progress,
        )
    if save_network is not None and plan.network is not None:
        gl.save(plan.network, save_network)
    elif save_network is not None:
        typer.echo(f"warning: there is no feeder, so {save_network} was not written", err=True)
    finish(plan, solved=plan.converged, as_json=as_json, out=out, plot=plot)


def _transfer(text: str) -> "Transfer":
    try:
        return float(text)
    except ValueError:
        return cast("Transfer", text)
