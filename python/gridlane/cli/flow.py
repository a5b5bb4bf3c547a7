from typing import Annotated

import typer

import gridlane as gl
from gridlane.cli import feeder, options
from gridlane.cli.output import finish
from gridlane.feeder import FeederFlow
from gridlane.flow import DcPowerFlow, PowerFlow


def command(
    case: feeder.Case,
    start: Annotated[str | None, typer.Option(help="auto, stored or flat.", show_default="auto")] = None,
    *,
    solver: options.Solver,
    load: feeder.Loader,
    dc: Annotated[bool, typer.Option("--dc", help="Solve the DC power flow.")] = False,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve the power flow."""
    solving = solver if start is None else {**solver, "start": start}
    options.check_dc(dc, **solving)
    net = load(case)
    result: DcPowerFlow | PowerFlow | FeederFlow
    if isinstance(net, gl.Feeder):
        feeder.refuse(dc=dc)
        result = gl.power_flow(net, **solving)
    else:
        result = gl.dc_power_flow(net) if dc else gl.power_flow(net, **solving)
    finish(result, solved=result.converged, as_json=as_json, out=out, plot=plot)
