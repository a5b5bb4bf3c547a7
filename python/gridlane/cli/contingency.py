from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.output import check_files, finish, progress_bar
from gridlane.outages import Contingencies, ContingencyBatch


def command(
    case: options.Case,
    branches: options.Branches = None,
    generators: options.Generators = None,
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    profile: Annotated[
        Path | None,
        typer.Option(help="Check the outages in every row of this table, which is written as for batch."),
    ] = None,
    dc: Annotated[bool, typer.Option("--dc", help="Screen for overloads with the DC model.")] = False,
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
    """Check outages, by default that of every branch, and rank them."""
    check_files(out=out, plot=plot)
    controls: dict[str, Any] = {
        "q_limits": q_limits,
        "p_limits": p_limits,
        "taps": taps,
        "shunts": shunts,
        "phase_shifters": phase_shifters,
    }
    options.check_dc(dc, **controls)
    net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    settings: dict[str, Any] = {
        "branches": options.outage_rows(net, "branch", branches),
        "generators": options.outage_rows(net, "generator", generators),
        "outages": options.listed_outages(net, outages, subsystems),
        "model": "dc" if dc else "ac",
        **controls,
        "threads": threads,
    }
    result: Contingencies | ContingencyBatch
    with options.cluster_client(scheduler) as client, progress_bar("Outages") as progress:
        if profile is None:
            result = gl.contingency_analysis(net, progress=progress, client=client, **settings)
        else:
            from gridlane.io.profiles import read_profiles

            inputs, labels = read_profiles(profile, net)
            settings |= inputs
            result = replace(
                gl.contingency_batch(net, progress=progress, client=client, **settings), labels=labels
            )
    # An outage without a solution is a finding of the study, not a failure of it.
    solved = bool(np.all(result.base_status <= gl.Status.SOLVED_TO_ROUNDING))
    finish(result, solved=solved, as_json=as_json, out=out, plot=plot)
