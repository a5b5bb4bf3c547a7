from typing import Annotated, Any

import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.output import check_files, finish
from gridlane.flow import DcPowerFlow, PowerFlow
from gridlane.options import TOLERANCE


def command(
    case: options.Case,
    start: Annotated[str | None, typer.Option(help="auto, stored or flat.", show_default="auto")] = None,
    q_limits: options.QLimits = None,
    taps: options.Taps = False,
    shunts: options.Shunts = False,
    phase_shifters: options.PhaseShifters = False,
    p_limits: options.PLimits = False,
    dc: Annotated[bool, typer.Option("--dc", help="Solve the DC power flow.")] = False,
    tolerance: Annotated[
        float | None, typer.Option(help="The largest power mismatch, in p.u.", show_default=f"{TOLERANCE:g}")
    ] = None,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve the power flow."""
    check_files(out=out, plot=plot)
    controls: dict[str, Any] = {
        "q_limits": q_limits,
        "p_limits": p_limits,
        "taps": taps,
        "shunts": shunts,
        "phase_shifters": phase_shifters,
    }
    options.check_dc(dc, **controls)
    solving: dict[str, Any] = {"start": start, "tolerance": tolerance}
    solving = {name: value for name, value in solving.items() if value is not None}
    if dc and solving:
        raise gl.InputError(
            f"the DC power flow is solved in one step, so it takes no --{' or --'.join(solving)}"
        )
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    result: DcPowerFlow | PowerFlow = (
        gl.dc_power_flow(net) if dc else gl.power_flow(net, **controls, **solving)
    )
    finish(result, solved=result.converged, as_json=as_json, out=out, plot=plot)
