"""`gridlane plan`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import gridlane as gl
from gridlane._base.arguments import finite
from gridlane.cli.options import Json, Out, Plot, Seed, Threads, per_unit
from gridlane.cli.output import finish, progress_bar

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
    serve: Annotated[
        str, typer.Option(help="all nodes, with laterals; or routes, the paper's feeders alone.")
    ] = "all",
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
    substation_mva: Annotated[
        str | None, typer.Option(help="What substations can supply: one number, or as in North=5,East=4.")
    ] = None,
    discount_rate: Annotated[float, typer.Option(help="Per year; 7 % is 0.07.")] = 0.07,
    years: Annotated[float, typer.Option(help="The plan's life.")] = 30,
    energy_price_per_mwh: Annotated[
        float, typer.Option(help="Of losses, in the conductors' currency.")
    ] = 80.0,
    loss_factor: Annotated[float, typer.Option(help="A year's mean loss over the loss at peak.")] = 0.3,
    no_trunks: Annotated[
        bool, typer.Option("--no-trunks", help="Build no links between substations.")
    ] = False,
    choose: Annotated[
        str, typer.Option(help="The whole plan of least lifetime cost, or the first by dea.")
    ] = "cost",
    save: Annotated[Path | None, typer.Option(help="Write the planned network as a case file.")] = None,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Plan the feeders of an area: trunks between substations, laterals, conductors and open points."""
    if no_trunks and serve == "routes":
        raise gl.InputError("--serve routes builds only trunks, so it cannot honour --no-trunks")
    with progress_bar("Planning") as progress:
        plan = gl.plan_feeders(
            gl.load_area(area, voltage_kv=voltage_kv, power_factor=power_factor),
            serve=cast(Any, serve),
            routes=routes,
            transfer_mw=_transfer(transfer_mw),
            max_drop_pu=max_drop_pu,
            draws=draws,
            dg_penetration=dg_penetration,
            dg_sweep=[finite("--dg-sweep", level) for level in dg_sweep.replace(",", " ").split()],
            vm_min_pu=vm_min_pu,
            vm_max_pu=vm_max_pu,
            substation_mva=_capacities(substation_mva),
            discount_rate=discount_rate,
            years=years,
            energy_price_per_mwh=energy_price_per_mwh,
            loss_factor=loss_factor,
            trunks=not no_trunks,
            choose=cast(Any, choose),
            seed=seed,
            threads=threads,
            progress=progress,
        )
    if save is not None and plan.network is not None:
        gl.save(plan.network, save)
    elif save is not None:
        typer.echo(f"warning: there is no feeder, so {save} was not written", err=True)
    solved = plan.within_limits if serve == "all" else plan.converged
    finish(plan, solved=solved, as_json=as_json, out=out, plot=plot)


def _capacities(text: str | None) -> Any:
    if text is None or "=" not in text:
        return None if text is None else finite("--substation-mva", text)
    pairs = [part.rpartition("=") for part in text.split(",")]
    names = [name.strip() for name, _, _ in pairs]
    if "" in names or len(set(names)) < len(names):
        raise gl.InputError(
            f"--substation-mva must name each substation once, as in North=5,East=4, not {text!r}"
        )
    return {name: finite("--substation-mva", mva) for name, (_, _, mva) in zip(names, pairs, strict=True)}


def _transfer(text: str) -> "Transfer":
    try:
        return float(text)
    except ValueError:
        return cast("Transfer", text)
