from typing import Annotated

import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.output import check_files, finish
from gridlane.flow import DcPowerFlow, PowerFlow


def command(
    case: options.Case,
    start: Annotated[str, typer.Option(help="auto, stored or flat.")] = "auto",
    q_limits: options.QLimits = False,
    dc: Annotated[bool, typer.Option("--dc", help="Solve the DC power flow.")] = False,
    tolerance: Annotated[float, typer.Option(help="The largest power mismatch, in p.u.")] = 1e-8,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve the power flow."""
    check_files(out=out, plot=plot)
    options.check_dc(dc, q_limits)
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    result: DcPowerFlow | PowerFlow = (
        gl.dc_power_flow(net)
        if dc
        else gl.power_flow(net, start=start, q_limits=q_limits, tolerance=tolerance)
    )
    finish(result, solved=result.converged, as_json=as_json, out=out, plot=plot)
