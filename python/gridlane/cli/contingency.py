from typing import Annotated

import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.output import check_files, finish, progress_bar


def command(
    case: options.Case,
    branches: options.Branches = None,
    generators: options.Generators = None,
    dc: Annotated[bool, typer.Option("--dc", help="Screen for overloads with the DC model.")] = False,
    q_limits: options.QLimits = False,
    distributed_slack: options.DistributedSlack = False,
    inject_dclines: options.InjectDclines = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Check outages, by default that of every branch, and rank them."""
    check_files(out=out, plot=plot)
    options.check_dc(dc, q_limits)
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    with options.cluster_client(scheduler) as client, progress_bar("Outages") as progress:
        result = gl.contingency_analysis(
            net,
            branches=options.outage_rows("--branches", branches, net.branch_in_service),
            generators=options.outage_rows("--generators", generators, net.gen_in_service),
            model="dc" if dc else "ac",
            q_limits=q_limits,
            threads=threads,
            progress=progress,
            client=client,
        )
    # An outage without a solution is a finding of the study, not a failure of it.
    finish(result, solved=result.base_status.converged, as_json=as_json, out=out, plot=plot)
