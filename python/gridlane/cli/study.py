from pathlib import Path
from typing import Annotated

import typer

import gridlane as gl
from gridlane._arguments import positive
from gridlane.cli import options
from gridlane.cli.output import check_files, finish, progress_bar, require_folder


def command(
    case: options.Case,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    load_uncertainty: Annotated[
        float, options.per_unit("For the voltage bounds: the share by which loads may be off.")
    ] = 0.1,
    vm_min_pu: Annotated[
        float, options.per_unit("Place generation to lift buses under this voltage.")
    ] = 0.95,
    all_outages: Annotated[
        bool, typer.Option("--all-outages", help="Try every branch, even in a large network.")
    ] = False,
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    recording: Annotated[
        Path | None, typer.Option(help="A PMU recording of this network, to search for events.")
    ] = None,
    q_limits: options.QLimits = None,
    taps: options.Taps = False,
    shunts: options.Shunts = False,
    phase_shifters: options.PhaseShifters = False,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the grid into a .png, .svg or .pdf file.")] = None,
) -> None:
    """Run every study that applies, and write one page that opens in any browser."""
    from gridlane.report import study

    check_files(plot=plot)
    if out.suffix.lower() not in (".html", ".htm"):
        raise gl.InputError(f"--out {out}: the report is a web page, so the name must end in .html")
    require_folder("--out", out)
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    listed = options.listed_outages(net, outages, subsystems)
    with options.cluster_client(scheduler) as client, progress_bar("Studies") as progress:
        report = study(
            net,
            q_limits=q_limits,
            taps=taps,
            shunts=shunts,
            phase_shifters=phase_shifters,
            load_uncertainty=positive("--load-uncertainty", load_uncertainty),
            vm_min_pu=positive("--vm-min-pu", vm_min_pu),
            all_outages=all_outages,
            outages=listed,
            recording=recording,
            threads=threads,
            progress=progress,
            client=client,
        )
    report.save(out)
    typer.echo(f"Wrote {out}", err=as_json)
    finish(report, solved=report.converged, as_json=as_json, out=None, plot=plot)
